"""Random problems for each pair of a model and a solver or scheme, with independent audits.

An audit returns the status, and by how much the reported gap understates the true one.
"""

import functools
import warnings

import cvxpy
import jax
import numpy as np

import wpcn_jax as wpcn
from tests import offloading_oracle
from tests.models import Case

_PROBLEMS = 200
_CONIC_ERROR = 1e-4
"""Where the reference is Clarabel's, a smaller difference is not held against the gap."""
_ALPHAS = (0, 1, 2, np.inf)


def stress_pairs(report):
    rows = []
    for name, (audit, allowed) in _AUDITS.items():
        with warnings.catch_warnings(action="ignore", category=wpcn.InputWarning):
            found = [audit(np.random.default_rng(seed)) for seed in range(_PROBLEMS)]
        status, gap, understated = np.array(found, float).T
        tally = np.bincount(status.astype(int), minlength=len(wpcn.Status))
        missed = gap[(status != wpcn.Status.OPTIMAL) & (status != wpcn.Status.INFEASIBLE)]
        typical = f"{np.median(missed):.0e}" if missed.size else ""
        doubts = np.flatnonzero(understated > allowed).tolist()
        rows.append((name, *tally, typical, np.isnan(understated).sum(), doubts))
    header = ("pair", *(s.name for s in wpcn.Status), "median gap of the others")
    header += ("no reference", "seeds with an understated gap")
    report.table(f"Stress, {_PROBLEMS} problems for each pair, float64", header, rows)


def _audited(found, earned, reference):
    """`reference` is a function, which gives a value that the true bound must reach."""
    try:
        best = reference() if found.gap < 1 else earned
    except cvxpy.SolverError:
        return found.status, found.gap, np.nan
    # Clarabel's error is an absolute one.
    return found.status, found.gap, (best - earned / (1 - found.gap)) / max(best, 1e-2)


def _direct(solve, name, rng):
    case = Case.random(name, rng)
    found = solve(case.problem)
    earned = case.node_throughput(found.allocation) @ case.weights
    return _audited(found, earned, lambda: case.dual(found.multiplier))


def _one_epoch(name, rng):
    case = Case.random(name, rng, epochs=1)
    found = wpcn.solve(case.problem)
    earned = case.node_throughput(found.allocation) @ case.weights
    return _audited(found, earned, case.network.best_single_level)


def _fair(name, rng):
    """Half of the problems have guarantees, of up to twice the proportionally fair rates."""
    case, alpha = Case.random(name, rng), rng.choice(_ALPHAS)
    proportional = case.node_throughput(wpcn.solve_fair(case.problem, 1, 0).allocation)
    min_rates = proportional * rng.uniform(0, 2, 3) * rng.integers(2)
    found = wpcn.solve_fair(case.problem, alpha, min_rates)
    met = np.min(
        case.node_throughput(found.allocation)[min_rates > 0] / min_rates[min_rates > 0],
        initial=np.inf,
    )
    if found.status == wpcn.Status.INFEASIBLE:
        assert met < 1 - found.gap
        scale = min_rates[min_rates > 0].min()
        return _audited(found, met * scale, lambda: case.most_fraction(min_rates) * scale)
    assert found.status != wpcn.Status.OPTIMAL or met >= 1 - 1e-9
    if not case.counted_weights.any() or met < 1 - 1e-9:
        return found.status, found.gap, np.nan
    earned = case.fair_mean(found.allocation, alpha)
    return _audited(found, earned, lambda: case.fairest(alpha, min_rates))


def _common_throughput(rng):
    case = Case.random("beams", rng, epochs=1)
    power = min(case.fields["p_avg"], case.fields["p_max"])
    case = case.changed(p_avg=power, p_max=power, node_weights=np.ones(3))
    found = wpcn.baselines.common_throughput(case.problem)
    if not case.counted_weights.all():  # A node without gain holds the common rate at 0.
        assert not case.node_throughput(found).any()
        return found.status, found.gap, 0
    return _audited(found, case.fair_mean(found, np.inf), lambda: case.fairest(np.inf))


def _like_nodes(rng):
    spread = 10 ** rng.uniform(-5, -1)
    fields = offloading_oracle.DROO | {
        "gains": 10 ** rng.uniform(-6, -2.5) * np.exp(rng.normal(0, spread, (1, 10))),
        "capacitance": 10 ** rng.uniform(-30, -25),
        "node_weights": np.resize([1, rng.choice([1, 1.5, 1 + spread])], 10),
    }
    found = jax.tree.map(lambda v: v[0], wpcn.offloading.solve(wpcn.offloading.Problem(**fields)))
    return _audited(found, float(found.rate), lambda: offloading_oracle.enumerated(fields)[0])


_CONVEX = ("rational", "concave lines", "beams")
_OTHERS = ("logistic", "clipped", "measured")
_ascend = functools.partial(wpcn.solve, solver=wpcn.GradientAscent())
_AUDITS = {
    **{
        f"ascent, {n}": (functools.partial(_direct, _ascend, n), 1e-9)
        for n in (*_CONVEX, "logistic")
    },
    **{f"conic, {n}": (functools.partial(_direct, wpcn.solve_conic, n), 1e-9) for n in _CONVEX},
    **{f"one epoch, {n}": (functools.partial(_one_epoch, n), 1e-9) for n in _OTHERS},
    **{
        f"fair, {n}": (functools.partial(_fair, n), _CONIC_ERROR)
        for n in ("linear", *_CONVEX, "logistic")
    },
    "common throughput, beams": (_common_throughput, _CONIC_ERROR),
    "offloading, 10 like nodes": (_like_nodes, 1e-9),
}
