"""Picking the rows of a table by the value of a column, as in `Freq (MHz)=900`."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from wpcn_jax.io.columns import matches
from wpcn_jax.io.formats import Sheet
from wpcn_jax.io.formats.cells import value_of

_MOST_LISTED = 12
# A comma starts another condition only before a name, since it may be a decimal mark.
_CONDITION = re.compile(r"([^=]+)=([^=]*?)(?:[,;](?=[^\d=][^=]*=|\d+=)|$)")


def conditions_in(rows: str | Mapping[Any, Any]) -> dict[str, str]:
    """Each column with its value, from a mapping or from `Freq=900,Load=1000`."""
    if isinstance(rows, str) and not _CONDITION.sub("", rows):
        pairs = _CONDITION.findall(rows)
    else:
        pairs = list(rows.items()) if isinstance(rows, Mapping) else []
    if any(isinstance(value, list | tuple | Mapping) for _, value in pairs):
        pairs = []
    conditions = {str(column).strip(): str(value).strip() for column, value in pairs}
    if len(conditions) < len(pairs) or not (pairs or rows == {}):
        raise ValueError(f"rows {rows!r} are not understood. Give COLUMN=VALUE, once a column.")
    return conditions


def with_picked_rows(sheet: Sheet) -> Sheet:
    """The rows that its options ask for. The columns that pick them are no data."""
    flag = sheet.options.flag("rows")
    for name, wanted in conditions_in(sheet.options.rows or {}).items():
        column = matches(sheet, name, flag)[0]
        labels = labels_of(sheet, column)
        value, target = {label: _value(label) for label in dict.fromkeys(labels)}, _value(wanted)
        # 900 also picks "900 MHz", unless there is a "900 kHz" too.
        found = [label for label in value if value[label] == target] or [
            label for label in value if _value(re.sub(r"[^\d.,]+$", "", label)) == target
        ]
        if len({value[label] for label in found}) != 1:
            raise ValueError(
                f"column {sheet.label(column)!r} has no value {wanted!r}. Give {flag} one of "
                f"{listed(labels)}."
            )
        kept = [row for row, label in enumerate(labels) if label in found]
        sheet.notes.append(f"{len(kept)} of {len(labels)} rows, where {name} is {found[0]}")
        sheet = dataclasses.replace(sheet.only(kept), label_columns=(*sheet.label_columns, column))
    return sheet


def labels_of(sheet: Sheet, column: int) -> list[str]:
    """A column's cells. An empty one repeats the one above, as a merged cell does."""
    labels = sheet.cells.texts(column)
    for row in range(1, len(labels)):
        labels[row] = labels[row] or labels[row - 1]
    return labels


def listed(labels: list[str]) -> str:
    distinct = [label[:40] for label in dict.fromkeys(labels)]
    return ", ".join(distinct[:_MOST_LISTED]) + ", ..." * (len(distinct) > _MOST_LISTED)


def _value(label: str) -> float | complex | str:
    number = value_of(label)
    return "".join(label.casefold().split()) if number is None or number != number else number
