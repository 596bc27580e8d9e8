"""The files that a study names: where they are, what they hold, and their hashes."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from wpcn_jax.io import files
from wpcn_jax.io.arrivals import Trace, read_trace
from wpcn_jax.io.channels import read_gains_or_channels
from wpcn_jax.io.gain_units import GainOptions
from wpcn_jax.io.gains import ChannelFile
from wpcn_jax.io.harvesters import read_harvester
from wpcn_jax.model.doubts import LEAST_NORMALISED_NOISE
from wpcn_jax.studies.definition.keys import CURVE_FILE_KEYS, READER_KEYS, TRACE_KEYS
from wpcn_jax.studies.definition.point import Point

Record = dict[str, Any]
"""A file as the manifest lists it: the reader's `options`, `sha256`, and its size or points."""
_ALWAYS_RECORDED = ("harvester_file", "harvester_units", "harvester_columns", "harvester_variable")
"""Format 2 lists these even where they are not set."""


@dataclasses.dataclass
class DataFiles:
    """The files of gains, arrivals and curves that a study reads.

    Relative paths start at `folder`. A file with a record need not exist until it is read.
    """

    folder: Path
    records: dict[str, Record] = dataclasses.field(default_factory=dict)
    summaries: list[str] = dataclasses.field(default_factory=list)
    _latest: tuple[str, ChannelFile] | None = None
    _latest_trace: tuple[str, Trace] | None = None

    @classmethod
    def recorded(cls, records: Iterable[Record]) -> "DataFiles":
        return cls(Path(), {_key(record["options"]): record for record in records})

    def paths(self) -> list[Path]:
        options = (pair for record in self.records.values() for pair in record["options"].items())
        return [self._path(name) for key, name in options if key.endswith("file")]

    def record(self, point: Point) -> Record:
        options = _options(point)
        if _key(options) not in self.records:
            digest = self._hash(point.file)
            gains, _, summary = self._read(point)
            shape = dict(zip(("epochs", "nodes", "antennas"), gains.shape, strict=False))
            self.records[_key(options)] = {"options": options, "sha256": digest, **shape}
            self.summaries.append(summary)
        return self.records[_key(options)]

    def curve_points(self, point: Point) -> dict[str, list[float]]:
        """The settings `received` and `harvested`, from the point's `harvester_file`."""
        given = {name: getattr(point, name) for name in CURVE_FILE_KEYS}
        options = {k: v for k, v in given.items() if v is not None or k in _ALWAYS_RECORDED}
        if _key(options) not in self.records:
            digest = self._hash(point.harvester_file)
            reading = {name.removeprefix("harvester_"): given[name] for name in CURVE_FILE_KEYS[1:]}
            curve = read_harvester(self._path(point.harvester_file), **reading, in_study=True)
            points = {name: values.tolist() for name, values in vars(curve).items()}
            self.records[_key(options)] = {"options": options, "sha256": digest, "points": points}
        return self.records[_key(options)]["points"]

    def trace_record(self, point: Point) -> Record:
        options = _trace_options(point)
        if _key(options) not in self.records:
            digest = self._hash(point.arrivals_file)
            trace = self._trace(point, digest)
            shape = dict(zip(("epochs", "columns"), trace.values.shape, strict=True))
            self.records[_key(options)] = {"options": options, "sha256": digest, **shape}
            self.summaries.append(trace.summary)
        return self.records[_key(options)]

    def gains(self, point: Point) -> Float[np.ndarray, "epochs nodes"]:
        if self._latest is None or self._latest[0] != _key(_options(point)):
            self._check_unchanged(point.file, point.file_sha256)
        return self._read(point).gains[: point.epochs]

    def arrivals(self, point: Point) -> Float[np.ndarray, "epochs columns"] | None:
        """The point's trace of arrivals in joules, or None if it has none."""
        if point.arrivals_file is None:
            return None
        self._check_unchanged(point.arrivals_file, point.arrivals_sha256)
        trace = self._trace(point, point.arrivals_sha256)
        return trace.joules(point.epoch_duration or 1)[: point.epochs]

    def _trace(self, point: Point, digest: str | None) -> Trace:
        options = {name.removeprefix("arrivals_"): v for name, v in _trace_options(point).items()}
        options["names"] = self._read(point).names if point.file else None
        key = _key(options | {"sha256": digest})
        if self._latest_trace is None or self._latest_trace[0] != key:
            path = self._path(options.pop("file"))
            self._latest_trace = key, read_trace(path, **options, in_study=True)
        return self._latest_trace[1]

    def _check_unchanged(self, name: str | None, digest: str | None) -> None:
        if self._hash(name) != digest:
            raise ValueError(
                f"{self._path(name)} has changed since the study was read. Run it again."
            )

    def _read(self, point: Point) -> ChannelFile:
        options = _options(point)
        if self._latest is None or self._latest[0] != _key(options):
            reading = {name: value for name, value in options.items() if name != "file"}
            how = GainOptions(**reading, in_study=True)
            self._latest = _key(options), read_gains_or_channels(self._path(point.file), how)
        return self._latest[1]

    def _hash(self, name: str | None) -> str:
        path = files.existing_file(self._path(name))
        files.check_size(path.stat().st_size, str(path))
        return files.sha256_of(path)

    def _path(self, name: str | None) -> Path:
        return self.folder / Path(str(name)).expanduser()


def _options(point: Point) -> dict[str, Any]:
    given = {name: getattr(point, name) for name in ("file", *READER_KEYS)}
    given["normalised"] = bool(point.normalised) or point.noise >= LEAST_NORMALISED_NOISE
    return {name: value for name, value in given.items() if value is not None}


def _trace_options(point: Point) -> dict[str, Any]:
    return {name: value for name in TRACE_KEYS if (value := getattr(point, name)) is not None}


def _key(options: Mapping[str, Any]) -> str:
    return json.dumps(options, sort_keys=True)
