"""Which columns of a table are read, and in which order."""

import collections
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from wpcn_jax.io.files import printable
from wpcn_jax.io.formats import Matrix, Sheet
from wpcn_jax.io.headings import name_and_unit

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
