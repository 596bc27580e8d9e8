"""From a data sheet's two columns to received and harvested watts. No unit is guessed."""

import re
from collections.abc import Sequence

import numpy as np

from wpcn_jax.io.curve_points import Watts, efficiency_of
from wpcn_jax.io.formats import Sheet
from wpcn_jax.io.headings import UNCLEAR
from wpcn_jax.io.table import Table
from wpcn_jax.io.units import is_power, split_list, watts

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
