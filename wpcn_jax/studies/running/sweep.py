"""Running a study: what is left to do, who writes it, and how far it has come."""

import contextlib
import functools
import sys
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.model.doubts import warn_of_range
from wpcn_jax.model.duality import relative_gap
from wpcn_jax.numerics.mappings import make_room_for_programs
from wpcn_jax.studies.definition.data_files import DataFiles
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.study import Study
from wpcn_jax.studies.results import store
from wpcn_jax.studies.results.figure import write_figure
from wpcn_jax.studies.results.result import Result, further_columns
from wpcn_jax.studies.results.table import write_table
from wpcn_jax.studies.running import in_memory, stream
from wpcn_jax.studies.running.batches import Batch, batches
from wpcn_jax.studies.running.draws import Network, links_of, working_precision

Progress = Callable[[float, int], None]


def sweep(
    study: Study | Mapping[str, Any] | PathLike,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> list[Result]:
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
    points = study.points
    _warn_of_ranges(study)
    # A sweep makes its own mesh of all the devices.
    with jax.set_mesh(None), _claimed(study, out) as (folder, results, finished):
        optima = dict(finished)

        def report(share: float = 0, count: int = 0) -> None:
            if progress is not None:
                progress(len(finished) + share * count, len(points))

        report()
        missing = [point for point in points if point not in finished]
        _note_edits(folder.edited if folder else (), missing)
        for batch in _batches(missing):
            on_progress = functools.partial(report, count=len(batch.points))
            solved = _solved(batch, study.data_files, on_progress)
            if batch.points[0].chosen_scheme._is_audited:
                solved = _with_gaps(solved, optima, study.data_files)
            for result in solved:
                if folder is not None:
                    folder.save(result)
                results[result.point] = result
                finished[result.point] = optima[result.point] = result.throughput
            report()
        columns = further_columns(points, study.user_values)
        ordered = [replace(results[p], further_columns=columns) for p in points if p in results]
        if folder is not None:
            write_table(folder.folder / store.TABLE, ordered)
            figures = (folder.folder / name for name in (store.PLOT, store.PDF))
            write_figure(study.chart, ordered, *figures)
    return ordered


def _note_edits(edited: Collection[str], missing: Sequence[Point]) -> None:
    for heading in sorted(edited):
        if count := sum(any(v.heading == heading for v in p.user_values) for p in missing):
            note = f"The code of {heading} has changed, so its {count} points are computed again."
            print(printable(note), file=sys.stderr)


def _with_gaps(
    results: Sequence[Result], optima: dict[Point, float], data_files: DataFiles
) -> list[Result]:
    """The results with their distance below the optimum on the same draws, which `optima` gains."""
    references = [result.point.at_optimum() for result in results]
    for batch in _batches([point for point in dict.fromkeys(references) if point not in optima]):
        optima |= {
            best.point: best.throughput for best in _solved(batch, data_files, lambda _: None)
        }
    pairs = [
        (optima[point], each.throughput) for point, each in zip(references, results, strict=True)
    ]
    gaps = np.asarray(relative_gap(*np.transpose(pairs))).tolist()
    return [replace(result, gap=gap) for result, gap in zip(results, gaps, strict=True)]


def _solved(
    batch: Batch, data_files: DataFiles, on_progress: Callable[[float], None]
) -> list[Result]:
    make_room_for_programs()
    point = batch.points[0]
    point.fading.check(point.nodes)
    if batch.kernel is not None:
        return stream.solve_batch(batch.points, batch.kernel, on_progress)
    if point.placement:
        return [in_memory.solve_topologies(point, on_progress, data_files.arrivals(point))]
    links = (jnp.asarray(data_files.gains(point)), None) if point.file else links_of(point)
    return [in_memory.solve_one_set(point, links, data_files.arrivals(point))]


def _warn_of_ranges(study: Study) -> None:
    """Warn of powers outside each curve's range, at its highest peak and before any fading."""
    by_peak = sorted(study.points, key=lambda point: point.peak_power)
    for point in {repr(p.curve): p for p in by_peak if p.harvester != "linear"}.values():
        middle = {"distance": (point.radius / 2**0.5,)} if point.radius else {}
        gains = Network.of(point.model_copy(update=middle), np.dtype(float)).mean_gain[None]
        gains = study.data_files.gains(point) if point.file else gains
        warn_of_range(point.curve, gains, point.p_avg, point.peak_power)


def _batches(points: Sequence[Point]) -> Iterator[Batch]:
    """The points in batches. Our schemes come first, so they are stored even if a user's fails."""
    for is_audited in (False, True):
        some = [point for point in points if point.chosen_scheme._is_audited == is_audited]
        yield from batches([p for p in some if not p.in_memory_because])
        yield from (Batch([p]) for p in some if p.in_memory_because)


@contextlib.contextmanager
def _claimed(
    study: Study, out: PathLike | None
) -> Iterator[tuple[store.Store | None, dict[Point, Result], dict[Point, float]]]:
    """The folder and its results on the process that writes, and their throughputs on all."""
    precision = working_precision().name
    folder, results, refusal = None, {}, None
    with contextlib.ExitStack() as stack:
        if out is not None and jax.process_index() == 0:
            try:
                folder = stack.enter_context(store.opened(Path(out).expanduser(), study, precision))
                results = {p: result for p in study.points if (result := folder.load(p))}
            except (ValueError, OSError) as error:
                refusal = error
        stored = np.array(
            [(1, results[p].throughput) if p in results else (0, 0) for p in study.points], float
        )
        if jax.process_count() > 1:
            stored = _agree(study, precision, stored, refusal)
        if refusal is not None:
            raise refusal
        yield (
            folder,
            results,
            {
                p: float(value)
                for p, (done, value) in zip(study.points, stored, strict=True)
                if done
            },
        )


def _agree(study: Study, precision: str, stored: np.ndarray, refusal: Exception | None) -> Any:
    checksum = zlib.crc32("".join([precision, *(point.name for point in study.points)]).encode())
    everyone = multihost_utils.process_allgather(
        np.array([checksum, refusal is not None], np.uint32)
    )
    if (everyone[:, 0] != checksum).any():
        raise ValueError("The processes were given different studies. Give each the same one.")
    if everyone[0, 1]:
        raise refusal or ValueError("Process 0 could not use the result folder. See its message.")
    # Under JAX 0.12, a broadcast hangs if the processes reach it from different lines.
    return multihost_utils.process_allgather(stored)[0]
