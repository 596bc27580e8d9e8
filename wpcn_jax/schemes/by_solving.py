"""The baselines from `solve` alone, for callers that cannot wait for more compiling."""

import math
from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import Solution
from wpcn_jax.numerics.precision import resolution

Solve = Callable[[Problem], Solution]

_MOST_STEPS = 50


def at_constant_power(solve: Solve, problem: Problem, power: float) -> Solution:
    """With the peak at the average, the budget is slack, and every epoch takes that power."""
    peak = min(power, float(problem.p_max))
    return solve(problem.replace(p_avg=peak, p_max=peak or problem.p_max))


def at_equal_energy(solve: Solve, problem: Problem) -> Solution:
    """A secant on the logarithms, in which the energy is almost a line of slope 1/2 to 1."""
    budget, peak = float(problem.p_avg), float(problem.p_max)
    power, move, missed = min(budget, peak), math.nan, math.nan
    for _ in range(_MOST_STEPS):
        solution = at_constant_power(solve, problem, power)
        energy = spent(problem, solution.allocation)
        miss = math.log(budget / energy) if energy > 0 else 0
        if abs(miss) <= 8 * resolution(problem.gains) or (power == peak and miss > 0):
            break
        slope = (missed - miss) / move if move else math.nan
        raised = min(power * math.exp(min(miss / (slope if 0.25 < slope < 1 else 1), 64)), peak)
        power, move, missed = raised, math.log(raised / power), miss
    return solution


def spent(problem: Problem, allocation: Allocation) -> float:
    return float(epoch_mean(problem, np.asarray(allocation.power) * np.asarray(allocation.tau0)))


def epoch_mean(problem: Problem, values: ArrayLike) -> np.ndarray:
    """Over the first axis, in NumPy, which compiles nothing."""
    weights = problem.epoch_weights
    relative = None if weights is None else np.asarray(weights, float) / np.asarray(weights).max()
    return np.average(np.asarray(values, float), axis=0, weights=relative)
