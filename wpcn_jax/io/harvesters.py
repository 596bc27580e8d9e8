"""A harvester from a data sheet or a lab's readings: two columns, as the points of one curve."""

import heapq
import math
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from wpcn_jax.core.fields import Field, fields_of
from wpcn_jax.core.input_warnings import WarningKind, warn
from wpcn_jax.io.columns import UNCLEAR, data_columns, labels_of, listed, note_columns, picked
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Sheet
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
from wpcn_jax.io.units import format_power, is_power, parser_of, split_list, watts
from wpcn_jax.models.harvesters.built_in import HARVESTERS, MOST_CURVE_POINTS, Measured

Watts = Float[np.ndarray, " points"]

THINNING_ERROR = 1e-3
_LEAST_SCALE = 0.01
"""Of the best efficiency. An output below that is held to the same absolute error as it."""
_MOST_SPREAD = 0.1
"""Of the best efficiency, between the readings of one input."""
_LEAST_ZIGZAG = 0.2
"""Of the best efficiency. Less is taken for noise."""
_FREQUENCY = re.compile(r"\D*(?:freq|hz\b|carrier)\D*")
_LOAD = re.compile(r"(?![vip]\b)(?!.*(?:volt|curr|power))\D*(?:\b(?:r ?)?load\b|\br ?l\b|ohm|ω)\D*")


def efficiency_of(received: Watts, harvested: Watts) -> Float[np.ndarray, " points"]:
    return np.divide(harvested, received, out=np.zeros(len(received)), where=received > 0)


def refuse_stacked_curves(table: Table, received: Watts, harvested: Watts) -> None:
    """Refuse several curves in one table, by naming the column or the line that divides them.

    A column divides them if it is called a frequency or a load, or if the points zigzag together
    and are smooth for each of its values.
    """
    sheet, efficiency = table.sheet, efficiency_of(received, harvested)
    excess = _zigzag(received, efficiency) - _LEAST_ZIGZAG * efficiency.max()

    def divide(labels: list[str] | np.ndarray, by_name: bool) -> bool:
        _, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        # Many small groups would be smooth by chance.
        are_large = sizes.min() > 1 and len(sizes) <= 2 * math.sqrt(len(index))
        if not (_has_few_values(labels) and (by_name or are_large)):
            return False
        groups = np.split(np.argsort(index, kind="stable"), np.cumsum(sizes)[:-1])
        spans = np.array(sorted((received[rows].min(), received[rows].max()) for rows in groups))
        apart = sum(_zigzag(received[rows], efficiency[rows]) for rows in groups)
        return bool((spans[1:, 0] <= spans[:-1, 1]).any()) and (by_name or 3 * apart < excess)

    for column in sorted({*range(sheet.width)} - {*table.columns}):
        heading = sheet.words(column)
        is_frequency, is_load = _FREQUENCY.fullmatch(heading), _LOAD.fullmatch(heading)
        if not (is_frequency or is_load or excess > 0):
            continue
        labels = labels_of(sheet, column)
        if (is_frequency and _has_few_values(labels)) or divide(labels, bool(is_load)):
            name = sheet.label(column)
            raise ValueError(
                f"it holds several curves, as for several frequencies or loads: column {name!r} "
                f"has the values {listed(labels)}. Pick one, as in "
                f"{table.flag('rows', f'{name}={labels[0]}')}."
            )
    steps = np.sign(np.diff(received))
    restarts = np.append(False, steps == (-1 if steps.sum() >= 0 else 1))
    if excess > 0 and divide(np.cumsum(restarts), False):
        raise ValueError(
            f"{table.first(restarts[:, None])} starts another sweep, with other outputs, as for "
            "another frequency or load. Keep one sweep, or add a column that labels them and "
            f"pick one with {table.flag('rows')}."
        )


def averaged(table: Table, received: Watts, harvested: Watts) -> tuple[Watts, Watts]:
    """The points, with the mean of the readings of each input. Those must nearly agree."""
    inputs, index, counts = np.unique(received, return_inverse=True, return_counts=True)
    efficiency = efficiency_of(received, harvested)
    lowest, highest = np.full(len(inputs), np.inf), np.zeros(len(inputs))
    np.minimum.at(lowest, index, efficiency)
    np.maximum.at(highest, index, efficiency)
    spread = highest - lowest
    if spread.max() > _MOST_SPREAD * efficiency.max():
        rows = np.flatnonzero(index == spread.argmax())
        ends = sorted(rows[[efficiency[rows].argmin(), efficiency[rows].argmax()]])
        first, second = (table.sheet.cells.place(row, table.columns[1]) for row in ends)
        raise ValueError(
            f"{first} and {second} give {efficiency[ends[0]]:.1%} and {efficiency[ends[1]]:.1%} "
            f"at the same input, {format_power(received[ends[0]])}. That is too far apart for "
            f"repeated readings. Delete one, or pick one curve's rows with {table.flag('rows')}."
        )
    # Otherwise the points keep the file's order, on which a study's stored results depend.
    if (
        len(np.unique([received, harvested], axis=1).T) == len(inputs)
        and len(index) <= MOST_CURVE_POINTS
    ):
        return received, harvested
    if repeated := int(np.count_nonzero(counts > 1)):
        table.sheet.notes.append(
            f"took the mean of the readings at {repeated} repeated input{'s' * (repeated > 1)}, "
            f"whose efficiencies differ by up to {100 * spread.max():.2g} percentage points"
        )
    return inputs, np.bincount(index, harvested) / counts


def thinned(received: Watts, harvested: Watts) -> tuple[Watts, Watts, float]:
    """Some of these sorted points, and the largest relative error of the lines between them.

    The worst point is added until that is `THINNING_ERROR`, or until a curve can hold no more.
    """
    floor = _LEAST_SCALE * efficiency_of(received, harvested).max() * received
    scale = np.maximum(np.maximum(harvested, floor), np.finfo(float).tiny)

    def worst(first: int, last: int) -> tuple[float, int, int, int]:
        span, ends = slice(first, last + 1), [first, last]
        line = np.interp(received[span], received[ends], harvested[ends])
        errors = np.abs(line - harvested[span]) / scale[span]
        return -errors.max(), first, first + int(errors.argmax()), last

    kept, pieces = [0, len(received) - 1], [worst(0, len(received) - 1)]
    while -pieces[0][0] > THINNING_ERROR and len(kept) < MOST_CURVE_POINTS:
        _, first, middle, last = heapq.heappop(pieces)
        kept.append(middle)
        heapq.heappush(pieces, worst(first, middle))
        heapq.heappush(pieces, worst(middle, last))
    kept.sort()
    return received[kept], harvested[kept], -pieces[0][0]


def _has_few_values(labels: list[str] | np.ndarray) -> bool:
    """Whether a column has few distinct values, as a setting has and a measurement has not."""
    return 1 < len({*labels}) <= max(len(labels) / 2, 2)


def _zigzag(received: Watts, efficiency: Float[np.ndarray, " points"]) -> float:
    """How far the efficiency moves, beyond one rise and one fall."""
    path = efficiency[np.argsort(received, kind="stable")]
    return np.abs(np.diff(path)).sum() - (2 * path.max() - path[0] - path[-1])


EFFICIENCY = re.compile(r"(?<!co)eff(?!ective)|pce|\beta\b|\u03b7|%|per ?cent|fraction")
OUTPUT = re.compile(r"out|harvest|dc\b")

_SHARES = {"%": 0.01, "percent": 0.01, "fraction": 1.0}
_MOST_FRACTION = 1.5
"""A reading may put a fraction a little above 1. Only per cent explains more."""
_MOST_BELOW_ZERO = 0.02
"""Of a column's largest value: how far a point digitised from a plot may miss its axis."""


def powers_of(table: Table, given: str | Sequence[str] | None) -> tuple[Watts, Watts, str]:
    """The received and the harvested watts, and the units that they were read in."""
    remedy = f"Give {table.flag('units')}, such as dBm,% or mW,uW or dBm,fraction"
    units = split_list(given) if isinstance(given, str) else given
    if units is not None and (len(units) != 2 or not all(units)):
        raise ValueError(f"the units are {given!r}. {remedy}.")
    stated = table.units(expects_power=True)
    first, second = (own or u for own, u in zip(table.cell_units, units or stated, strict=True))
    values = _without_negatives(table, [first, second])

    def in_watts(position: int, unit: str) -> Watts:
        if not is_power(unit):
            is_stated = (np.arange(2) == position) & bool(table.cell_units[position])
            table.refuse(is_stated, f"is no power. Pick other columns with {table.flag('columns')}")
            heading = " ".join(table.sheet.heading(column := table.columns[position])).strip()
            named = f" ({heading or unit!r})" if heading or unit else ""
            raise ValueError(f"the unit of column {column + 1}{named} is unclear. {remedy}.")
        try:
            return watts(values[:, position], "W" if table.cell_units[position] else unit)
        except ValueError as error:
            raise ValueError(f"{error} {remedy}.") from None

    received = in_watts(0, first)
    is_named = second in ("", UNCLEAR) and EFFICIENCY.search(table.sheet.words(table.columns[1]))
    if not (units or table.cell_units[1]) and (is_named or second == "%"):
        second = _unit_of_efficiency(table, received, first, second)
    if (share := _SHARES.get(second.lower())) is None:
        harvested = in_watts(1, second)
    else:
        harvested = received * (values[:, 1] * (1 if table.cell_units[1] else share))
    table.refuse(np.isinf([received, harvested]).T, f"is too large for its unit. {remedy}")
    table.refuse(
        np.column_stack([np.zeros(len(received), bool), harvested > received]),
        f"read as {second} is more than was received. Correct or delete the row. If the units "
        f"are wrong, give {table.flag('units')}, and if the columns are, {table.flag('columns')}",
    )
    return received, harvested, f"{first} and {second}"


def _without_negatives(table: Table, units: list[str]) -> np.ndarray:
    """The values, with 0 in place of those just below it."""
    values = table.values
    is_linear = np.array([not unit.lower().startswith("db") for unit in units])
    negative = (values < 0) & is_linear & is_power(units[0])  # Else its unit is what is wrong.
    table.refuse(
        negative & (values < -_MOST_BELOW_ZERO * values.max(axis=0)),
        f"is negative. Correct or delete the row. If it is in dBm, give {table.flag('units')}",
    )
    if negative.any():
        count = f" and {negative.sum() - 1} more" * int(negative.sum() > 1)
        table.sheet.notes.append(f"{table.first(negative)}{count} just below 0, taken as 0")
    # Nothing is harvested from nothing.
    return np.where(negative | (negative[:, :1] & is_linear), 0, values)


def _unit_of_efficiency(table: Table, received: Watts, input_unit: str, stated: str) -> str:
    """Per cent or fraction, if its size or a column of output power settles that.

    A heading's % does not: a table that was copied from a spreadsheet holds 0.385 for 38.5%.
    """
    values, sheet = table.values[:, 1], table.sheet
    if not 0 < (largest := values.max()) <= (1 if stated == "%" else _MOST_FRACTION):
        return "%"
    for column in sorted({*range(sheet.width)} - {*table.columns}):
        if (shown := _efficiency_from(sheet, column, received)) is not None:
            ratio = np.median(shown[values > 0] / values[values > 0])
            for unit in ("%", "fraction"):
                if abs(ratio / _SHARES[unit] - 1) < 0.1:
                    sheet.notes.append(
                        f"column {sheet.label(column)!r} shows the unit to be {unit}"
                    )
                    return unit
    first, second = (table.flag("units", f"{input_unit},{unit}") for unit in ("%", "fraction"))
    raise ValueError(
        f"the unit of column {table.columns[1] + 1} is unclear: its best efficiency is either "
        f"{largest:g}% or {100 * largest:g}%. Give {first} for the first, or else {second}."
    )


def _efficiency_from(sheet: Sheet, column: int, received: Watts) -> np.ndarray | None:
    """The efficiency that a column gives, or None unless it is an output power with a unit."""
    if not OUTPUT.search(sheet.words(column)):
        return None
    try:
        table = Table.at(sheet, [column])
        unit = "W" if is_power(table.cell_units[0]) else table.units(expects_power=True)[0]
        return efficiency_of(received, watts(table.values[:, 0].real, unit)) if unit else None
    except ValueError:
        return None


_INPUT = re.compile(r"(\b|p)(in|rf)\b|input|receiv|incident|pin")
_NO_POWER = re.compile(r"volt|current|\b[vi] ?(out|dc)|[(\[ ][mu\u00b5\u03bc]?[va]\b\W*$")


def parse_harvester(text: str) -> dict[str, Any] | None:
    """The settings for text such as `logistic:20mW,6400,3mW`, or None if it names no model.

    A value may have its name.
    """
    name, _, given = (part.strip() for part in text.partition(":"))
    model = HARVESTERS.get(name.lower())
    if model is None or model is Measured:
        return None
    names = [*fields_of(model)]
    items = [item.rpartition("=")[::2] for item in split_list(given) if item]
    keys = [
        key.strip().lower().replace("-", "_") or own
        for (key, _), own in zip(items, names, strict=False)
    ]
    if len(items) != len(names) or set(keys) != set(names):
        raise ValueError(f"{text!r} is not understood. Give {name}:{','.join(names).upper()}.")
    texts = dict(zip(keys, (value for _, value in items), strict=True))
    values = {key: parser_of(model.declaration_of(key))(value) for key, value in texts.items()}
    model(**values)  # It refuses what is out of range.
    return {"harvester": name.lower(), **values}


def read_harvester(
    path: PathLike,
    *,
    units: str | Sequence[str] | None = None,
    columns: str | Sequence[str | int] | None = None,
    variable: str | None = None,
    rows: str | Mapping[str | int, Any] | None = None,
    **options: Any,
) -> Measured:
    """Read input power against output power or efficiency. A summary goes to stderr.

    Args:
        path: A table in any format that `read_channel_file` knows. Its rows may be unsorted.
        units: The input's and the output's, such as "dBm,%". The output is a power, "%" or
            "fraction". None takes them from the header. A unit in the cells always counts.
        columns: The input's and the output's, by name or by position from 1. They may be two
            vectors, each a variable.
        variable: The array or sheet, where there are several.
        rows: One curve among several in the table, such as `{"Freq (MHz)": 900}`.
        **options: The `header`, `decimal` and `layout` of `read_channel_file`.

    Returns:
        The points, with repeated readings averaged. More than 1,000 are thinned.
    """
    how = Options(
        variable=variable, columns=columns or None, rows=rows, prefix="harvester", **options
    )
    with reading(path) as file:
        # A curve has two columns, so a line's one comma is no decimal mark.
        sheet = upright(read_sheet(file, how.assuming(decimal="point"), joins_vectors=True))
        table = _table(sheet, picked(sheet) or _input_and_output(sheet))
        received, harvested, read_as = powers_of(table, units)
        refuse_stacked_curves(table, received, harvested)
        received, harvested = averaged(table, received, harvested)
        if (count := len(received)) > MOST_CURVE_POINTS:
            received, harvested, error = thinned(received, harvested)
            sheet.notes.append(
                f"thinned from {count} points, within {100 * error:.2g}% of each output"
            )
            if error > THINNING_ERROR:
                warn(
                    WarningKind.NOISY_CURVE,
                    f"{printable(str(path))} is noisy: the {MOST_CURVE_POINTS} points that are "
                    f"kept miss others by up to {error:.1%}. Smooth it, or use "
                    "wpcn_jax.harvesters.fit.",
                )
        curve = Measured(received, harvested)  # type: ignore[arg-type]
    span = " to ".join(map(format_power, (received.min(), received.max())))
    facts = f"{len(received)} points in {read_as}, from {span}"
    facts += f", at best {efficiency_of(received, harvested).max():.1%} efficient"
    print(summary(path, facts, sheet.notes), file=sys.stderr)
    return curve


def _input_and_output(sheet: Sheet) -> list[int]:
    """The input and output columns, if the headings show one of each. Otherwise every column."""
    columns = data_columns(sheet)
    words = {j: sheet.words(j) for j in columns}
    outputs = [j for j in columns if EFFICIENCY.search(words[j]) or OUTPUT.search(words[j])]
    inputs = [j for j in columns if j not in outputs]
    if len(columns) > 2:
        inputs = [j for j in inputs if _INPUT.search(words[j])]
        # A voltage gives way to an efficiency, but not to anything in per cent.
        if any(EFFICIENCY.search(re.sub("%|per ?cent", "", words[j])) for j in outputs):
            outputs = [j for j in outputs if not _NO_POWER.search(words[j])]
        if len(inputs) == len(outputs) == 1:
            note_columns(sheet, inputs + outputs)
    return inputs + outputs if len(inputs) == len(outputs) == 1 else columns


def _table(sheet: Sheet, columns: list[int]) -> Table:
    """The two columns down to their last row, since a longer curve may stand beside them."""
    flag = sheet.options.flag
    if len(columns) != 2:
        remedy = f"Give {flag('columns', 'INPUT,OUTPUT')}, by name or position."
        if len(sheet.cells.texts(0)) == 2:
            remedy += f" If it has a row for each, give {flag('layout', 'transposed')}."
        raise ValueError(
            f"its columns are {[sheet.label(j) for j in columns[:30]]}, and a curve has one input "
            f"and one output. {remedy}"
        )
    cells = zip(*map(sheet.cells.texts, columns), strict=True)
    filled = [any(text.lower() not in ("", "nan") for text in row) for row in cells]
    if any(filled) and (empty := filled[::-1].index(True)):
        sheet.notes.append(f"these columns end {empty} row{'s' * (empty > 1)} before the table")
        sheet = sheet.only(range(len(filled) - empty))
    table = Table.at(sheet, columns)
    if np.iscomplexobj(table.values):
        raise ValueError(f"a curve is two real columns. Give {flag('columns', 'INPUT,OUTPUT')}.")
    table.refuse(~(table.values < np.inf), NOT_FINITE)
    return table


class CurveFile(FileKind):
    prefix, is_hashed = "harvester_", False
    help = (
        "A file of points, logistic:SATURATION,STEEPNESS,MIDPOINT, clipped:SENSITIVITY,SATURATION "
        "or rational:SATURATION,HALF_INPUT."
    )
    options = {"units": Field("Of its file: dBm,% or mW,uW", kind=list, default=None)} | {
        **FileKind.options
    }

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

    def settled(self, settings: dict[str, Any], record: Record, in_study: bool) -> dict[str, Any]:
        if settings.keys() & record["points"]:
            raise ValueError("harvester_file gives the points, so drop received and harvested.")
        return settings | {name: tuple(values) for name, values in record["points"].items()}
