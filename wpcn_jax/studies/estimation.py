"""From a batch of points to its results: at the size that `accuracy` needs, and with error bars."""

import operator
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from wpcn_jax.channels.draws import further_seed
from wpcn_jax.numerics.arrays import stacked
from wpcn_jax.numerics.compiling import make_room_for_programs
from wpcn_jax.studies import accuracy, in_memory, samples
from wpcn_jax.studies.batches import Batch
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.replicates import Estimate, OnProgress, Replicates, further_runs
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.stream import Stream
from wpcn_jax.user_code import UserCodeError

ByPlace = dict[int, Result]
Estimator = Callable[[Mapping[int, Point], OnProgress], list[Estimate]]
"""It takes some points of its batch by their places, all with one size and one seed."""

_PROGRESS_OF_A_SIZE = 1 / 3
"""Of what is left of a point, whose last size is not known beforehand."""


def results_of(batch: Batch, data_files: DataFiles, report: OnProgress) -> Iterator[ByPlace]:
    """The results by their places in the batch, as soon as they are finished."""
    estimator, pending = _estimator(batch, data_files), dict(enumerate(batch.points))
    has_parts = [samples.check_streamed(point, data_files) for point in batch.points]
    step = _PROGRESS_OF_A_SIZE if batch.points[0].accuracy else 1
    left = np.ones(len(pending))
    while pending:
        least = min(point.runs or point.epochs for point in pending.values())
        points = {i: p for i, p in pending.items() if (p.runs or p.epochs) == least}
        before, at_stake = len(left) - left.sum(), step * left[[*points]].sum()
        found = estimator(points, lambda share: report(before + share * at_stake))  # noqa: B023
        finished = {}
        for (index, point), estimate in zip(points.items(), found, strict=True):
            replicates = estimate.replicates if has_parts[index] else None
            judged = operator.attrgetter(point.chosen_scheme.traits.judged_by)
            error = replicates.errors(judged(replicates.sets))[0] if replicates else None
            if larger := accuracy.larger(point, np.mean(judged(estimate.summary)), error):
                pending[index], left[index] = larger, left[index] * (1 - step)
            else:
                finished[index], left[index] = estimate._replace(replicates=replicates), 0
                del pending[index]
        lacking = {i: points[i] for i, estimate in finished.items() if not estimate.replicates}
        for index, replicates in _whole_runs(estimator, lacking).items():
            finished[index] = finished[index]._replace(replicates=replicates)
        yield {index: Result.of(points[index], estimate) for index, estimate in finished.items()}


def plain_results(batch: Batch, data_files: DataFiles) -> list[Result]:
    """The results at the points' own sizes, with no error bars."""
    found = _estimator(batch, data_files)(dict(enumerate(batch.points)), lambda _: None)
    return [*map(Result.of, batch.points, (Estimate(each.summary) for each in found))]


def _estimator(batch: Batch, data_files: DataFiles) -> Estimator:
    make_room_for_programs()
    point = batch.points[0]
    point.fading.check(point.nodes)
    if batch.kernel is not None:
        return Stream(batch.points, batch.kernel)
    if point.is_in_disc or point.runs:
        return in_memory.Runs(point, data_files)
    return lambda points, _: [in_memory.one_set(each, data_files) for each in points.values()]


def _whole_runs(estimator: Estimator, points: Mapping[int, Point]) -> dict[int, Replicates]:
    """The points again under other seeds, which allows for whatever ties their epochs together."""
    points = {i: p for i, p in points.items() if p.is_random and not (p.file or p.is_in_disc)}
    if not points:
        return {}

    def run(number: int) -> list[Estimate]:
        again = {i: p.but(seed=further_seed(p.seed, number)) for i, p in points.items()}
        return estimator(again, lambda _: None)

    counts = {index: further_runs(point) for index, point in points.items()}
    try:
        by_point = zip(*map(run, range(max(counts.values()))), strict=True)
    except UserCodeError as failure:
        message = f"There is no error bar, which takes runs on other draws. {failure}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return {}
    runs = {i: [each.summary for each in own] for i, own in zip(counts, by_point, strict=True)}
    return {index: Replicates(stacked(runs[index][: counts[index]])) for index in counts}
