"""Points whose epochs are held at once: one set of them, or a set for each topology."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from wpcn_jax import channels
from wpcn_jax.model.coefficients import node_weights
from wpcn_jax.model.doubts import InputWarning
from wpcn_jax.model.objective import BITS_PER_NAT
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.solution import Solution, causal_status, status_name
from wpcn_jax.numerics.allocator import let_malloc_keep_buffers
from wpcn_jax.numerics.batching import side_by_side
from wpcn_jax.numerics.threads import in_threads, useful_threads
from wpcn_jax.schemes import baselines
from wpcn_jax.schemes.fair import solve_fair
from wpcn_jax.schemes.online import online_solution
from wpcn_jax.solvers import solve
from wpcn_jax.studies.definition.data_files import DataFiles
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.results.result import Result, node_measures, standard_error
from wpcn_jax.studies.running.draws import (
    Links,
    Network,
    links_of,
    topologies_of,
    working_precision,
)
from wpcn_jax.studies.running.sums import PRICED_SCHEMES

_SECTIONS = 16
_GAINS_PER_CALL = {"cpu": 2**18}
"""A CPU is quickest on what fits its cache."""
_GAINS_FILLING_AN_ACCELERATOR = 2**23


class Summary(NamedTuple):
    """The means over one set of epochs. Several sets stack on a first axis."""

    throughput: Any
    node_throughput: Any
    average_power: Any
    multiplier: Any
    gap: Any
    status: Any
    outage: Any

    @classmethod
    def of(cls, solution: Solution, outage_rate: Any = 0.0) -> Self:
        """It compiles nothing for a solution in NumPy arrays."""
        rates, energy = solution.rates, solution.power * solution.tau0
        outage = (rates < outage_rate).astype(rates.dtype).mean()
        verdict = (solution.multiplier, solution.gap, solution.status)
        return cls(solution.throughput, rates.mean(axis=0), energy.mean(), *verdict, outage)

    @classmethod
    def on_host(cls, solution: Solution) -> Self:
        return cls.of(jax.tree.map(lambda values: np.asarray(values, float), solution))


def solve_unstreamed(
    point: Point, data_files: DataFiles, on_progress: Callable[[float], None]
) -> Result:
    let_malloc_keep_buffers()
    if point.placement:
        summary = _over_topologies(point, on_progress)
        return result_of(point, summary, _spread(summary.throughput), _spread(summary.outage))
    with warnings.catch_warnings():
        # The reader has judged a file's gains, and the sweep the harvester's range.
        warnings.filterwarnings("ignore", r"\w+ reaches|Even at", InputWarning)
        if point.file is None:
            return _single(point, links_of(point))
        return _single(point, (jnp.asarray(data_files.gains(point)), None))


def result_of(
    point: Point, summary: Summary, std_error: float | None, outage_error: float | None = None
) -> Result:
    gap, status = float(np.max(summary.gap)), np.max(summary.status)
    has_multiplier = point.scheme in (*PRICED_SCHEMES, "fair")
    return Result(
        point=point,
        throughput=_mean(summary.throughput),
        std_error=std_error,
        average_power=_mean(summary.average_power),
        multiplier=_mean(summary.multiplier) if has_multiplier else None,
        gap=gap,
        status=causal_status(gap) if point.scheme == "online" else status_name(status),
        outage=point.outage_rate and _mean(summary.outage),
        outage_std_error=point.outage_rate and outage_error,
        **node_measures(point, summary.node_throughput),
    )


def dual_error(problem: Problem, solution: Solution) -> float | None:
    """The spread of the price of time. That of the rates is too wide: the multiplier adapts."""
    worth = np.asarray(solution.rates, float) @ np.asarray(node_weights(problem), float)
    energy = np.asarray(solution.power, float) * np.asarray(solution.tau0, float)
    return _spread(worth - float(solution.multiplier) * BITS_PER_NAT * energy)


def _single(point: Point, links: Links) -> Result:
    """Its errors are the spread over separate sections, which allows for all that adapts."""
    network = Network.of(point, working_precision())
    summary = jax.device_get(_summary(point, network, links))
    error, outage_error = None, None
    length = 0 if point.model == "static" else point.epochs // _SECTIONS
    if length and (point.scheme != "online" or point.outage_rate):
        parts = (
            jax.tree.map(lambda g, i=i: g[i * length : (i + 1) * length], links)
            for i in range(_SECTIONS)
        )
        sections = [jax.device_get(_summary(point, network, part)) for part in parts]
        error = _spread([section.throughput for section in sections])
        outage_error = _spread([section.outage for section in sections])
    if point.scheme == "online" and point.model != "static":
        # It settles on the offline multiplier, and so it shares the offline error.
        problem = network.problem(links)
        error = dual_error(problem, solve(problem))
    return result_of(point, summary, error, outage_error)


def _over_topologies(point: Point, on_progress: Callable[[float], None]) -> Summary:
    """Groups of topologies go to the processes in turn, and there to the devices in turn."""
    channels.distance_loss_db(point.min_distance)  # It warns if the law does not hold there.
    network, devices = Network.of(point, working_precision()), jax.local_devices()
    gains = _GAINS_PER_CALL.get(jax.default_backend(), _GAINS_FILLING_AN_ACCELERATOR)
    groups = -(-point.topologies // max(gains // (point.distinct_epochs * point.links), 1))
    size, processes = -(-point.topologies // groups), jax.process_count()
    turns = -(-groups // processes)

    def solved(turn: int) -> Summary:
        with jax.default_device(devices[turn % len(devices)]):
            links = topologies_of(point, (jax.process_index() * turns + turn) * size, size)
            return side_by_side(functools.partial(_summary, point, network), links)

    parts = [jax.device_get(solved(0))]  # Alone, so that only one thread compiles.
    # The fair scheme calls LAPACK, which can deadlock a CPU's thread pool if two calls overlap.
    alone = point.scheme == "fair" and jax.default_backend() == "cpu"
    for part in in_threads(
        solved, range(1, turns), 1 if alone else max(useful_threads(), len(devices))
    ):
        parts.append(jax.device_get(part))
        on_progress(len(parts) / turns)
    summary = jax.tree.map(lambda *values: np.concatenate(values), *parts)
    if processes > 1:
        summary = multihost_utils.process_allgather(summary, tiled=True)
    return jax.tree.map(lambda values: values[: point.topologies], summary)


def _summary(point: Point, network: Network, links: Links) -> Summary:
    solution = _solution(point, network.problem(links))
    return _compiled_summary(solution, jnp.asarray(point.outage_rate or 0, solution.rates.dtype))


_compiled_summary = jax.jit(Summary.of)


def _solution(point: Point, problem: Problem) -> Solution:
    if point.scheme == "joint":
        return solve(problem)
    if point.alpha is not None:
        return solve_fair(problem, point.alpha)
    if point.scheme == "online":
        return online_solution(problem, point.memory or math.inf)
    return baselines.solution(problem, point.scheme)


def _mean(values: Any) -> float:
    return float(np.mean(values, dtype=float))


def _spread(samples: Any) -> float | None:
    return standard_error(float(np.var(samples, dtype=float)), len(samples))
