"""Points whose epochs are held at once: one set of them, or a set for each run or topology."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from wpcn_jax import channels
from wpcn_jax.channels.draws import Links, fixed_draws, scheme_key, total_gains
from wpcn_jax.channels.sobol import REPLICATES
from wpcn_jax.core.measures import Summary
from wpcn_jax.core.problem import Problem
from wpcn_jax.core.solution import Solution
from wpcn_jax.numerics.arrays import concatenated, rows, stacked
from wpcn_jax.numerics.compiling import jit_whole, only_batching
from wpcn_jax.numerics.devices import in_like_parts, stepping_device, tuning, useful_threads
from wpcn_jax.numerics.precision import working_precision
from wpcn_jax.schemes import Scheme
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.network import Network, links_of, topologies_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.replicates import Estimate, OnProgress, Replicates, further_runs
from wpcn_jax.studies.result import Result

_STRETCHES = 64
_MOST_CORRELATION = 0.4
"""Between the means of neighbouring stretches. By chance it is 0.125 or so."""
_MOST_SIDE_BY_SIDE = 1024
"""Topologies under `accuracy`, which may need few."""


def one_set(point: Point, data_files: DataFiles) -> Estimate:
    """A point on one set of gains.

    A file has no further runs, so its replicates each leave out one section: a jackknife.
    """
    links, scheme = links_of(point, data_files), point.chosen_scheme
    network = Network.of(point, working_precision(), data_files)
    problem = network.problem(links)
    summary = jax.device_get(_summary(point, problem))
    device = _causal_device(scheme, 1) or problem.noise.device
    decides_alone = point.is_proved or isinstance(scheme, Streamed)
    if point.dependent_because or not (point.file and decides_alone and _forgets(links)):
        return Estimate(summary, None, device)
    count = further_runs(point)

    def without(section: int) -> Summary:
        left_out = section * point.epochs // count + np.arange(point.epochs // count)
        return _summary(point, network.problem((np.delete(links[0], left_out, 0), None)))  # type: ignore[arg-type]

    scale = (point.epochs / (point.epochs // count) - 1) / count**0.5
    return Estimate(summary, Replicates(stacked([*map(without, range(count))]), scale), device)


def _forgets(links: Links) -> bool:
    """Whether no node's gains stay alike for long enough to tie a file's sections together."""
    gains = np.asarray(total_gains(links[0]), float) ** 0.25  # So that no single epoch decides.
    if len(gains) < _STRETCHES:
        return False
    means = np.array([part.mean(axis=0) for part in np.array_split(gains, _STRETCHES)])
    means -= means.mean(axis=0)
    return bool((means[1:] * means[:-1]).sum() <= _MOST_CORRELATION * (means**2).sum())


class Runs:
    """A point's runs or topologies, dealt out to processes and devices. None is solved twice."""

    def __init__(self, point: Point, data_files: DataFiles) -> None:
        if point.is_in_disc:  # This warns if the law does not hold there.
            channels.distance_loss_db(point.min_distance)
        self.point, self.network = point, Network.of(point, working_precision(), data_files)
        self.solved: list[Summary] = []
        fitting = max(tuning().gains_of_topologies // (point.distinct_epochs * point.links), 1)
        if not point.runs:
            self.size = -(-point.topologies // -(-point.topologies // fitting))
        elif point.is_in_disc and point.chosen_scheme.traits.is_traceable:
            self.size = min(fitting, _MOST_SIDE_BY_SIDE)
        else:
            self.size = 1
        stepping = _causal_device(point.chosen_scheme, self.size)
        self.devices = [stepping] if stepping else jax.local_devices()

    def __call__(self, points: Mapping[int, Point], on_progress: OnProgress) -> list[Estimate]:
        (point,) = points.values()
        count, done = point.runs or point.topologies, sum(len(s.gap) for s in self.solved)
        if count > done:
            self.solved.append(self._more(done, count - done, on_progress))
        sets = rows(concatenated(self.solved), slice(count))
        groups = min(count, REPLICATES) if point.is_in_disc and point.is_sobol else count
        return [Estimate(sets, Replicates.of_parts(sets, groups, groups), self.devices[0])]

    def _more(self, done: int, count: int, on_progress: OnProgress) -> Summary:
        point, size, devices = self.point, self.size, self.devices
        turns, traits = -(-count // (size * jax.process_count())), point.chosen_scheme.traits

        def summary_of(links: Links, index: ArrayLike) -> Summary:
            key = None if point.is_proved else scheme_key(point.seed, index)
            with only_batching():
                return _summary(point, self.network.problem(links), key)

        def solved(turn: int) -> Summary:
            first = done + (jax.process_index() * turns + turn) * size
            with jax.default_device(devices[turn % len(devices)]):
                group = topologies_of(point, first, size), first + np.arange(size, dtype=np.int32)
                if traits.is_traceable and size > 1:
                    return jax.vmap(summary_of)(*group)
                group = jax.device_get(group)  # On a device, taking a row is a program of its own.
                return stacked([summary_of(*rows(group, index)) for index in range(size)])

        parts = []
        threads = max(useful_threads(size * point.distinct_epochs * point.links), len(devices))
        may_deadlock = traits.calls_lapack and jax.default_backend() == "cpu"
        is_alone = may_deadlock or not traits.is_traceable
        for part in in_like_parts(solved, range(turns), 1 if is_alone else threads):
            parts.append(jax.device_get(part))
            on_progress(len(parts) / turns)
        own, is_shared = concatenated(parts), jax.process_count() > 1
        return multihost_utils.process_allgather(own, tiled=True) if is_shared else own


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
    return Result.of(point, Estimate(jax.device_get(summary)))


def _summary(point: Point, problem: Problem, key: PRNGKeyArray | None = None) -> Summary:
    return _compiled_summary(problem, solution_at(point, problem, key), point.epoch_measures)


_compiled_summary = jit_whole(Summary.of)
