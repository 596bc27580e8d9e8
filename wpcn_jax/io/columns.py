"""Which columns and rows of a table are read, and the units that their headings state."""

import collections
import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from wpcn_jax.io.files import printable
from wpcn_jax.io.formats.cells import CELL_UNIT, is_unit, value_of
from wpcn_jax.io.formats.sheet import Matrix, Sheet

UNCLEAR = "?"
"""Stands for a heading with several units, or with a power for each area."""

# The unit of "Efficiency at -10 dBm" is not dBm.
_LEVEL = re.compile(rf"(?<![\w.])[-+]?\d+(?:[.,]\d+)?\s?(?:{CELL_UNIT})(?![A-Za-z])")
_UNITS = re.compile(
    r"(?P<per_cent>%|(?i:per ?cent|pct))|(?P<fraction>(?i:fraction))"
    r"|(?P<decibels>(?i:db[mw])(?![a-z])|(?:dB|(?<![A-Za-z])(?i:db))(?![A-Za-z]))"
    r"|(?<![A-Za-z])(?P<watts>(?i:[kmunp\u00b5\u03bc]?w))(?i:atts?)?(?![A-Za-z]|/[ o])"
)
_PER_AREA = re.compile(r"(?i:w|dbm)\s*(?:/\s*c?m(?![wW])|c?m\^?[-\u207b])")
_BRACKETED = re.compile(r"[(\[](.*?)[)\]]")


def unit_in(heading: str, expects_power: bool = False) -> str:
    """A power's unit, "dB", "%", "fraction", `UNCLEAR`, or else nothing.

    Brackets come first. Outside them, W or NW may be a node's name, unless a power is expected.
    """
    text = _LEVEL.sub("", heading).replace("_", " ")
    found = [*_UNITS.finditer(" ".join(_BRACKETED.findall(text)))] or [
        match
        for match in _UNITS.finditer(text)
        if expects_power or (match["watts"] or "m")[0] in "mu\u00b5\u03bc"
    ]
    if not found:
        return ""
    units = [_spelt(match) for match in found]
    is_alone = len(units) == 1 or set(units) == {"%"}
    return units[0] if is_alone and not _PER_AREA.search(text) else UNCLEAR


def name_and_unit(heading: str) -> tuple[str, str]:
    """The two parts of `Power (mW)` or `power_mW`. Anything in last brackets counts as a unit."""
    if match := re.fullmatch(r"(.*?)\s*[(\[\uff08](.*)[)\]\uff09]", heading.strip()):
        return match[1], match[2].strip()
    match = re.fullmatch(r"(.+?)(?:[\s_/,]+(?:in[\s_])?|(?=%))([^\s_/,]+)", heading.strip())
    return (match[1], match[2]) if match and is_unit(match[2]) else (heading.strip(), "")


def _spelt(match: re.Match[str]) -> str:
    if match["decibels"]:
        return "dB" + {"m": "m", "w": "W", "": ""}[match[0][2:].lower()]
    return match["watts"] or ("%" if match["per_cent"] else "fraction")


_COUNTING_NAME = re.compile(
    r"count(er)?|date(time)?|epoch|frame|i|id|idx|index|n|no|row|sample|seq(uence)?|slot|step"
    r"|t|time(stamp)?|ts"
)
_OTHER_QUANTITY = re.compile(r"dist(ance)?|freq(uency)?|range")
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    lambda name: name_and_unit(name)[0].casefold(),
)
"""Ever looser ways to compare two names."""


def picked(sheet: Sheet) -> list[int]:
    """The columns that the sheet's options name, if any."""
    given, flag = sheet.options.column_list, sheet.options.flag("columns")
    if sheet.options.columns is None:
        return []
    if str(sheet.options.columns) in (sheet.names or ()):  # One name, with a comma in it.
        given = [str(sheet.options.columns)]
    chosen = [index for column in given for index in matches(sheet, column, flag)]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{flag} is {given}. Name each column once.")
    note_columns(sheet, chosen)
    return chosen


def data_columns(sheet: Sheet) -> list[int]:
    """Every column but those that picked the rows, and an unnamed index as pandas and R write."""
    names = sheet.names or []
    count = 0
    while count < len(names) - 1 and re.fullmatch(r"|Unnamed: [\d.]+", names[count]):
        count += 1
    if count:
        sheet.notes.append("skipped the unnamed index column")
    if columns := [j for j in range(count, sheet.width) if j not in sheet.label_columns]:
        return columns
    raise ValueError(f"{sheet.options.flag('rows')} leaves it no column of data. Drop that.")


def in_order_of_nodes(
    sheet: Sheet, labels: Mapping[int, str], nodes: Sequence[str] | None
) -> list[int]:
    """The columns whose labels are the nodes' names, in any case. If they are not, all columns."""
    columns, found = list(labels), [printable(label) for label in labels.values()]
    if not nodes:
        return columns
    for key in _SPELLINGS:
        have, wanted = [*map(key, found)], [*map(key, nodes)]
        counts, by_name = collections.Counter(have), dict(zip(have, columns, strict=True))
        if len(set(wanted)) == len(wanted) and all(counts[name] == 1 for name in wanted):
            if (order := [by_name[name] for name in wanted]) != columns:
                note_columns(sheet, order)
            return order
    # Names that match in part, and in other places, would swap nodes.
    places = {name.casefold(): place for place, name in enumerate(nodes) if not name.isdigit()}
    moved = any(places.get(name.casefold(), place) != place for place, name in enumerate(found))
    if moved and len(places) == len(nodes):
        raise ValueError(
            f"it names the nodes {found[:30]}, and the gains {list(nodes[:30])}. Use the same "
            f"names, or give its columns in order with {sheet.options.flag('columns')}."
        )
    return columns


def refuse_other_quantities(sheet: Sheet, columns: list[int], values: Matrix) -> None:
    """Refuse a counter, a time stamp or a distance, which would pass for the strongest node."""
    if np.iscomplexobj(values):
        values = np.abs(values)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    flag = sheet.options.flag("columns")
    regular = [_counts(column) for column in values.T]
    for position, column in enumerate(columns):
        name = sheet.names[column] if sheet.names else ""
        words = re.findall(r"[a-z]+", re.sub(r"[(\[].*", "", name.lower()))
        if words and _OTHER_QUANTITY.fullmatch(words[0]) and not re.search(r"\d", name):
            raise ValueError(
                f"column {column + 1} ({name!r}) is no gain. Pick the others with {flag}."
            )
        rising = len(values) > 2 and bool((np.diff(values[:, position]) >= 0).all())
        by_name = any(map(_COUNTING_NAME.fullmatch, words)) and (
            (rising and values[-1, position] >= 1)
            or (len(words) == 1 and len(words[0]) > 1 and not re.search(r"\d", name))
            or _COUNTING_NAME.fullmatch(name.lower())
        )
        if by_name or (regular[position] and not all(regular)):
            raise ValueError(
                f"column {column + 1}{f' ({name!r})' if name else ''} looks like a counter or a "
                f"time stamp. Pick the nodes' columns with {flag}, by name or position."
            )


def _counts(values: np.ndarray) -> bool:
    steps = np.diff(values)
    if len(values) < 3 or not (steps > 0).all():
        return False
    even = np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    return bool(
        (even and (steps[0] == 1 or (len(values) > 4 and steps[0] >= 1e-3))) or values[0] > 1e8
    )


def matches(sheet: Sheet, column: str, flag: str) -> Sequence[int]:
    """The columns that a name, with or without its unit, a position or a range stands for."""
    names = sheet.names or []
    span = re.fullmatch(r"(\d+)(?:-(\d+))?", column)
    for key in _SPELLINGS[: 2 if span else None]:
        wanted = column if key is str else column.casefold()
        found = [index for index, name in enumerate(names) if key(name) == wanted]
        if len(found) > 1:
            raise ValueError(f"several columns are called {column!r}. Give {flag} positions.")
        if found:
            return found
    if span and 1 <= (first := int(span[1])) <= (last := int(span[2] or span[1])) <= sheet.width:
        return range(first - 1, last)
    known = f", or names from {names[:30]}" if names else ""
    raise ValueError(
        f"it has no column {column!r}. Give {flag} positions from 1 to {sheet.width}{known}."
    )


def note_columns(sheet: Sheet, columns: list[int]) -> None:
    """Tell the user that these columns are read, in this order."""
    labels = (label if label.isdigit() else repr(label) for label in map(sheet.label, columns))
    sheet.notes.append(f"read only columns {', '.join(labels)}")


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
