"""Rate models as researchers would write them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import wpcn_jax as wpcn
from tests import rate_oracle
from tests.problems import PAPER

GAINS = 1e-6 * np.array(
    [
        [2.1, 0.4, 0.9],
        [0.3, 1.2, 0.1],
        [1, 1, 2.5],
        [0.05, 0.2, 0.3],
        [3.2, 0.1, 0.6],
        [0.7, 1.9, 0],
    ]
)
WEIGHTS = np.array([1.0, 3, 2])


def tdma(problem, allocation):
    return allocation.tau * jnp.log1p(wpcn.snr(problem, allocation)) / math.log(2)


def distortion(problem, allocation, kappa=rate_oracle.DISTORTION):
    snr = wpcn.snr(problem, allocation)
    return allocation.tau * jnp.log1p(snr / (1 + kappa * snr)) / math.log(2)


def duplex(problem, allocation):
    """The nodes also share a part of the charging time."""
    energy, tau0, tau = vars(allocation).values()
    time = tau + rate_oracle.DUPLEX_SHARE / problem.nodes * tau0[:, None]
    longer = wpcn.EnergyAllocation(energy, tau0, time)
    return distortion(problem, longer, rate_oracle.DUPLEX_DISTORTION)


def short_packets(problem, allocation, symbols=200.0):
    """Its root is not guarded, so it has no slope where a node's SNR is 0."""
    snr = wpcn.snr(problem, allocation)
    dispersion = 1 - 1 / (1 + snr) ** 2
    penalty = 3.09 * jnp.sqrt(allocation.tau * dispersion / symbols) / math.log(2)
    return allocation.tau * jnp.log2(1 + snr) - penalty


CONCAVE = {"tdma": tdma, "noma": "noma", "distortion": distortion, "duplex": duplex}


def fields_of(**changes):
    """The reference problem with every field, so that tests share programs."""
    ones = {"efficiency": np.ones(3), "epoch_weights": np.ones(6)}
    gains = changes.get("gains", GAINS)
    return {
        "gains": gains,
        "uplink_gains": gains,
        **PAPER,
        **ones,
        "node_weights": WEIGHTS,
    } | changes


def problem_of(kind, fields=None, **changes):
    fields = fields or fields_of(**changes)
    return wpcn.CustomProblem(**fields, rate_model=CONCAVE[kind], concave=True)


def stress(kind, count, dtype=np.float64, decades=3.5):
    """Random problems' solutions, how many are optimal, and how many of those an oracle refutes."""
    drawn = [
        rate_oracle.random_fields(np.random.default_rng(s), decades=decades) for s in range(count)
    ]
    batch = jax.tree.map(lambda *values: np.array(values, dtype), *drawn)
    found = jax.device_get(jax.jit(jax.vmap(lambda f: wpcn.solve(problem_of(kind, f))))(batch))
    tolerance, limit = (1e-7, 1e-9) if dtype == np.float64 else (1e-4, 1e-4)
    wrong, confirmed = 0, 0
    for index in (optimal := np.flatnonzero(found.status == wpcn.Status.OPTIMAL)):
        network = rate_oracle.Network(kind, **drawn[index])
        value, violation = network.audit(jax.tree.map(lambda leaf, i=index: leaf[i], found))
        loss = 1 - value / network.optimum()
        is_true = abs(found.throughput[index] / value - 1) <= limit and violation <= limit
        wrong += not (is_true and loss <= tolerance)
        confirmed += abs(loss) <= 10 * tolerance
    return found, len(optimal), wrong, confirmed
