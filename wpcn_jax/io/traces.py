"""A trace of the energy that reaches the nodes from outside, such as sunlight."""

import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from wpcn_jax.core.fields import Field
from wpcn_jax.io import units
from wpcn_jax.io.columns import name_and_unit, refuse_other_quantities
from wpcn_jax.io.files import PathLike, naming
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.table import (
    NOT_FINITE,
    Contents,
    FileKind,
    Record,
    Table,
    read_sheet,
    summary,
    upright,
)

_ENERGY_UNIT = re.compile(
    r"(?<![a-z])(?:[kmunp\u00b5\u03bc]?(?:j|wh)|joules?)(?![a-z])", re.IGNORECASE
)
_NOT_ENERGY = re.compile(
    r"irradian|radiat|illumin|current|voltage|/ ?c?m|m\^?[2\u00b2]|m\^?[-\u207b]"
    r"|(?<![a-z])(?:ghi|dni|dhi|lux|lx|wm2)(?![a-z])"
)
_PREFIX_IN_WORDS = re.compile(r"kilo|milli|micro|nano|pico")


class Trace(NamedTuple):
    """What a file holds, in joules, or in watts for the columns that are powers."""

    values: Float[np.ndarray, "epochs columns"]
    is_power: Bool[np.ndarray, " columns"]
    summary: str

    def joules(self, epoch_duration: ArrayLike) -> Float[np.ndarray, "epochs columns"]:
        seconds = np.reshape(epoch_duration, (-1, 1))
        if len(seconds) not in (1, len(self.values)):
            raise ValueError(
                f"The arrivals have {len(self.values):,} epochs, and epoch_duration has "
                f"{len(seconds):,}. Give one duration, or one for each epoch."
            )
        return self.values * np.where(self.is_power, seconds, 1)


def read_arrivals(
    path: PathLike,
    *,
    unit: str | None = None,
    epoch_duration: ArrayLike = 1,
    names: Sequence[str] | None = None,
    **options: Any,
) -> Float[np.ndarray, "epochs columns"]:
    """The `arrivals` of a `BatteryProblem` in joules, from any format. A summary goes to stderr.

    Args:
        path: A row for each epoch, and a column for each node or one for all.
        unit: What 1 stands for: `uJ`, `mW`, or a size such as `15 uW` for each W/m2 of sunlight.
            None takes the header's unit, or else joules.
        epoch_duration: In seconds, which turn a power into an energy.
        names: The nodes' names. Columns that bear them are put in this order.
        **options: The `variable`, `columns`, `rows`, `header`, `decimal` and `layout` of
            `read_channel_file`.

    Returns:
        Joules in NumPy, `(epochs, nodes)` or `(epochs, 1)`.
    """
    trace = read_trace(path, unit, names, **options)
    print(trace.summary, file=sys.stderr)
    return trace.joules(epoch_duration)


def read_trace(
    path: PathLike, unit: str | None = None, names: Sequence[str] | None = None, **options: Any
) -> Trace:
    how = Options(prefix="arrivals", **options)
    if unit is not None:
        with naming(how.flag("unit")):
            _size_of(unit)
    with reading(path) as file:
        sheet = upright(read_sheet(file, how))
        table = Table.of(sheet, names)
        if np.iscomplexobj(table.values):
            raise ValueError("it holds complex numbers. Arrivals are energies or powers.")
        refuse_other_quantities(sheet, table.columns, table.values)
        table.refuse(np.isinf(table.values), NOT_FINITE)
        stated = [
            own or unit or _unit_in_heading(table, position)
            for position, own in enumerate(table.cell_units)
        ]
        sizes = [_size_of(each or "J") for each in stated]
        values = np.column_stack([*map(_in_si, table.values.T, sizes, table.cell_units)])
        table.refuse(
            values < 0, "is negative. Arrivals are 0 or more: set the night's readings to 0"
        )
    is_power = np.array([size.is_power for size in sizes])
    if len(values) == 1 and not sheet.names and len(set(is_power)) == 1:  # One trace, as a row.
        values, is_power = values.T, is_power[:1]
    nodes = f"{values.shape[1]} nodes" if values.shape[1] > 1 else "all nodes alike"
    read_as = ", ".join(dict.fromkeys(each or "joules" for each in stated))
    facts = f"arrivals in {len(values)} epochs for {nodes}, in units of {read_as}"
    return Trace(values, is_power, summary(path, facts, sheet.notes))


class _Size(NamedTuple):
    """What a 1 in the file is, in joules or watts. For decibels, it is what a 0 is."""

    size: float
    is_power: bool
    is_decibels: bool


def _size_of(unit: str) -> _Size:
    """The size that a unit stands for, alone or after a number."""
    has_number = bool(re.match(r"\s*[-+.\d]", unit))
    word = units.unit_of(unit) if has_number else unit.strip()
    is_decibels = units.is_decibels(word) and not has_number
    parse = units.parse_power if units.is_power(word) else units.parse_energy
    if not 0 < (size := parse(unit if has_number else f"{1 - is_decibels} {word}")) < np.inf:
        raise ValueError(f"{unit!r} is no unit. Give one such as uJ or mW, or a size above 0.")
    return _Size(size, parse is units.parse_power, is_decibels)


def _in_si(values: np.ndarray, size: _Size, cell_unit: str) -> np.ndarray:
    if cell_unit:  # Such cells are in watts already.
        return values
    with np.errstate(over="ignore"):
        return size.size * (10 ** (values / 10) if size.is_decibels else values)


def _unit_in_heading(table: Table, position: int) -> str:
    """A column's unit of energy or power, or nothing. Any other unit is refused."""
    column = table.columns[position]
    heading, words = " ".join(table.sheet.heading(column)).strip(), table.sheet.words(column)
    suffix = name_and_unit(heading)[1]
    energies = [m for m in _ENERGY_UNIT.findall(heading.replace("_", " ")) if m != heading]
    unit = next(iter(energies), "") or table.units()[position] or suffix
    is_other = _NOT_ENERGY.search(words) or _PREFIX_IN_WORDS.search(words)
    if is_other or (unit and not (energies or units.is_power(unit))):
        raise ValueError(
            f"column {column + 1} ({heading!r}) is in no unit of energy or power that is known. "
            f"Say what 1 is worth to a node, as in {table.flag('unit', '15uW')}."
        )
    return "J" if unit.lower().startswith("joule") else unit


class ArrivalsFile(FileKind):
    prefix, help = "arrivals_", "Or a file with a trace."
    options = {"unit": Field("What 1 is in that file: uJ, mW, 15uW", kind=str, default=None)} | {
        **FileKind.options
    }

    def meaning_of(self, text: str, in_study: bool) -> dict[str, Any] | None:
        is_file = units.names_a_file(text) or (not in_study and Path(text).is_file())
        return {"arrivals_file": text} if is_file else None

    def read(self, path: Path, names: list[str] | None, **options: Any) -> Contents:
        trace = read_trace(path, names=names, **options)
        sizes = dict(zip(("epochs", "columns"), trace.values.shape, strict=True))
        return Contents(trace, sizes, trace.summary)

    def settled(self, settings: dict[str, Any], record: Record, in_study: bool) -> dict[str, Any]:
        if "arrivals" in settings:
            raise ValueError("give either arrivals or arrivals_file, not both.")
        epochs, nodes = settings.get("epochs", record["epochs"]), settings["nodes"]
        has_rows = epochs <= record["epochs"] if in_study else epochs == record["epochs"]
        if not has_rows or record["columns"] not in (1, nodes):
            raise ValueError(
                f"{settings['arrivals_file']} has {record['epochs']:,} epochs in "
                f"{record['columns']} columns, but the gains have {epochs:,} epochs of {nodes} "
                f"nodes. Give {'at least ' * in_study}a row for each epoch, and one column or one "
                "for each node."
            )
        return settings | {"epochs": epochs}

    def array(self, contents: Contents, settings: Mapping[str, Any]) -> np.ndarray:
        return contents.values.joules(settings["epoch_duration"] or 1)
