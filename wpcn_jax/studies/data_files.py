"""The files that a study or a command names: where they are, what they hold, and their hashes."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from wpcn_jax.file_kinds import Contents, FileKind, Record
from wpcn_jax.io import files
from wpcn_jax.keys import FILES
from wpcn_jax.studies.point import Point


@dataclasses.dataclass
class DataFiles:
    """The files that give a problem's fields, each of a kind in `FILES`.

    Relative paths start at `folder`. A file with a record need not exist until it is read.
    """

    folder: Path = Path()
    in_study: bool = True
    records: dict[str, Record] = dataclasses.field(default_factory=dict)
    summaries: list[str] = dataclasses.field(default_factory=list)
    _latest: dict[str, tuple[str, Contents]] = dataclasses.field(default_factory=dict)

    @classmethod
    def recorded(cls, records: Iterable[Record]) -> Self:
        return cls(records={_key(record["options"]): record for record in records})

    def paths(self) -> list[Path]:
        return [self._path(record["options"]) for record in self.records.values()]

    def changed_since(self, records: Iterable[Record]) -> list[str]:
        """The files whose hashes are no longer those of these records."""
        pairs = ((old, self.records.get(_key(old["options"]), old)) for old in records)
        return [_name(old["options"]) for old, new in pairs if old["sha256"] != new["sha256"]]

    def settled(self, kind: FileKind, settings: dict[str, Any]) -> dict[str, Any]:
        """The settings with all that their file of this kind adds."""
        options = kind.options_in(settings)
        if _key(options) not in self.records:
            digest, contents = self._hash(options), self.contents(kind, settings)
            self.records[_key(options)] = {"options": options, "sha256": digest, **contents.facts}
            self.summaries += filter(None, [contents.summary])
        record = self.records[_key(options)]
        hashed = {kind.hash_key: record["sha256"]} if kind.is_hashed else {}
        settled = kind.settled(settings, record) | hashed
        if record.get("epochs", 0) > settled.get("epochs", 0):
            note = kind.unused_rows(settled, record, self.in_study)
            self.summaries += {files.printable(note)} - {*self.summaries}
        return settled

    def record_of(self, field: str, point: Point) -> Record:
        return self.records[_key(FILES[field].options_in(vars(point)))]

    def array(self, field: str, point: Point) -> np.ndarray:
        """A field's values in a point's epochs, from its file."""
        return self.whole(field, point)[: point.epochs]

    def whole(self, field: str, point: Point) -> np.ndarray:
        """A field's values in all the rows that are read from its file."""
        return FILES[field].array(self.contents(FILES[field], vars(point)), vars(point))

    def contents(self, kind: FileKind, settings: Mapping[str, Any]) -> Contents:
        """What a file holds. Its columns follow the names of the nodes in the file of gains."""
        options, follows_gains = kind.options_in(settings), kind.prefix and settings.get("file")
        names = self.contents(FILES["gains"], settings).names if follows_gains else None
        key = _key(options | {"names": names})
        if self._latest.get(kind.prefix, [None])[0] != key:
            record, path = self.records.get(_key(options)), self._path(options)
            if record and record["sha256"] != self._hash(options):
                raise ValueError(f"{path} has changed since the study was read. Run it again.")
            how = {name: options.get(kind.prefix + name) for name in kind.options}
            how["if_unclear"] = {} if self.in_study else unclear_options(settings)
            self._latest[kind.prefix] = key, kind.read(path, names, **how, in_study=self.in_study)
        return self._latest[kind.prefix][1]

    def _hash(self, options: Mapping[str, Any]) -> str:
        path = files.existing_file(self._path(options))
        files.check_size(path.stat().st_size, str(path))
        return files.sha256_of(path)

    def _path(self, options: Mapping[str, Any]) -> Path:
        return self.folder / Path(_name(options)).expanduser()


def unclear_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The gains' options that, in a command, also decide for a further file that is unclear."""
    return {name: settings.get(name) for name in ("header", "decimal")}


def _key(options: Mapping[str, Any]) -> str:
    return json.dumps({k: v for k, v in options.items() if v is not None}, sort_keys=True)


def _name(options: Mapping[str, Any]) -> str:
    return next(name for key, name in options.items() if key.endswith("file"))
