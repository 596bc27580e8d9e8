"""A harvester from a data sheet: a table of points, or a model's name with its parameters."""

import dataclasses
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wpcn_jax.io import units as quantities
from wpcn_jax.io.columns import data_columns, note_columns, picked
from wpcn_jax.io.curve_points import (
    THINNING_ERROR,
    averaged,
    efficiency_of,
    refuse_stacked_curves,
    thinned,
)
from wpcn_jax.io.curve_units import EFFICIENCY, OUTPUT, powers_of
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import Options, Sheet, reading
from wpcn_jax.io.table import NOT_FINITE, Table, read_sheet, summary, upright
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.doubts import Doubt, warn
from wpcn_jax.model.harvesters import HARVESTERS, MOST_CURVE_POINTS, Measured

_INPUT = re.compile(r"(\b|p)(in|rf)\b|input|receiv|incident|pin")
_NO_POWER = re.compile(r"volt|current|\b[vi] ?(out|dc)|[(\[ ][mu\u00b5\u03bc]?[va]\b\W*$")


def parse_harvester(text: str) -> Harvester | None:
    """The curve for text such as `logistic:20mW,6400,3mW`, or None if it names no model.

    A value may have its name.
    """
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
                    Doubt.NOISY_CURVE,
                    f"{printable(str(path))} is noisy: the {MOST_CURVE_POINTS} points that are "
                    f"kept miss others by up to {error:.1%}. Smooth it, or use "
                    "wpcn_jax.harvesters.fit.",
                )
        curve = Measured(received, harvested)  # type: ignore[arg-type]
    span = " to ".join(map(quantities.format_power, (received.min(), received.max())))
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
