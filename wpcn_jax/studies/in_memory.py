"""Points whose epochs are held at once: one set of them, or a set for each topology."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from wpcn_jax import channels
from wpcn_jax.channels.draws import Links, fixed_draws, scheme_key
from wpcn_jax.core.measures import Summary, optimum_error, sample_error
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import Solution
from wpcn_jax.kkt.entry import solve
from wpcn_jax.numerics.arrays import rows, stacked
from wpcn_jax.numerics.batching import side_by_side
from wpcn_jax.numerics.compiling import jit_whole, only_batching
from wpcn_jax.numerics.devices import in_like_parts, stepping_device, tuning, useful_threads
from wpcn_jax.numerics.precision import working_precision
from wpcn_jax.schemes import Scheme
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.network import Network, links_of, replica_of, topologies_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result
from wpcn_jax.user_code import UserCodeError

_RUNS = 16
_LEAST_DEPENDENT_EPOCHS = 4096
_MEMORIES_IN_RUN = 50


def solve_one_set(point: Point, data_files: DataFiles) -> Result:
    """A point on one set of gains. Its errors come from solving several shorter runs separately.

    That allows for whatever a scheme adapts to its sample.
    """
    links = links_of(point, data_files)
    network = Network.of(point, working_precision(), data_files)
    problem, scheme = network.problem(links), point.chosen_scheme
    summary = jax.device_get(_summary(point, problem))
    device = _causal_device(scheme, 1) or problem.noise.device
    if not point.fading.is_random:
        return Result.of(point, summary, None, {}, device)
    settles = scheme.traits.learns_multiplier and not point.dependent_because
    error = optimum_error(problem, solve(problem)) if settles else None
    errors: dict[str, float | None] = {}
    length, links_of_run = _runs(point, links)

    def run(index: int) -> Summary:
        problem = network.problem(links_of_run(index))
        return _summary(point, problem, scheme_key(point.seed, 1 + index))

    if length and (error is None or summary.means):
        # The errors are those of the runs' mean, and the runs may hold more epochs than the point.
        size = max(_RUNS * length / point.epochs, 1) ** 0.5
        try:
            spread, errors = _errors(stacked([*map(run, range(_RUNS))]))
            error = spread if error is None else error
            error, errors = jax.tree.map(lambda each: size * each, (error, errors))
        except UserCodeError as failure:
            message = f"There is no error bar, which takes runs on {length} epochs. {failure}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
    return Result.of(point, summary, error, errors, device)


def _runs(point: Point, links: Links) -> tuple[int, Callable[[int], Links]]:
    """The length of the runs for the error bars, which is 0 if there are none, and their gains.

    They are sections of the point's own gains. If epochs depend on each other, neighbouring
    sections would too, so the runs are drawn afresh, and far longer than that dependence lasts.
    """
    length = point.epochs // _RUNS
    if point.dependent_because and not point.file:
        memory = 1 / (1 - max(point.correlation or [0]))
        enough = max(length, _LEAST_DEPENDENT_EPOCHS, round(_MEMORIES_IN_RUN * memory))
        length = point.epochs if point.traces else min(point.epochs, enough)
        return length, lambda index: replica_of(point, index, length)

    def section(index: int) -> Links:
        return jax.tree.map(lambda gains: gains[index * length : (index + 1) * length], links)

    # Sections of a trace differ by day and night, which is no error.
    return 0 if point.traces else length, section


def solve_topologies(
    point: Point, on_progress: Callable[[float], None], data_files: DataFiles | None = None
) -> Result:
    """A point's result over its topologies, which are dealt out to processes and devices."""
    channels.distance_loss_db(point.min_distance)  # It warns if the law does not hold there.
    network, devices = Network.of(point, working_precision(), data_files), jax.local_devices()
    gains = tuning().gains_of_topologies
    groups = -(-point.topologies // max(gains // (point.distinct_epochs * point.links), 1))
    size, processes = -(-point.topologies // groups), jax.process_count()
    turns, scheme = -(-groups // processes), point.chosen_scheme
    if stepping := _causal_device(scheme, size):
        devices = [stepping]

    def summary_of(links: Links, key: PRNGKeyArray) -> Summary:
        with only_batching():
            return _summary(point, network.problem(links), key)

    def solved(turn: int) -> Summary:
        first = (jax.process_index() * turns + turn) * size
        with jax.default_device(devices[turn % len(devices)]):
            keys = jax.vmap(scheme_key, (None, 0))(point.seed, jnp.arange(first, first + size))
            group = topologies_of(point, first, size), keys
            if scheme.traits.is_traceable:
                return side_by_side(summary_of, *group)
            return stacked([summary_of(*rows(group, index)) for index in range(size)])

    parts = []
    threads = max(useful_threads(size * point.distinct_epochs * point.links), len(devices))
    may_deadlock = scheme.traits.calls_lapack and jax.default_backend() == "cpu"
    is_alone = may_deadlock or not scheme.traits.is_traceable
    for part in in_like_parts(solved, range(turns), 1 if is_alone else threads):
        parts.append(jax.device_get(part))
        on_progress(len(parts) / turns)
    summary = jax.tree.map(lambda *values: np.concatenate(values), *parts)
    if processes > 1:
        summary = multihost_utils.process_allgather(summary, tiled=True)
    summary = jax.tree.map(lambda values: values[: point.topologies], summary)
    return Result.of(point, summary, *_errors(summary), devices[0])


def _causal_device(scheme: Scheme, side_by_side: int) -> Any:
    return stepping_device(side_by_side=side_by_side) if scheme.traits.is_sequential else None


def solution_at(point: Point, problem: Problem, key: PRNGKeyArray | None = None) -> Solution:
    """What the point's scheme does in a problem. None is the key of the point's own epochs."""
    with fixed_draws():
        if key is None and not point.is_proved:  # No proof draws at random, and a key is compiled.
            key = scheme_key(point.seed, 0)
        return point.chosen_scheme.run_on(problem, key)


def result_of(point: Point, problem: Problem, solution: Solution) -> Result:
    """The result of one solution, with no error bars of its own."""
    summary = _compiled_summary(problem, solution, point.epoch_measures)
    return Result.of(point, jax.device_get(summary), None, {})


def _summary(point: Point, problem: Problem, key: PRNGKeyArray | None = None) -> Summary:
    return _compiled_summary(problem, solution_at(point, problem, key), point.epoch_measures)


_compiled_summary = jit_whole(Summary.of)


def _errors(sets: Summary) -> tuple[float | None, dict[str, float | None]]:
    """The standard errors of the throughput and the other means, from independent sets."""
    return sample_error(sets.throughput), {n: sample_error(v) for n, v in sets.means.items()}
