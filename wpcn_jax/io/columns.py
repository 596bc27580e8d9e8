"""Which columns of a table are nodes."""

import re
from collections.abc import Sequence

import numpy as np

from wpcn_jax.io.formats import Matrix, Sheet

_COUNTING_NAME = re.compile(
    r"count(er)?|date(time)?|epoch|frame|i|id|idx|index|n|no|row|sample|seq(uence)?|slot|step"
    r"|t|time(stamp)?|ts"
)
_OTHER_QUANTITY = re.compile(r"dist(ance)?|freq(uency)?|range")


def picked(sheet: Sheet, columns: Sequence[str | int]) -> list[int]:
    """Columns by name, by position from 1, or by a range such as `2-4`. A name comes first."""
    chosen = [index for column in columns for index in _matches(sheet, str(column).strip())]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"--columns is {list(columns)}. Name each column once.")
    return chosen


def without_index(sheet: Sheet) -> list[int]:
    """Every column, except an index as pandas and R write it: first, and without a name."""
    names = sheet.names or []
    count = 0
    while count < len(names) - 1 and re.fullmatch(r"|Unnamed: [\d.]+", names[count]):
        count += 1
    if count:
        sheet.notes.append("skipped the unnamed index column")
    return list(range(count, sheet.width))


def refuse_other_quantities(sheet: Sheet, columns: list[int], values: Matrix) -> None:
    """A counter, a time stamp or a distance would pass for the strongest node of all."""
    if np.iscomplexobj(values):
        values = np.abs(values)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    regular = [_counts(column) for column in values.T]
    for position, column in enumerate(columns):
        name = sheet.names[column] if sheet.names else ""
        words = re.findall(r"[a-z]+", re.sub(r"[(\[].*", "", name.lower()))
        if words and _OTHER_QUANTITY.fullmatch(words[0]) and not re.search(r"\d", name):
            raise ValueError(
                f"column {column + 1} ({name!r}) is no gain. Pick the others with --columns."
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
                "time stamp. Pick the nodes' columns with --columns, by name or position."
            )


def _counts(values: np.ndarray) -> bool:
    steps = np.diff(values)
    if len(values) < 3 or not (steps > 0).all():
        return False
    even = np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    return bool(
        (even and (steps[0] == 1 or (len(values) > 4 and steps[0] >= 1e-3))) or values[0] > 1e8
    )


def _matches(sheet: Sheet, column: str) -> Sequence[int]:
    names = sheet.names or []
    for key in (str, str.casefold):
        found = [index for index, name in enumerate(names) if key(name) == key(column)]
        if len(found) > 1:
            raise ValueError(f"several columns are called {column!r}. Give --columns positions.")
        if found:
            return found
    if span := re.fullmatch(r"(\d+)(?:-(\d+))?", column):
        first, last = int(span[1]), int(span[2] or span[1])
        if 1 <= first <= last <= sheet.width:
            return range(first - 1, last)
    known = f", or names from {names[:30]}" if names else ""
    raise ValueError(
        f"it has no column {column!r}. Give --columns positions from 1 to {sheet.width}{known}."
    )
