"""Battery problems that share one compiled program, and their independent audit."""

import jax
import numpy as np

import wpcn_jax as wpcn
from tests import battery_oracle
from tests.problems import PAPER, rayleigh
from wpcn_jax.core.coefficients import weight_unit
from wpcn_jax.core.shared_sizes import padded
from wpcn_jax.models.batteries import optimum
from wpcn_jax.models.batteries.scaled import scale
from wpcn_jax.numerics import pieces


def battery(epochs=24, nodes=3, seed=0, **changes):
    """With uplink gains, so that any of up to 64 epochs and 2 to 4 nodes share a program."""
    fields = {"gains": rayleigh(epochs, nodes, seed), "capacity": 4e-6} | PAPER | changes
    return wpcn.BatteryProblem(**{"uplink_gains": fields["gains"]} | fields)


def every_field(epochs=6, nodes=2):
    rng = np.random.default_rng(3)
    return battery(
        epochs,
        nodes,
        uplink_gains=rayleigh(epochs, nodes, 1),
        p_avg=0.6,
        capacity=np.linspace(2.5e-6, 6e-6, nodes),
        initial=np.linspace(5e-7, 2e-7, nodes),
        retention=np.linspace(0.9, 0.97, nodes),
        arrivals=rng.uniform(1e-8, 2e-7, (epochs, nodes)),
        epoch_duration=rng.uniform(0.5, 2, epochs),
        circuit_power=np.linspace(2e-7, 5e-7, nodes),
        efficiency=np.linspace(0.6, 0.8, nodes),
        node_weights=np.linspace(1, 1.4, nodes),
    )


def random_fields(rng, epochs, nodes):
    """Over many decades, with zeros, ties, leaks, arrivals, and empty or endless batteries."""

    def decades(low, high, size=None):
        return 10 ** rng.uniform(low, high, size)

    def chance(probability):
        return rng.random() < probability

    size = epochs, nodes
    mean = decades(-8, -3) * decades(-1.5, 0, nodes)
    gains = mean * (np.ones(size) if chance(0.12) else rng.exponential(size=size))
    gains = np.repeat(gains[:, :1], nodes, axis=1) if chance(0.1) else gains
    gains = gains * (rng.random(size) > rng.uniform(0, 0.7) * chance(0.25))
    uplink = gains if chance(0.6) else mean * rng.exponential(size=size)
    p_max = decades(-1, 2)
    budget = decades(-2, 0.2) if chance(0.8) else rng.choice([0, 1, *decades(-9, -2, 3)])
    snr = decades(-12, 12) if chance(0.4) else decades(-2, 4)
    noise, seconds = mean.mean() ** 2 * p_max / snr, decades(-4, 2)
    income = mean * seconds * p_max * min(budget or 1, 1)
    capacity = income * (decades(-1.5, 3, nodes) if chance(0.8) else decades(-8, 8, nodes))
    capacity[rng.random(nodes) < 0.7 * chance(0.2)] = np.inf
    capacity[rng.random(nodes) < 0.4 * chance(0.1)] = 0
    arrivals = income * decades(-2, 2) * rng.exponential(size=size)
    leaks = 1 - decades(-4, 0, nodes) if chance(0.7) else rng.choice([0.0, 1.0], nodes)
    cost = (decades(-3, 6) if chance(0.5) else decades(-2, 1)) * decades(-0.5, 0, nodes)
    weights = decades(-1, 1, nodes) if chance(0.8) else decades(-6, 6, nodes)
    return {
        "gains": gains * (np.arange(nodes) >= chance(0.1)),
        "uplink_gains": uplink,
        "p_avg": budget * p_max,
        "p_max": p_max,
        "noise": noise,
        "circuit_power": cost * noise / mean * chance(0.6),
        "efficiency": rng.uniform(0.1, 1, nodes),
        "node_weights": weights * (rng.random(nodes) > 0.1) if chance(0.5) else np.ones(nodes),
        "capacity": capacity,
        "initial": np.minimum(capacity, income * decades(-1, 3, nodes)) * chance(0.3),
        "retention": leaks if chance(0.5) else 1,
        "arrivals": arrivals
        * (rng.random(size) < rng.uniform(0.05, 1))
        * (chance(0.3) or not budget),
        "epoch_duration": seconds * (decades(-1, 1, epochs) if chance(0.3) else 1),
    }


@jax.jit
def _prices(problem):
    scaled, units = scale(problem)
    prices = optimum.find(scaled, 1e-8, 500).prices
    per_joule = units.time * weight_unit(problem) / units.energy
    tables = (pieces.in_order(price * per_joule, problem.epochs).T for price in prices[:2])
    return *tables, prices.budget * weight_unit(problem) / problem.p_max


def audited(problem, solution):
    """The oracle's audit, and its own gap. Our solver only suggests where it takes its bound."""
    fields = vars(problem)
    audit = battery_oracle.run(fields, solution.power, solution.tau0, solution.tau, solution.spent)
    widened = jax.tree.map(lambda leaf: np.asarray(leaf, float), problem)
    *tables, multiplier = jax.device_get(_prices(padded(widened)[0]))
    own = (table[: problem.epochs, : problem.nodes] for table in tables)
    bound = battery_oracle.upper_bound(fields, *own, multiplier)
    return audit, 1 - audit.throughput / bound if bound else 0


def assert_optimal(problem, solution, tolerance=1e-8):
    audit, gap = audited(problem, solution)
    assert solution.status == wpcn.Status.OPTIMAL
    assert -1e-13 <= gap <= tolerance
    assert audit.violation <= tolerance / 100
    np.testing.assert_allclose(solution.throughput, audit.throughput, rtol=tolerance / 10)
    most = audit.level.max(axis=0) + 1e-300
    np.testing.assert_allclose(
        np.asarray(solution.level) / most, audit.level / most, atol=tolerance
    )
