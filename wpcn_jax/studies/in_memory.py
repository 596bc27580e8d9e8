"""Points whose epochs are all held at once."""

import math

import numpy as np

from wpcn_jax.model.allocation import Allocation
from wpcn_jax.model.coefficients import node_weights
from wpcn_jax.model.duality import relative_gap
from wpcn_jax.model.objective import BITS_PER_NAT, average_power, node_throughput, throughput
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import Solution, causal_status, status_name
from wpcn_jax.schemes.causal import online
from wpcn_jax.schemes.fair import solve_fair
from wpcn_jax.solvers import solve
from wpcn_jax.studies.draws import problem_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result, standard_error

_SECTIONS = 16


def solve_unstreamed(point: Point) -> Result:
    problem = problem_of(point)
    if point.scheme == "online":
        return _online(point, problem, online(problem, point.memory or math.inf))
    assert point.alpha is not None
    solution = solve_fair(problem, point.alpha)
    return result_of(point, solution, _sectioned_error(problem, point.alpha))


def result_of(point: Point, solution: Solution, std_error: float | None) -> Result:
    power, tau0, rates = (
        np.asarray(a, float) for a in (solution.power, solution.tau0, solution.rates)
    )
    return Result(
        point=point,
        throughput=float(solution.throughput),
        std_error=std_error,
        average_power=float(np.mean(power * tau0)),
        multiplier=None if point.scheme == "constant-power" else float(solution.multiplier),
        gap=float(solution.gap),
        status=status_name(solution.status),
        node_throughput=tuple(rates.mean(axis=0).tolist()),
    )


def dual_error(problem: Problem, solution: Solution) -> float | None:
    """The spread of the price of time. That of the rates is too wide: the multiplier adapts."""
    worth = np.asarray(solution.rates, float) @ np.asarray(node_weights(problem), float)
    energy = np.asarray(solution.power, float) * np.asarray(solution.tau0, float)
    time_price = worth - float(solution.multiplier) * BITS_PER_NAT * energy
    return standard_error(float(time_price.var()), problem.epochs)


def _online(point: Point, problem: Problem, allocation: Allocation) -> Result:
    offline, value = solve(problem), throughput(problem, allocation)
    gap = float(relative_gap(offline.throughput, value))
    return Result(
        point=point,
        throughput=float(value),
        # It settles on the offline multiplier, and so it shares the offline error.
        std_error=dual_error(problem, offline),
        average_power=float(average_power(problem, allocation)),
        multiplier=None,
        gap=gap,
        status=causal_status(gap),
        node_throughput=tuple(node_throughput(problem, allocation).tolist()),
    )


def _sectioned_error(problem: Problem, alpha: float) -> float | None:
    """The weights adapt to the sample too, so measure the spread over separate sections of it."""
    length = problem.epochs // _SECTIONS
    if length == 0:
        return None
    values = []
    for start in range(0, length * _SECTIONS, length):
        links = {"gains": problem.gains, "uplink_gains": problem.uplink_gains}
        section = {name: g[start : start + length] for name, g in links.items() if g is not None}
        values.append(float(solve_fair(problem.replace(**section), alpha).throughput))
    return standard_error(float(np.var(values)), _SECTIONS)
