"""A harvester from a data sheet: a table of points, or a model's name with its parameters."""

import dataclasses
import re
import sys
from collections.abc import Sequence

import numpy as np

from wpcn_jax.io import units as quantities
from wpcn_jax.io.columns import without_index
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import Sheet, reading, sheet_in
from wpcn_jax.io.table import NOT_FINITE, Table
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.harvesters import HARVESTERS, Measured

_EFFICIENCY = re.compile(r"eff|pce|\beta\b|\u03b7|%|per ?cent")
_OUTPUT = re.compile(r"out|harvest|dc\b")
_INPUT = re.compile(r"(\b|p)(in|rf)\b|input|receiv|incident|pin")
_POWER_UNIT = re.compile(r"(?i:db[mw])|(?<![A-Za-z])[kMmunpµμ]?[Ww](?:atts?)?(?![A-Za-z])")
_PER_UNIT = {"%": 0.01, "percent": 0.01, "fraction": 1.0}
_REMEDY = "Give --harvester-units, such as dBm,% or mW,uW or dBm,fraction"


def parse_harvester(text: str) -> Harvester | None:
    """From `logistic:20mW,6400,3mW`, where a value may have its name. None if it names no model."""
    name, _, given = (part.strip() for part in text.partition(":"))
    model = HARVESTERS.get(name.lower())
    if model is None or model is Measured:
        return None
    names = [field.name for field in dataclasses.fields(model)]
    items = [item.rpartition("=")[::2] for item in quantities.split_list(given) if item]
    keys = [
        key.strip().lower().replace("-", "_") or own
        for (key, _), own in zip(items, names, strict=False)
    ]
    if len(items) != len(names) or set(keys) != set(names):
        raise ValueError(f"{text!r} is not understood. Give {name}:{','.join(names).upper()}.")
    return model(
        **{key: quantities.PARSERS[key](value) for key, (_, value) in zip(keys, items, strict=True)}
    )


def read_harvester(
    path: PathLike,
    *,
    units: str | Sequence[str] | None = None,
    columns: str | Sequence[str | int] | None = None,
    variable: str | None = None,
) -> Measured:
    """Read input power against output power or efficiency. A summary goes to stderr.

    Args:
        path: A table in any format that `read_channel_file` knows. Its rows may be unsorted.
        units: The input's and the output's, such as "dBm,%". The output is a power, "%" or
            "fraction". None takes them from the header.
        columns: The input's and the output's, by name or by position from 1.
        variable: The array or sheet, where there are several.
    """
    with reading(path) as file:
        sheet = sheet_in(file, variable)
        table = Table.of(sheet, columns) if columns else _input_and_output(sheet)
        if len(table.columns) != 2 or np.iscomplexobj(table.values):
            raise ValueError("a curve is two real columns. Give --harvester-columns INPUT,OUTPUT.")
        table.refuse(np.isinf(table.values) & (table.values > 0), NOT_FINITE)
        given = quantities.split_list(units) if isinstance(units, str) else units
        if given is not None and len(given) != 2:
            raise ValueError(f"the units are {units!r}. {_REMEDY}.")
        input_unit, output_unit = given or _units_in_header(table)
        received = _watts(table.values[:, 0], input_unit)
        if (share := _PER_UNIT.get(output_unit.lower())) is None:
            harvested = _watts(table.values[:, 1], output_unit)
        else:
            harvested = received * (table.values[:, 1] * share)
        table.refuse(np.column_stack([received, harvested]) < 0, f"is negative. {_REMEDY}")
        curve = Measured(received, harvested)  # type: ignore[arg-type]
    span = " to ".join(map(quantities.format_power, (received.min(), received.max())))
    best = (harvested[received > 0] / received[received > 0]).max()
    facts = f"{len(received)} points in {input_unit} and {output_unit}, from {span}"
    facts += f", at best {best:.1%} efficient"
    print(printable(f"Read {path}: {'; '.join([facts, *sheet.notes])}."), file=sys.stderr)
    return curve


def _heading(sheet: Sheet, column: int) -> str:
    rows = (row[column] for row in (sheet.names or [], sheet.units) if column < len(row))
    return " ".join(rows).replace("_", " ")


def _input_and_output(sheet: Sheet) -> Table:
    columns = without_index(sheet)
    headings = {j: _heading(sheet, j).lower() for j in columns}
    outputs = [j for j in columns if _EFFICIENCY.search(headings[j]) or _OUTPUT.search(headings[j])]
    inputs = [j for j in columns if j not in outputs]
    if len(columns) > 2:
        inputs = [j for j in inputs if _INPUT.search(headings[j])]
    if len(inputs) == len(outputs) == 1:
        columns = inputs + outputs
    if len(columns) != 2:
        raise ValueError(
            f"its columns are {sheet.names or sheet.width}, and a curve has one input and one "
            "output. Give --harvester-columns INPUT,OUTPUT, by name or position."
        )
    return Table.at(sheet, columns)


def _units_in_header(table: Table) -> tuple[str, str]:
    first, second = (_heading(table.sheet, column) for column in table.columns)
    found = [_POWER_UNIT.findall(heading) for heading in (first, second)]
    if _EFFICIENCY.search(second.lower()) and not re.search(r"(?i)\bdb\b", second):
        says_percent, exceeds_one = re.search("(?i)%|cent", second), table.values[:, 1].max() > 1
        # A spreadsheet stores 38.5% as 0.385, whatever its header says.
        found[1] = ["%"] if exceeds_one else [] if says_percent else ["fraction"]
    for column, heading, matches in zip(table.columns, (first, second), found, strict=True):
        if len(matches) != 1 or re.search(r"/\s*c?m", heading):
            named = f" ({printable(heading)!r})" if heading else ""
            raise ValueError(f"the unit of column {column + 1}{named} is unclear. {_REMEDY}.")
    return re.sub("atts?", "", found[0][0]), re.sub("atts?", "", found[1][0])


def _watts(values: np.ndarray, unit: str) -> np.ndarray:
    if not unit:
        raise ValueError(f"a unit is missing. {_REMEDY}.")
    if not quantities.is_decibels(unit):
        return values * quantities.parse_power(f"1 {unit}")
    with np.errstate(over="ignore"):
        return 10 ** (values / 10) * quantities.parse_power(f"0 {unit}")
