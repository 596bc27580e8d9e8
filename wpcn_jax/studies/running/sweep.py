"""Running a study: what is left to do, who writes it, and how far it has come."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from wpcn_jax.io.files import PathLike
from wpcn_jax.model.doubts import doubt_range
from wpcn_jax.numerics.mappings import make_room_for_programs
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.definition.study import Study
from wpcn_jax.studies.results import store
from wpcn_jax.studies.results.result import Result, write_table
from wpcn_jax.studies.running import stream
from wpcn_jax.studies.running.batches import batches
from wpcn_jax.studies.running.draws import Network, working_precision
from wpcn_jax.studies.running.in_memory import solve_unstreamed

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
    _doubt_ranges(study)
    # A sweep makes its own mesh of all the devices.
    with jax.set_mesh(None), _claimed(study, out) as (folder, results, finished):

        def report(share: float = 0, count: int = 0) -> None:
            if progress is not None:
                progress(len(finished) + share * count, len(points))

        report()
        for batch in _batches([point for point in points if point not in finished]):
            make_room_for_programs()
            on_progress = functools.partial(report, count=len(batch))
            if batch[0].held_by:
                solved = [solve_unstreamed(batch[0], study.data_files, on_progress)]
            else:
                solved = stream.solve_batch(batch, on_progress)
            for result in solved:
                if folder is not None:
                    folder.save(result)
                results[result.point] = result
            finished.update(batch)
            report()
        ordered = [results[point] for point in points if point in results]
        if folder is not None:
            write_table(folder.folder / store.TABLE, ordered)
            study.chart.save(ordered, folder.folder / store.PLOT, folder.folder / store.PDF)
    return ordered


def _doubt_ranges(study: Study) -> None:
    """Once for each curve, at its highest peak power, with the gains before any fading."""
    by_peak = sorted(study.points, key=lambda point: point.peak_power)
    for point in {repr(p.curve): p for p in by_peak if p.harvester != "linear"}.values():
        middle = {"distance": (point.radius / 2**0.5,)} if point.radius else {}
        gains = Network.of(point.model_copy(update=middle), np.dtype(float)).mean_gain[None]
        gains = study.data_files.gains(point) if point.file else gains
        doubt_range(point.curve, gains, point.p_avg, point.peak_power)


def _batches(points: Sequence[Point]) -> Iterator[list[Point]]:
    yield from batches(p for p in points if not p.held_by)
    yield from ([p] for p in points if p.held_by)


@contextlib.contextmanager
def _claimed(
    study: Study, out: PathLike | None
) -> Iterator[tuple[store.Store | None, dict[Point, Result], set[Point]]]:
    """The folder and its results on the process that writes, and the finished points on all."""
    precision = working_precision().name
    folder, results, refusal = None, {}, None
    with contextlib.ExitStack() as stack:
        if out is not None and jax.process_index() == 0:
            try:
                folder = stack.enter_context(store.opened(Path(out).expanduser(), study, precision))
                results = {p: result for p in study.points if (result := folder.load(p))}
            except (ValueError, OSError) as error:
                refusal = error
        stored = np.array([point in results for point in study.points])
        if jax.process_count() > 1:
            stored = _agree(study, precision, stored, refusal)
        if refusal is not None:
            raise refusal
        yield folder, results, {p for p, done in zip(study.points, stored, strict=True) if done}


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
