"""Many small random problems, each audited by code that shares nothing with the solver."""

import functools
import warnings

import jax
import numpy as np

import wpcn_jax as wpcn
from tests import beam_oracle, offloading_oracle, oracle, rectifier_oracle
from wpcn_jax.models.harvesters.built_in import HARVESTERS

_BATCH = 2000
_MODEL_PROBLEMS = 1000
# (name, problems, epochs, nodes, fields left at their defaults)
_KINDS = [
    ("every field", 500_000, 4, 3, ()),
    ("one node", 200_000, 6, 1, ()),
    ("weights, no circuit power", 100_000, 4, 3, ("circuit_power",)),
    ("one SNR", 200_000, 6, 2, ("circuit_power", "node_weights")),
]

_solve_one = jax.jit(wpcn.solve)
_solve_all = jax.jit(jax.vmap(lambda fields: wpcn.solve(wpcn.Problem(**fields))))


def stress(report):
    rows, doubts = [], []
    for name, count, epochs, nodes, defaults in _KINDS:
        tally, wrong, worst = np.zeros(len(wpcn.Status), int), 0, np.zeros(2)
        for seed in range(count // _BATCH):
            drawn = oracle.random_fields(np.random.default_rng(seed), _BATCH, epochs, nodes)
            fields = {key: value for key, value in drawn.items() if key not in defaults}
            found = jax.device_get(_solve_all(fields))
            audit = oracle.audit(fields, found.power, found.tau0, found.tau, found.multiplier)
            optimal = found.status == wpcn.Status.OPTIMAL
            gaps = audit.gap.copy()
            # The quick audit's bound is true but can be loose, so a doubt goes to mpmath.
            for i in np.flatnonzero(~(optimal & (gaps <= 1e-9))):
                single = {key: value[i] for key, value in fields.items()}
                gaps[i] = 1 - audit.throughput[i] / oracle.exact_dual(single, found.multiplier[i])
                doubts.append(
                    (name, seed, i, *(f"{g[i]:.1e}" for g in (found.gap, audit.gap, gaps)))
                )
            tally += np.bincount(found.status, minlength=len(tally))
            wrong += np.count_nonzero(optimal & ~((gaps <= 1e-9) & (audit.violation <= 1e-9)))
            worst = np.maximum(worst, [gaps[optimal].max(), audit.violation[optimal].max()])
        rows.append((name, *tally, wrong, *(f"{value:.0e}" for value in worst)))
    header = ("kind", *(s.name for s in wpcn.Status), "wrongly OPTIMAL", "worst gap", "violation")
    report.table("Stress, float64", header, rows)
    if doubts:
        report.table("Followed up", ("kind", "seed", "index", "gap", "audit", "mpmath"), doubts)


def stress_models(report):
    """Fewer problems, since an audit is a dense search or an enumeration."""
    rows = []
    for name, audit in _AUDITS.items():
        with warnings.catch_warnings(action="ignore", category=wpcn.InputWarning):
            audits = [audit(np.random.default_rng(seed)) for seed in range(_MODEL_PROBLEMS)]
        status, shortfall = (
            np.concatenate([np.ravel(v) for v in part]) for part in zip(*audits, strict=True)
        )
        tally = np.bincount(status, minlength=len(wpcn.Status))
        rows.append(
            (name, *tally, np.count_nonzero(~(shortfall <= 1e-9)), f"{shortfall.max():.0e}")
        )
    header = ("model", *(s.name for s in wpcn.Status), "gap understated", "by at most")
    report.table("Stress, the other models, float64", header, rows)


def _understated(found, earned, bound):
    return (
        np.divide(bound - earned, bound, out=np.zeros_like(bound), where=bound > 1e-25) - found.gap
    )


def _audit_harvester(kind, rng, draw=None):
    parameters = draw(rng) if draw else rectifier_oracle.random_curve(rng, kind)
    fields = rectifier_oracle.random_fields(rng)
    found = jax.device_get(
        _solve_one(wpcn.Problem(**fields, harvester=HARVESTERS[kind](*parameters)))
    )
    network = rectifier_oracle.Network(fields, kind, parameters)
    shares = vars(found.allocation).values()
    shortfall = _understated(
        found, network.throughput(*shares), np.array(network.dual(found.multiplier, 500))
    )
    return found.status, max(shortfall, network.violation(*shares))


def _audit_beams(rng):
    fields = beam_oracle.random_fields(rng)
    found = jax.device_get(_solve_one(wpcn.MultiAntennaProblem(**fields)))
    earned = beam_oracle.throughput(**fields, **vars(found.allocation))
    return found.status, _understated(
        found, earned, np.array(beam_oracle.dual(**fields, multiplier=found.multiplier))
    )


def _audit_offloading(rng):
    fields = offloading_oracle.random_fields(rng, 4, 6)
    found = jax.device_get(wpcn.offloading.solve(wpcn.offloading.Problem(**fields)))
    earned = offloading_oracle.rate(fields, found.mode, found.tau0, found.tau)
    return found.status, _understated(found, earned, offloading_oracle.enumerated(fields))


_AUDITS = {kind: functools.partial(_audit_harvester, kind) for kind in HARVESTERS}
_AUDITS["measured, 60 points"] = functools.partial(
    _audit_harvester, "measured", draw=rectifier_oracle.random_long_curve
)
_AUDITS |= {"beams": _audit_beams, "offloading": _audit_offloading}
