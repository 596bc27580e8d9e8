"""Objectives over any model's conic rates, in CVXPY. Nothing here imports the library."""

import warnings

import cvxpy as cp
import numpy as np

_CAREFUL = {
    "max_step_fraction": 0.8,
    "static_regularization_constant": 1e-7,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
}


def _solved(objective, limits, **settings):
    program = cp.Problem(cp.Maximize(objective), limits)
    with warnings.catch_warnings(action="ignore"):
        program.solve(cp.CLARABEL, accept_unknown=True, **settings)
    return program


def _most_if_feasible(objective, limits):
    """Clarabel's point can break a constraint by enough to overstate the optimum."""
    program = _solved(10 * objective, limits, **_CAREFUL)
    with np.errstate(all="ignore"):
        figures = np.array(
            [np.max(c.violation()) for c in limits]
            if program.status in cp.settings.SOLUTION_PRESENT
            else np.nan
        )
    # A silent epoch's rate is minus infinity if rounding leaves it just outside its domain.
    excused = np.isinf(figures) & (program.status == cp.OPTIMAL)
    if not np.all(excused | (figures < 1e-6)):
        raise cp.SolverError("Clarabel's point is not feasible.")
    return program.solution.opt_val / 10


def most_throughput(rates, limits, weights, scale):
    return _solved(scale * weights @ rates, limits).solution.opt_val / scale


def power_mean(throughputs, weights, alpha):
    """Of the nodes that have a weight."""
    values, weights = np.asarray(throughputs)[weights > 0], weights[weights > 0] / weights.sum()
    if alpha == np.inf:
        return values.min()
    with np.errstate(divide="ignore"):
        if alpha == 1:
            return np.exp(weights @ np.log(values))
        return (weights @ values ** (1 - alpha)) ** (1 / (1 - alpha))


def fairest(rates, limits, weights, alpha, min_rates=0):
    """The highest power mean at alpha 0, 1, 2 or infinity, of the nodes that have a weight."""
    floor, counted = cp.Variable(len(weights)), np.flatnonzero(weights)
    own, shares = floor[counted], weights[counted] / weights.sum()
    utility = {0: shares @ own, 1: shares @ cp.log(own), 2: -shares @ cp.inv_pos(own)}
    limits = [*limits, floor <= rates, floor >= min_rates]
    _most_if_feasible(utility.get(alpha, cp.min(own)), limits)
    return power_mean(floor.value, weights, alpha)


def most_fraction(rates, limits, min_rates):
    """The largest fraction of these rates that all nodes can get at once."""
    fraction = cp.Variable()
    return _most_if_feasible(fraction, [*limits, fraction * min_rates <= rates])
