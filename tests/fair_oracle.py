"""Objectives over any model's conic rates, in CVXPY. Nothing here imports the library.

Clarabel's point can break a constraint by enough to overstate the optimum. So each value here is
what that point earns once it has been made feasible.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

_CAREFUL = {
    "max_step_fraction": 0.8,
    "static_regularization_constant": 1e-7,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
}
_CLOSE = 1e-6


class ConicRates(NamedTuple):
    """Each node's mean rate in bit/symbol as an expression, and the constraints.

    After a solve, `earned` gives those rates at the repaired point, by the rate formula.
    """

    rates: cp.Expression
    limits: list
    earned: Callable


def repaired(energy, tau0, tau, chances, budget):
    """Feasible shares near these. `energy` and `budget` are in units of the peak power."""
    tau0, tau = np.maximum(tau0, 0), np.maximum(tau, 0)
    length = np.maximum(tau0 + tau.sum(axis=1), 1)
    energy = np.clip(energy, 0, tau0) / length
    energy *= min(budget / max(chances @ energy, 1e-300), 1)
    return energy, tau0 / length, tau / length[:, None]


def mean_rates(signal, cost, tau, chances):
    """In bit/symbol. `signal` is the SNR that a node's harvest would give over a whole epoch."""
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = np.where(tau > 0, signal / tau - cost, 0)
    return chances @ (tau * np.log1p(np.maximum(snr, 0))) / np.log(2)


def linear_rates(gain, cost, energy, tau, budget):
    """`mean_rates` at the repaired point, for a linear harvester and equally likely epochs."""
    chances = np.full(len(tau), 1 / len(tau))
    kept, _, sending = repaired(energy, energy, tau, chances, budget)
    return mean_rates(gain * kept[:, None], cost, sending, chances)


def _best_earned(objective, limits, claimed, earned, attempts, close=_CLOSE):
    """What the repaired point earns, from the first settings at which that is what is claimed."""
    program = cp.Problem(cp.Maximize(objective), limits)
    for settings in attempts:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            program.solve(cp.CLARABEL, accept_unknown=True, warm_start=False, **settings)
            is_there = program.status in cp.settings.SOLUTION_PRESENT
            if is_there and (value := earned()) >= claimed(program) * (1 - close) - 1e-8:
                return value
    raise cp.SolverError("Clarabel's point is too far from feasible.")


def most_throughput(model, weights, scale, close=_CLOSE):
    return _best_earned(
        scale * weights @ model.rates,
        model.limits,
        lambda program: program.solution.opt_val / scale,
        lambda: weights @ model.earned(),
        ({}, _CAREFUL),
        close,
    )


def power_mean(throughputs, weights, alpha):
    """Of the nodes that have a weight."""
    values, weights = np.asarray(throughputs)[weights > 0], weights[weights > 0] / weights.sum()
    if alpha == np.inf:
        return values.min()
    with np.errstate(divide="ignore"):
        if alpha == 1:
            return np.exp(weights @ np.log(values))
        return (weights @ values ** (1 - alpha)) ** (1 / (1 - alpha))


def fairest(model, weights, alpha, min_rates=0):
    """The highest power mean at alpha 0, 1, 2 or infinity, of the nodes that have a weight."""
    floor, counted = cp.Variable(len(weights)), np.flatnonzero(weights)
    own, shares = floor[counted], weights[counted] / weights.sum()
    utility = {0: shares @ own, 1: shares @ cp.log(own), 2: -shares @ cp.inv_pos(own)}

    def earned():
        rates = model.earned()
        is_met = np.all(rates >= np.asarray(min_rates) * (1 - _CLOSE))
        return power_mean(rates, weights, alpha) if is_met else np.nan

    return _best_earned(
        10 * utility.get(alpha, cp.min(own)),
        [*model.limits, floor <= model.rates, floor >= min_rates],
        lambda _: power_mean(floor.value, weights, alpha),
        earned,
        (_CAREFUL, {}),
    )


def most_fraction(model, min_rates):
    """The largest fraction of these rates that all nodes can get at once."""
    fraction, asked = cp.Variable(), np.flatnonzero(min_rates)
    return _best_earned(
        10 * fraction,
        [*model.limits, fraction * min_rates <= model.rates],
        lambda _: fraction.value,
        lambda: np.min(model.earned()[asked] / min_rates[asked]),
        (_CAREFUL, {}),
    )
