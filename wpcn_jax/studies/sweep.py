"""Running a study: what is left to do, who writes it, and how far it has come."""

import collections
import contextlib
import functools
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.numerics.compiling import Run, one_run
from wpcn_jax.numerics.precision import working_precision
from wpcn_jax.numerics.stopwatch import Stopwatch, TimeLeft
from wpcn_jax.schemes.catalogue import OPTIMUM
from wpcn_jax.studies import accuracy, estimation, samples, store
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.network import Network
from wpcn_jax.studies.pace import Pace, in_order
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result
from wpcn_jax.studies.study import Study

AnyStudy = Study | Mapping[str, Any] | PathLike
Progress = Callable[[float, int], None] | None
TimedProgress = Callable[[float, int, TimeLeft | None], None]
BehaviourOf = Callable[[Point], store.Behaviour | None]
Scores = dict[Point, tuple[float, float]]
"""Each point's throughput and gap."""


_Claim = tuple[store.Store | None, dict[Point, Result], Scores]


def sweep(study: AnyStudy, out: PathLike | None = None, progress: Progress = None) -> list[Result]:
    """Solve every point of a study, streaming its epochs over all of JAX's devices.

    Args:
        study: A `Study`, a dictionary like a study file, or the path of one.
        out: A folder for the results. Running again resumes it. None stores nothing.
        progress: Called with the points finished so far, in fractions, and their total. The
            first call counts those that were already stored.

    Returns:
        A result for each point. With several processes, each must make the same call. Process 0
        alone touches the folder, so the others return only the points that they helped compute.
    """
    if not isinstance(study, Study):
        study = Study.from_dict(study) if isinstance(study, Mapping) else Study.read(study)
    return timed_sweep(study, out, lambda *told: progress(*told[:2]) if progress else None)


def timed_sweep(study: Study, out: PathLike | None, progress: TimedProgress) -> list[Result]:
    """`sweep`, whose `progress` also hears of the time left."""
    for summary in study.data_files.summaries:
        print(summary, file=sys.stderr)
    # A sweep makes its own mesh. Setting none where there is none would have threads compile anew.
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if has_mesh else contextlib.nullcontext(), one_run() as run:
        for each in study.user_values:
            each.renew()
        return _swept(study, out, progress, run)


def _swept(study: Study, out: PathLike | None, progress: TimedProgress, run: Run) -> list[Result]:
    points, sized = study.points, accuracy.first_sizes(study.points)
    behaviour = functools.cache(lambda at: samples.behaviour_of(sized[at], study.data_files, run))
    _warn_of_ranges(study)
    with _claimed(study, out, behaviour) as (folder, results, finished), Stopwatch() as watch:
        optima, done = dict(finished), len(finished)
        missing = {sized[point]: point for point in points if point not in finished}
        for point in missing:
            point.network_model.problem.check_size(point.epochs, point.nodes)
        progress(done, len(points), None)
        pace = Pace(listed := [*in_order([*missing])], watch.read)

        def report(more: float) -> None:
            progress(done + more, len(points), pace.reached(batch, more / len(batch.points)))

        for batch in listed:
            own = [missing[point] for point in batch.points]
            # Before the work, so that what changes meanwhile cannot vouch for older numbers.
            seen = {point: behaviour(point) for point in own if folder and point.user_values}
            for found in estimation.results_of(batch, study.data_files, report):
                solved = [*found.values()]
                if not batch.points[0].is_proved:
                    solved = _beside_optima(solved, optima, study.data_files)
                for index, result in zip(found, solved, strict=True):
                    if folder is not None:
                        folder.save(own[index], result, seen.get(own[index]))
                    results[own[index]] = result
                    optima[result.point] = result.throughput, result.gap
            done += len(own)
            progress(done, len(points), pace.finished(batch))
        columns = tuple(dict.fromkeys(name for each in study.user_values for name in each.columns))
        ordered = {p: replace(results[p], further_columns=columns) for p in points if p in results}
        if folder is not None:
            folder.finish(study.charts, ordered)
    accuracy.warn_of_caps([*ordered.values()])
    return [*ordered.values()]


def _reusable(folder: store.Store, study: Study, behaviour: BehaviourOf) -> dict[Point, Result]:
    """The stored results that still hold. A note says why any others are computed again."""
    results, reasons = {}, collections.Counter[str]()
    for point in study.points:
        stored, code = folder.load(point), [each.heading for each in point.user_values]
        if stored is None:
            edited = folder.edited.intersection(code)
            reasons.update(f"The code of {heading} has changed, so its" for heading in edited)
        elif stored.is_outdated:
            reasons[f"This release corrects the numbers of {point.scheme}, so"] += 1
        elif accuracy.falls_short(point, stored.result):
            reasons["The accuracy is tighter than before, so"] += 1
        elif code and not (stored.behaviour and stored.behaviour.is_repeated_by(behaviour(point))):
            reasons[f"The code of {' and '.join(code)} is not confirmed to do the same, so"] += 1
        else:
            results[point] = stored.result
    for reason, count in sorted(reasons.items()):
        verb = "points are" if count > 1 else "point is"
        print(printable(f"{reason} {count} {verb} computed again."), file=sys.stderr)
    return results


def _beside_optima(results: list[Result], optima: Scores, data_files: DataFiles) -> list[Result]:
    """The results, judged by the optimum on the same draws, which `optima` gains."""
    references = [result.point.with_scheme(OPTIMUM) for result in results]
    for batch in in_order([point for point in dict.fromkeys(references) if point not in optima]):
        solved = estimation.plain_results(batch, data_files)
        optima |= {best.point: (best.throughput, best.gap) for best in solved}
    return [result.beside(*optima[best]) for result, best in zip(results, references, strict=True)]


def _warn_of_ranges(study: Study) -> None:
    """Warn of powers outside each curve's range, at its highest peak and before any fading."""
    by_peak = sorted(study.points, key=lambda point: point.peak_power)
    for point in {repr(p.parts): p for p in by_peak if p.parts}.values():
        middle = point.but(distance=(point.radius / 2**0.5,)) if point.is_in_disc else point
        gains = Network.of(middle, np.dtype(float)).mean_gain[None]
        gains = study.data_files.array("gains", point) if point.file else gains
        for part in point.parts.values():
            part.warn_for(gains, point.p_avg, point.peak_power)


@contextlib.contextmanager
def _claimed(study: Study, out: PathLike | None, behaviour: BehaviourOf) -> Iterator[_Claim]:
    """The folder and its results on the process that writes, and their scores on all."""
    precision = working_precision().name
    folder, results, refusal = None, {}, None
    with contextlib.ExitStack() as stack:
        if out is not None and jax.process_index() == 0:
            try:
                folder = stack.enter_context(store.opened(Path(out).expanduser(), study, precision))
                results = _reusable(folder, study, behaviour)
            except (ValueError, OSError) as error:
                refusal = error
        found = map(results.get, study.points)
        stored = np.array([(1, r.throughput, r.gap) if r else (0, 0, 0) for r in found], float)
        if jax.process_count() > 1:
            stored = _agree(study, precision, stored, refusal)
        if refusal is not None:
            raise refusal
        listed = zip(study.points, stored.tolist(), strict=True)
        yield folder, results, {point: (value, gap) for point, (done, value, gap) in listed if done}


def _agree(study: Study, precision: str, stored: np.ndarray, refusal: Exception | None) -> Any:
    checksum = zlib.crc32("".join([precision, *(point.name for point in study.points)]).encode())
    own = np.array([checksum, refusal is not None], np.uint32)
    if ((everyone := multihost_utils.process_allgather(own))[:, 0] != checksum).any():
        raise ValueError("The processes were given different studies. Give each the same one.")
    if everyone[0, 1]:
        raise refusal or ValueError("Process 0 could not use the result folder. See its message.")
    # Under JAX 0.12, a broadcast hangs if the processes reach it from different lines.
    return multihost_utils.process_allgather(stored)[0]
