"""The kinds of file that give a problem's fields, and the settings that each one implies."""

import abc
import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wpcn_jax.core.fields import Field, fields_of
from wpcn_jax.core.input_warnings import LEAST_NORMALISED_NOISE
from wpcn_jax.io.channels import read_array
from wpcn_jax.io.gain_units import GainOptions
from wpcn_jax.io.gains import read_gain_table
from wpcn_jax.io.harvesters import CurveOptions, read_harvester
from wpcn_jax.io.readings import Size, is_symbol, size_of
from wpcn_jax.io.traces import TraceOptions, duration_of, read_trace
from wpcn_jax.io.units import is_quantity, parser_of, split_list
from wpcn_jax.models.harvesters.built_in import HARVESTERS, Measured

Record = dict[str, Any]
"""A file as a manifest lists it: the reader's `options`, its `sha256`, and its size or points."""


class Contents(NamedTuple):
    """What a file holds, the `facts` for its record, and any summary and nodes' names."""

    values: Any
    facts: Record
    summary: str = ""
    names: list[str] | None = None


class FileKind(abc.ABC):
    """A kind of file that gives a field of a problem, in studies and commands alike.

    Attributes:
        prefix: The field's name and an underscore, with which its keys start. The gains have none.
        help: What the field's flag takes besides values.
        options: Its reader's.
        asked_since: The settings that it may need, and that 0.3 never asked for.
        is_hashed: Whether its hash is among a point's settings. Otherwise what it holds is.
    """

    prefix: str
    help = ""
    options: Mapping[str, Field]
    asked_since: tuple[str, ...] = ()
    is_hashed = True

    @property
    def hash_key(self) -> str:
        return f"{self.prefix or 'file_'}sha256"

    @functools.cached_property
    def keys(self) -> dict[str, Field]:
        path = {"file": Field("File", kind=str, default=None)}
        return {self.prefix + name: field for name, field in (path | {**self.options}).items()}

    def options_in(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that say which file to read, and how."""
        return {key: settings[key] for key in self.keys if settings.get(key) is not None}

    def meaning_of(self, text: str, in_study: bool) -> dict[str, Any] | None:
        """The settings that a text for its field stands for, unless it is the field's own value."""
        return None

    @abc.abstractmethod
    def read(self, path: Path, names: list[str] | None, **options: Any) -> Contents: ...

    @abc.abstractmethod
    def settled(self, settings: dict[str, Any], record: Record) -> dict[str, Any]:
        """The settings with all that the file adds to them, if it fits them."""

    def assumed_before(self, settings: Mapping[str, Any], record: Record) -> list[str]:
        """The settings that only say what 0.3 assumed of this file."""
        return []

    def was_misread(self, settings: Mapping[str, Any], record: Record) -> bool:
        """Whether 0.3 took other numbers from this file, under the same settings."""
        return False

    def unused_rows(self, settings: Mapping[str, Any], record: Record, in_study: bool) -> str:
        """The note for a file that has more rows than there are epochs."""
        first, name = record.get("first_row", 1), settings[f"{self.prefix}file"]
        rows = f"rows {first} to {first + settings['epochs'] - 1}"
        note = f"Of {name}, only {rows} count, one for each epoch."
        remedy = " Choose others with `window`." * ("window" in self.options)
        return TraceOptions(prefix=self.prefix[:-1], in_study=in_study).spelt(note + remedy)

    def array(self, contents: Contents, settings: Mapping[str, Any]) -> np.ndarray:
        """The field's values, where the settings do not hold them."""
        return contents.values


class GainsFile(FileKind):
    prefix, options = "", fields_of(GainOptions)

    def options_in(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """A high noise shows that the gains are relative."""
        is_relative = settings.get("normalised") or settings["noise"] >= LEAST_NORMALISED_NOISE
        return super().options_in(settings) | {"normalised": bool(is_relative)}

    def read(self, path: Path, names: list[str] | None, **options: Any) -> Contents:
        how = GainOptions(**options)
        found = read_array(path, how) if how.axes else read_gain_table(path, how, names)
        gains, names, text = found
        sizes = dict(zip(("epochs", "nodes", "antennas"), gains.shape, strict=False))
        return Contents(gains, sizes, text, names)

    def settled(self, settings: dict[str, Any], record: Record) -> dict[str, Any]:
        sizes = {key: record[key] for key in ("epochs", "nodes", "antennas") if key in record}
        settled = sizes | settings
        if settled["epochs"] > sizes.pop("epochs") or not sizes.items() <= settled.items():
            fault = f"{settings['file']} has {record['epochs']:,} epochs of {record['nodes']} nodes"
            remedy = "A smaller epochs takes the first rows, and columns picks nodes."
            raise ValueError(f"{fault}. Leave out its sizes. {remedy}")
        return settled


class CurveFile(FileKind):
    prefix, is_hashed = "harvester_", False
    help = "A file of points, logistic:SATURATION,STEEPNESS,MIDPOINT, clipped:SENSITIVITY,"
    help += "SATURATION or rational:SATURATION,HALF_INPUT."
    options = fields_of(CurveOptions)

    def meaning_of(self, text: str, in_study: bool) -> dict[str, Any] | None:
        if in_study:
            return None
        curve = parse_harvester(text)
        if curve is None and ":" in text[2:] and not Path(text).exists():
            raise ValueError(f"{text!r} is no file, and no logistic, clipped or rational curve.")
        return curve or {"harvester_file": text}

    def read(self, path: Path, names: list[str] | None, **options: Any) -> Contents:
        curve = read_harvester(path, **options)
        return Contents(None, {"points": {name: v.tolist() for name, v in vars(curve).items()}})

    def settled(self, settings: dict[str, Any], record: Record) -> dict[str, Any]:
        if settings.keys() & record["points"]:
            raise ValueError("harvester_file gives the points, so drop received and harvested.")
        return settings | {name: tuple(values) for name, values in record["points"].items()}


def parse_harvester(text: str) -> dict[str, Any] | None:
    """The settings for text such as `logistic:20mW,6400,3mW`, or None if it names no model.

    A value may have its name.
    """
    name, _, given = (part.strip() for part in text.partition(":"))
    if (model := HARVESTERS.get(name.lower(), Measured)) is Measured:
        return None
    fields = fields_of(model)
    items = [item.rpartition("=")[::2] for item in split_list(given) if item]
    named = zip(items, fields, strict=False)
    texts = {key.strip().lower().replace("-", "_") or own: value for (key, value), own in named}
    if len(items) != len(fields) or texts.keys() != fields.keys():
        raise ValueError(f"{text!r} is not understood. Give {name}:{','.join(fields).upper()}.")
    values = {key: parser_of(model.declaration_of(key))(value) for key, value in texts.items()}
    model(**values)  # It refuses what is out of range.
    return {"harvester": name.lower(), **values}


class ArrivalsFile(FileKind):
    prefix, help, options = "arrivals_", "Or a file with a trace.", fields_of(TraceOptions)
    asked_since = "arrivals_unit", "arrivals_window", "arrivals_totals", "epoch_duration"

    def meaning_of(self, text: str, in_study: bool) -> dict[str, Any] | None:
        is_name = re.search(r"\.[A-Za-z]\w*$|[/\\]", text) and not is_quantity(text)
        is_file = is_name or (not in_study and Path(text).is_file())
        return {"arrivals_file": text} if is_file else None

    def read(self, path: Path, names: list[str] | None, **options: Any) -> Contents:
        trace = read_trace(path, TraceOptions(prefix="arrivals", **options), names or ())
        return Contents(trace, trace.facts, trace.summary)

    def settled(self, settings: dict[str, Any], record: Record) -> dict[str, Any]:
        if "arrivals" in settings:
            raise ValueError("give either arrivals or arrivals_file, not both.")
        name, epochs = settings["arrivals_file"], settings.get("epochs", record["epochs"])
        if epochs > record["epochs"] or record["columns"] not in (1, settings["nodes"]):
            fault = f"{name} has {record['epochs']:,} epochs in {record['columns']} columns"
            needed = f"the gains have {epochs:,} epochs of {settings['nodes']} nodes"
            remedy = "Give at least a row for each epoch, and one column or one for each node."
            raise ValueError(f"{fault}, but {needed}. {remedy}")
        seconds = duration_of(name, record.get("step"), settings.get("epoch_duration"))
        return settings | {"epochs": epochs} | ({"epoch_duration": seconds} if seconds else {})

    def array(self, contents: Contents, settings: Mapping[str, Any]) -> np.ndarray:
        return contents.values.joules(settings["epoch_duration"] or 1)

    def assumed_before(self, settings: Mapping[str, Any], record: Record) -> list[str]:
        in_joules = (unit := settings["arrivals_unit"]) and size_of(unit) == Size(1, is_power=False)
        return ["arrivals_unit"] if in_joules and not any(record["units"]) else []

    def was_misread(self, settings: Mapping[str, Any], record: Record) -> bool:
        """It understood only one symbol, beside a column's name."""
        pairs = zip(record["units"], record["headings"], strict=True)
        were_right = (is_symbol(unit) and name not in ("", unit) for unit, name in pairs if unit)
        return not (settings["arrivals_unit"] or all(were_right))
