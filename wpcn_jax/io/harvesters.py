"""A harvester from a data sheet or a lab's readings: two columns, as the points of one curve."""

import contextlib
import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from wpcn_jax.core.input_warnings import WarningKind, warn
from wpcn_jax.io import curve_points
from wpcn_jax.io.columns import data_columns, noted, picked
from wpcn_jax.io.curve_points import Watts, efficiency_of
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import reading
from wpcn_jax.io.formats.options import Columns, Options, Rows, option
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.table import Table, summary, tell, upright_sheet
from wpcn_jax.io.units import format_power, is_power, split_list, watts
from wpcn_jax.models.harvesters.built_in import MOST_CURVE_POINTS, Measured

_EFFICIENCY = re.compile(r"(?<!co)eff(?!ective)|pce|\beta\b|\u03b7|%|per ?cent|fraction")
_OUTPUT = re.compile(r"out|harvest|dc\b")
_INPUT = re.compile(r"(\b|p)(in|rf)\b|input|receiv|incident|pin")
_NO_POWER = re.compile(r"volt|current|\b[vi] ?(out|dc)|[(\[ ][mu\u00b5\u03bc]?[va]\b\W*$")
_SHARES = {"%": 0.01, "percent": 0.01, "fraction": 1.0}
_MOST_FRACTION = 1.5
"""A reading may put a fraction a little above 1. Only per cent explains more."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class CurveOptions(Options):
    """A table's options, and its units. See `read_harvester`."""

    units: str | Sequence[str] | None = option("Of its file: dBm,% or mW,uW", list)


def read_harvester(
    path: PathLike,
    *,
    units: str | Sequence[str] | None = None,
    columns: Columns | None = None,
    variable: str | None = None,
    rows: Rows | None = None,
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
    options |= {"units": units, "columns": columns or None, "variable": variable, "rows": rows}
    how = CurveOptions(prefix="harvester", **options)
    # A curve has two columns, so a line's one comma is no decimal mark.
    with reading(path, how.assuming(decimal="point")) as file:
        sheet = upright_sheet(file, joins_vectors=True)
        table = _table(sheet, picked(sheet) or _input_and_output(sheet))
        received, harvested, read_as = _powers(table, units)
        curve_points.refuse_stacked_curves(table, received, harvested)
        received, harvested = curve_points.averaged(table, received, harvested)
        if (count := len(received)) > MOST_CURVE_POINTS:
            received, harvested, error = curve_points.thinned(received, harvested)
            sheet.notes.append(f"thinned from {count} points, within {100 * error:.2g}%")
            if error > curve_points.THINNING_ERROR:
                text = f"{path} is noisy: the points kept miss others by up to {error:.1%}."
                warn(WarningKind.NOISY_CURVE, printable(f"{text} Smooth it, or fit a curve."))
        curve = Measured(received, harvested)  # type: ignore[arg-type]
    span = " to ".join(map(format_power, (received.min(), received.max())))
    best = f"at best {efficiency_of(received, harvested).max():.1%} efficient"
    tell(summary(path, f"{len(received)} points in {read_as}, from {span}, {best}", sheet.notes))
    return curve


def _input_and_output(sheet: Sheet) -> list[int]:
    """The input and output columns, if the headings show one of each. Otherwise every column."""
    columns = data_columns(sheet)
    words = {j: sheet.words(j) for j in columns}
    outputs = [j for j in columns if _EFFICIENCY.search(words[j]) or _OUTPUT.search(words[j])]
    inputs = [j for j in columns if j not in outputs]
    if len(columns) > 2:
        inputs = [j for j in inputs if _INPUT.search(words[j])]
        # A voltage gives way to an efficiency, but not to anything in per cent.
        if any(_EFFICIENCY.search(re.sub("%|per ?cent", "", words[j])) for j in outputs):
            outputs = [j for j in outputs if not _NO_POWER.search(words[j])]
    return noted(sheet, inputs + outputs) if len(inputs) == len(outputs) == 1 else columns


def _table(sheet: Sheet, columns: list[int]) -> Table:
    """The two columns down to their last row, since a longer curve may stand beside them."""
    if len(columns) != 2:
        fault = f"its columns are {[*map(sheet.label, columns[:30])]}"
        remedy = "Give `columns=INPUT,OUTPUT`, or `layout=transposed` for a row for each."
        raise ValueError(f"{fault}, and a curve has one input and one output. {remedy}")
    filled = np.sum([~np.isin(sheet.texts(j), ("", "nan", "NaN")) for j in columns], 0) > 0
    if empty := filled[::-1].argmax():
        sheet.notes.append(f"these columns end {empty} row{'s' * int(empty > 1)} before the table")
    return Table.at(sheet.only(slice(len(filled) - empty)), columns).real(allowed=-np.inf)


def _powers(table: Table, given: str | Sequence[str] | None) -> tuple[Watts, Watts, str]:
    """The received and the harvested watts, and the units that they were read in."""
    remedy, sheet = "Give `units`, such as dBm,% or mW,uW or dBm,fraction", table.sheet
    units = split_list(given) if isinstance(given, str) else given
    if units is not None and (len(units) != 2 or not all(units)):
        raise ValueError(f"the units are {given!r}. {remedy}.")
    stated = units or table.units(expects_one=True)
    first, second = (own or unit for own, unit in zip(table.cell_units, stated, strict=True))
    is_linear = np.array([not unit.lower().startswith("db") for unit in (first, second)])
    negative = (table.values < 0) & is_linear & is_power(first)  # Else its unit is what is wrong.
    fault = "is negative. Correct or delete the row. If it is in dBm, give `units`"
    table.refuse(negative & ~table.is_offset(), fault)
    # Nothing is harvested from nothing.
    values = np.where(negative[:, :1] & is_linear, 0, table.raised_to_zero(negative))

    def in_watts(position: int, unit: str) -> Watts:
        if not is_power(unit):
            column = sheet.described(table.columns[position])
            raise ValueError(f"the unit of {column} is unclear. {remedy}, or other `columns`.")
        return watts(values[:, position], "W" if table.cell_units[position] else unit)

    received = in_watts(0, first)
    is_named = not second and _EFFICIENCY.search(sheet.words(table.columns[1]))
    if not (units or table.cell_units[1]) and (is_named or second == "%"):
        second = _unit_of_efficiency(table, received, first, second)
    share = 1 if table.cell_units[1] == "%" else _SHARES.get(second.lower())
    harvested = received * (values[:, 1] * share) if share else in_watts(1, second)
    table.refuse(np.isinf([received, harvested]).T, f"is too large for its unit. {remedy}")
    fault = f"read as {second} is more than was received. Delete it, or check `units` and `columns`"
    table.refuse(np.outer(harvested > received, [False, True]), fault)
    return received, harvested, f"{first} and {second}"


def _unit_of_efficiency(table: Table, received: Watts, input_unit: str, stated: str) -> str:
    """Per cent or fraction, if its size or a column of output power settles that.

    A heading's % does not: a table that was copied from a spreadsheet holds 0.385 for 38.5%.
    """
    values, sheet = table.values[:, 1], table.sheet
    if not 0 < (largest := values.max()) <= (1 if stated == "%" else _MOST_FRACTION):
        return "%"
    for column in sorted({*range(sheet.width)} - {*table.columns}):
        with contextlib.suppress(ValueError):  # Unless it is a power, with its unit.
            other = Table.at(sheet, [column])
            unit = "W" if is_power(other.cell_units[0]) else other.units(expects_one=True)[0]
            output = watts(other.values[:, 0], unit or "none")
            ratio = np.median(efficiency_of(received, output)[values > 0] / values[values > 0])
            for unit in ("%", "fraction"):
                if _OUTPUT.search(sheet.words(column)) and abs(ratio / _SHARES[unit] - 1) < 0.1:
                    sheet.notes.append(f"column {sheet.label(column)!r} shows the unit: {unit}")
                    return unit
    fault = f"the unit of column {table.columns[1] + 1} is unclear"
    remedy = f"Give `units={input_unit},%`, or else `units={input_unit},fraction`."
    raise ValueError(f"{fault}: its best is either {largest:g}% or {100 * largest:g}%. {remedy}")
