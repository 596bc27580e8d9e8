"""A result folder: its manifest, a file for each finished point, and one writer at a time."""

import contextlib
import importlib.metadata
import itertools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock
import numpy as np

import wpcn_jax
from wpcn_jax.io.files import UNFINISHED_SUFFIX, is_same_file, write_bytes
from wpcn_jax.numerics.precision import resolution, working_precision
from wpcn_jax.studies import revisions
from wpcn_jax.studies.chart import SUFFIXES, Chart
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.result import Result, node_measures, write_table
from wpcn_jax.studies.study import Study, stored_points
from wpcn_jax.user_code import entry_of

FORMAT_VERSION = 3
MANIFEST, TABLE = "manifest.json", "results.csv"
_PLOT, _PDF = "results.png", "results.pdf"
_POINTS, _LOCK = "points", ".lock"
_WORDS = ("status", "broken_constraint")


class Behaviour(NamedTuple):
    """What a user's code did on a point's first epochs.

    Attributes:
        returned: Weighted sums of each array that it returned.
        traces: The hashes of the programs that JAX traced from it, which cover rare epochs too.
        parameters: Their values, its own defaults included.
    """

    returned: list[float]
    traces: list[str]
    parameters: dict[str, str]

    def is_repeated_by(self, later: Self | None) -> bool:
        if not later or self[1:] != later[1:] or len(self.returned) != len(later.returned):
            return False
        return np.allclose(later.returned, self.returned, resolution(working_precision().type()), 0)


class Stored(NamedTuple):
    """A finished point as its file has it."""

    result: Result
    is_outdated: bool
    behaviour: Behaviour | None


class Store(NamedTuple):
    """A result folder.

    Attributes:
        manifest: That of the present study. It is written with the table, which it describes.
        earlier: The manifest that the folder had.
        edited: The tables whose code's file has changed since then.
    """

    folder: Path
    manifest: dict[str, Any]
    earlier: dict[str, Any]
    edited: frozenset[str]
    data_files: DataFiles

    def load(self, point: Point) -> Stored | None:
        """A finished point. One that is missing or damaged is simply computed again."""
        file = self._file(point)
        if not file.exists():
            file = self._file(revisions.as_stored_before(point, self.data_files))
        try:
            record = json.loads(file.read_bytes())
            measured = record["result"]
            words = {name: measured.pop(name) for name in _WORDS if name in measured}
            numbers = _number(measured)
            # Format 1 stored none of these.
            means = numbers["node_throughput"], numbers["average_power"]
            derived = {} if "objective" in numbers else node_measures(point, *means)
            # Older errors came from the topologies, from 16 runs in memory, or from all the epochs.
            older = point.topologies if point.is_in_disc else 16 * bool(point.in_memory_because)
            replicates = numbers.pop("replicates", numbers["std_error"] and older)
            derived["replicates"] = int(replicates) if replicates else None
            point = point.but(**record.get("size", {}))
            result = Result(point, device=record.get("device"), **words | derived | numbers)
            code = record.get("behaviour")
            behaviour = code and Behaviour(**code | {"returned": _number(code["returned"])})
            is_outdated = revisions.is_outdated(result, record.get("revision", 0), self.data_files)
            return Stored(result, is_outdated, behaviour)
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def save(self, point: Point, result: Result, behaviour: Behaviour | None) -> None:
        """Store the result of a study's point."""
        record = {"point": point.settings(), "result": result.measurements()}
        if point.accuracy:
            record["size"] = {"epochs": result.point.epochs, "runs": result.point.runs}
        about = {"device": result.device, "revision": revisions.REVISION}
        code = {"behaviour": behaviour._asdict()} if behaviour else {}
        _write_json(self._file(point), record | about | code)

    def finish(self, charts: Sequence[Chart], results: Mapping[Point, Result]) -> None:
        write_table(self.folder / TABLE, [*results.values()])
        # Up to 0.3 no figures were listed, and format 1 had no PDF.
        unlisted = [_PLOT, _PDF][: self.earlier.get("format_version", 0)]
        ours, written = {*self.earlier.get("figures", unlisted)}, figure_files(charts)
        for name in sorted({*written} - ours):
            _set_aside(self.folder / name)
        _write_json(self.folder / MANIFEST, self.manifest | {"figures": sorted({*ours, *written})})
        for chart in charts:
            chart.write(results, self.folder)

    def _file(self, point: Point) -> Path:
        return self.folder / _POINTS / f"{point.name}.json"


def figure_files(charts: Sequence[Chart]) -> list[str]:
    return [chart.name + suffix for chart in charts for suffix in SUFFIXES]


@contextlib.contextmanager
def opened(folder: Path, study: Study, precision: str) -> Iterator[Store]:
    """Claim a folder for a study, or refuse without touching it."""
    _check_match(folder, study, precision)
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / _LOCK):
        earlier = _check_match(folder, study, precision)
        versions = earlier.get("versions", [])
        manifest: dict[str, Any] = {"format_version": FORMAT_VERSION, "seed": study.points[0].seed}
        manifest |= {"precision": precision, "study": study.source, "figures": []}
        manifest["files"] = list(study.data_files.records.values())
        manifest["versions"] = versions if _versions() in versions else [*versions, _versions()]
        manifest["code"] = list({v.heading: v.record() for v in study.user_values}.values())
        _write_json(folder / MANIFEST, (earlier or manifest) | {"versions": manifest["versions"]})
        (folder / _POINTS).mkdir(exist_ok=True)
        for place in (folder, folder / _POINTS):
            for leftover in place.glob(f".*{UNFINISHED_SUFFIX}"):
                leftover.unlink()
        yield Store(folder, manifest, earlier, _edited(earlier, study), study.data_files)


def _check_match(folder: Path, study: Study, precision: str) -> dict[str, Any]:
    """The folder's manifest, if this study is the stored one or extends its grid."""
    remedy = "Use another --out."
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder. {remedy}")
    written = TABLE, MANIFEST, *figure_files(study.charts)
    for path in study.data_files.paths():
        if any(is_same_file(path, folder / name) for name in written):
            raise ValueError(f"{path} is an input, and would be lost. {remedy}")
    if not (folder / MANIFEST).exists():
        has_text = (folder / _LOCK).is_file() and (folder / _LOCK).stat().st_size > 0
        for name in (TABLE, _PLOT, _POINTS, *[_LOCK] * has_text):
            if (folder / name).exists():
                raise ValueError(f"{folder} holds {name}, which no sweep is known to own. {remedy}")
        return {}
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        is_newer = manifest["format_version"] > FORMAT_VERSION
        stored = None if is_newer else stored_points(manifest)
        stored_precision = "" if is_newer else manifest["precision"]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{folder / MANIFEST} is not the manifest of a sweep. {remedy}") from None
    if stored is None:
        raise ValueError(f"A newer wpcn-jax wrote {folder}. Upgrade to resume it.")
    if stored_precision != precision:
        fault = f"{folder} holds {stored_precision} results, not {precision}. To resume it"
        call = f"call jax.config.update('jax_enable_x64', {stored_precision == 'float64'}) first"
        raise ValueError(f"{fault}, {call}, or give the command --precision {stored_precision}.")
    edited = _edited(manifest, study)
    was_unasked = not any("units" in record for record in manifest.get("files", []))

    def apart_from_edits(point: Point) -> tuple[Any, ...]:
        """The point without its accuracy, or its edited code, whose parameters may change too."""
        users = tuple(v.heading if v.heading in edited else v for v in point.user_values)
        point = revisions.apart_from_answers(point) if was_unasked else point
        return point.but(accuracy=point.accuracy and 1).changed, users

    wanted = set(map(apart_from_edits, study.points))
    if lost := next((point for point in stored if apart_from_edits(point) not in wanted), None):
        fault = f"{folder} holds a different study: {_difference(lost, study, manifest)}"
        rule = "A grid may gain values, and nothing else but accuracy, plots and code may change"
        raise ValueError(f"{fault}. {rule}. {remedy}")
    return manifest


def _edited(manifest: dict[str, Any], study: Study) -> frozenset[str]:
    known = {(record["table"], record["name"]): record for record in manifest.get("code", [])}
    pairs = ((v, known.get((v.table, v.name))) for v in study.user_values)
    return frozenset(value.heading for value, old in pairs if old and old != value.record())


def _set_aside(path: Path) -> None:
    """Rename a file of the user's that has the name of one of ours."""
    if path.exists():
        names = (path.with_stem(f"{path.stem}.kept-{n}") for n in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        warnings.warn(f"A sweep writes {path}, so yours is now {kept}.", RuntimeWarning, 2)


def _difference(lost: Point, study: Study, manifest: dict[str, Any]) -> str:
    for name in study.data_files.changed_since(manifest.get("files", [])):
        return f"the contents of {name} have changed"
    kept = [p.brief_settings() for p in study.points]
    for name, value in sorted(lost.brief_settings().items(), key=lambda each: each[1] is None):
        is_other_accuracy = name == "accuracy" and value and kept[0][name]
        if not is_other_accuracy and all(settings.get(name) != value for settings in kept):
            shown = list(value) if isinstance(value, tuple) else value
            return f"it has {name} = {shown}, and this one does not"
    before, now = (point.own_measures.keys() for point in (lost, study.points[0]))
    if before != now:
        return f"only one of the two has the measure {min(before ^ now)}"
    return "it has points that this one lacks"


def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"wpcn-jax": wpcn_jax.__version__, **libraries}


def _number(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _number(item) for name, item in value.items()}
    if isinstance(value, list):
        return tuple(map(_number, value))
    return None if value is None else float(value)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON atomically, with infinity and NaN as words, and code by its name."""
    text = json.dumps(content, default=lambda v: getattr(v, "tolist", partial(entry_of, v))())
    strict = json.loads(text, parse_constant=lambda word: str(float(word)))
    write_bytes(path, json.dumps(strict, indent=2).encode() + b"\n")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """A block that holds a folder's lock. The system drops it however the process ends."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0))
        except filelock.Timeout:
            fault = f"Another run is writing to {path.parent}"
            raise ValueError(f"{fault}. Wait, or use another --out.") from None
        except PermissionError:
            raise
        except (OSError, NotImplementedError):
            fault = f"The file system of {path.parent} has no locks, so nothing stops a second run"
            remedy = "Start only one, or use a folder on a file system with flock."
            warnings.warn(f"{fault} from writing there. {remedy}", RuntimeWarning, stacklevel=1)
        yield
