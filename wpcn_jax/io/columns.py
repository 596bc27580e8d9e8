"""Which columns and rows of a table are read."""

import collections
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wpcn_jax.io.files import printable
from wpcn_jax.io.formats.cells import quantity_in
from wpcn_jax.io.formats.options import Rows
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.headings import name_and_unit

_SPELLINGS: list[Any] = [str, str.casefold, lambda name: name_and_unit(name)[0].casefold()]
"""Ever looser ways to compare two names."""
_MOST_LISTED = 12
# A comma starts another condition only before a name, since it may be a decimal mark.
_CONDITION = re.compile(r"([^=]+)=([^=]*?)(?:[,;](?=[^\d=][^=]*=|\d+=)|$)")


def picked(sheet: Sheet) -> list[int]:
    """The columns that the sheet's options name, if any."""
    if (whole := sheet.options.columns) is None:
        return []
    given = [str(whole)] if whole in sheet.names else sheet.options.column_list  # It has a comma.
    chosen = [index for column in given for index in matches(sheet, column, "columns")]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"`columns` is {given}. Name each column once.")
    return noted(sheet, chosen)


def data_columns(sheet: Sheet, apart_from: Sequence[int] = ()) -> list[int]:
    """Every column but those that picked the rows, and an unnamed index as pandas and R write."""
    index = [*itertools.takewhile(re.compile(r"|Unnamed: [\d.]+").fullmatch, sheet.names[:-1])]
    sheet.notes.extend(["skipped the unnamed index column"] * bool(index))
    if columns := sorted({*range(len(index), sheet.width)} - {*sheet.label_columns, *apart_from}):
        return columns
    raise ValueError("it has no column of data beside its times or labels. Check `rows`.")


def in_order_of_nodes(labels: Mapping[int, str], nodes: Sequence[str] | None) -> list[int]:
    """The columns whose labels are the nodes' names, in any case. If they are not, all columns."""
    found, nodes = [printable(label) for label in labels.values()], nodes or ()
    for key in _SPELLINGS if nodes else ():
        counts, wanted = collections.Counter(map(key, found)), [*map(key, nodes)]
        if len(set(wanted)) == len(wanted) and all(counts[name] == 1 for name in wanted):
            by_name = dict(zip(map(key, found), labels, strict=True))
            return [by_name[name] for name in wanted]
    # Names that match in part, and in other places, would swap nodes.
    places = {name.casefold(): place for place, name in enumerate(nodes) if not name.isdigit()}
    moved = any(places.get(name.casefold(), place) != place for place, name in enumerate(found))
    if moved and len(places) == len(nodes):
        fault = f"it names the nodes {found[:30]}, and the gains {list(nodes[:30])}"
        raise ValueError(f"{fault}. Use the same names, or give its columns in order: `columns`.")
    return [*labels]


def matches(sheet: Sheet, column: str, option: str) -> Sequence[int]:
    """The columns that a name, with or without its unit, a position or a range stands for."""
    span = re.fullmatch(r"(\d+)(?:-(\d+))?", column)
    for key in _SPELLINGS[: 2 if span else None]:
        wanted = column if key is str else column.casefold()
        if len(found := [j for j, name in enumerate(sheet.names) if key(name) == wanted]) > 1:
            raise ValueError(f"several columns are called {column!r}. Give `{option}` positions.")
        if found:
            return found
    if span and 1 <= (first := int(span[1])) <= (last := int(span[2] or span[1])) <= sheet.width:
        return range(first - 1, last)
    known = f"positions from 1 to {sheet.width}" + f", or {sheet.names[:30]}" * bool(sheet.names)
    raise ValueError(f"it has no column {column!r}. Give `{option}` {known}.")


def noted(sheet: Sheet, columns: list[int]) -> list[int]:
    """These columns, with a note that they are read, and in this order."""
    labels = (label if label.isdigit() else repr(label) for label in map(sheet.label, columns))
    sheet.notes.append(f"read only columns {', '.join(labels)}")
    return columns


def conditions_in(rows: Rows) -> dict[str, str]:
    """Each column with its value, from a mapping or from `Freq=900,Load=1000`."""
    pairs = [*rows.items()] if isinstance(rows, Mapping) else []
    if isinstance(rows, str) and not _CONDITION.sub("", rows):
        pairs = _CONDITION.findall(rows)
    single = [pair for pair in pairs if not isinstance(pair[1], list | tuple | Mapping)]
    conditions = {str(column).strip(): str(value).strip() for column, value in single}
    if len(conditions) < len(pairs) or not (pairs or rows == {}):
        raise ValueError(f"rows {rows!r} are not understood. Give COLUMN=VALUE, once a column.")
    return conditions


def with_picked_rows(sheet: Sheet) -> Sheet:
    """The rows that its options ask for. The columns that pick them are no data."""
    for name, wanted in conditions_in(sheet.options.rows or {}).items():
        labels = labels_of(sheet, column := matches(sheet, name, "rows")[0])
        value, target = {label: _value(label) for label in dict.fromkeys(labels)}, _value(wanted)
        # 900 also picks "900 MHz", unless there is a "900 kHz" too.
        loosely = [label for label in value if _value(re.sub(r"[^\d.,]+$", "", label)) == target]
        found = [label for label in value if value[label] == target] or loosely
        if len({value[label] for label in found}) != 1:
            remedy = f"Give `rows` one of {listed(labels)}."
            raise ValueError(f"column {sheet.label(column)!r} has no value {wanted!r}. {remedy}")
        kept = [row for row, label in enumerate(labels) if label in found]
        sheet.notes.append(f"{len(kept)} of {len(labels)} rows, where {name} is {found[0]}")
        sheet = sheet.only(kept, label_columns=(*sheet.label_columns, column))
    return sheet


def labels_of(sheet: Sheet, column: int) -> list[str]:
    """A column's cells. An empty one repeats the one above, as a merged cell does."""
    return [*itertools.accumulate(sheet.texts(column), lambda above, own: own or str(above))]


def listed(labels: Sequence[str] | np.ndarray) -> str:
    distinct = [label[:40] for label in dict.fromkeys(labels)]
    return ", ".join(distinct[:_MOST_LISTED]) + ", ..." * (len(distinct) > _MOST_LISTED)


def _value(label: str) -> complex | str:
    number, unit = quantity_in(label)
    return label.casefold().replace(" ", "") if unit or not label[-1:].isdigit() else number or 0
