"""From rows of cells to a table: which rows are a title, a header and data."""

import collections
import re
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from wpcn_jax.io.formats.cells import (
    CELL_UNIT,
    Uncalculated,
    has_unit,
    is_gap,
    is_measurement,
    is_number,
    is_unit,
    value_of,
)
from wpcn_jax.io.formats.options import Options, Unclear
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.formats.text_cells import FastReader, TextCells, fault_of, letters

Row = TypeVar("Row")

_SAMPLE_ROWS = 200
_QUALIFIER = re.compile(r"^(?:[a-z]+\.? |[<>~\u2248] ?)")
"""As in "about 0.1"."""
_NAME_AND_UNIT = re.compile(rf"(?:[^\W\d].*[ _(\[]|[(\[])?(?:{CELL_UNIT})[)\]]?")


class Grid(NamedTuple, Generic[Row]):
    """The rows that are neither blank nor comments.

    Attributes:
        lines: Each row's number, as an editor shows it.
        split: A row's cells. Rows are split on demand, since most go to `parse` whole.
        comment: The cells of the last comment above the data, which may be its header.
        spaced: Whether spaces separate the cells, so that a title falls apart into words.
        parse: A fast reader of (rows, columns, width) that returns None at any doubt.
    """

    rows: Sequence[Row]
    lines: Sequence[int]
    split: Callable[[Row], list[str]]
    comment: list[str] | None = None
    spaced: bool = False
    parse: FastReader | None = None


class _Body(NamedTuple):
    """What most rows look like."""

    width: int
    numeric: list[int]
    cells: list[str]

    @property
    def is_integer(self) -> bool:
        return all(map(_is_integer, self.cells))

    @property
    def is_like_gains(self) -> bool:
        """Whether it holds only what gains do: small numbers, or negative decibels."""
        return self._all(lambda value: abs(value) < 0.01 or value.real < 0)

    @property
    def is_small(self) -> bool:
        return self._all(lambda value: abs(value) < 0.01)

    def _all(self, holds: Callable[[complex], bool]) -> bool:
        values = [value_of(cell) for cell in self.cells]
        return bool(values) and all(value is not None and holds(value) for value in values)


def sample(rows: Sequence[Row]) -> Sequence[Row]:
    return rows[:: max(len(rows) // _SAMPLE_ROWS, 1)]


def sheet_of_grid(grid: Grid, options: Options) -> Sheet:
    body, header = _body(grid, options), options.header
    start = next((i for i in range(len(grid.rows)) if _is_data(grid, i, body)), 0)
    # Dashes can be a row of units as well as a row of gaps.
    start += 0 < start < len(grid.rows) - 1 and _are_units(grid.split(grid.rows[start]))
    above = [grid.split(row) for row in grid.rows[:start]]
    units = above.pop() if _ends_in_units(above, body) else []
    names = next((cells for cells in reversed(above) if _is_header(cells, body)), None)
    if names is None and above and not grid.spaced and _names_more_columns(above[-1], body):
        names = above[-1]
        body = body._replace(width=len(names))
    first = grid.split(grid.rows[start])
    # The first row of data could be the header if there is none, or if it has words for numbers.
    could_name = names is None or _words([first[j] for j in body.numeric if j < len(first)]) > 0
    if header is None and names is None:
        header = _is_numbered_header(first, body, grid.lines[start], options)
    if header and could_name:
        names, start, could_name = first + [""] * (body.width - len(first)), start + 1, False
    if start == len(grid.rows):
        raise ValueError("it has a header and no data. Save it again with its numbers.")
    notes = [f"line {line} is a title or header" for line in grid.lines[: min(start, 3)]]
    notes += [f"so are the {start - 3} lines after it"] if start > 3 else []
    if names is None and grid.comment and len(grid.comment) == body.width:
        names = grid.comment
    rows, lines = grid.rows[start:], grid.lines[start:]
    # A spreadsheet's table need not begin in its first column.
    margin = min(_leading_blanks(grid.split(row)) for row in sample(rows))
    margin = min(margin, _leading_blanks(names)) if names else margin
    if margin:
        notes.append(f"the table starts in column {letters(margin)}, which counts as column 1")
    parse, may_be_header = None if margin else grid.parse, lines[0] if could_name else None
    cells = TextCells(rows, lines, grid.split, parse, margin, body.width, may_be_header)
    names = names and names[margin:]
    return Sheet(cells, body.width - margin, options, names, units[margin:], notes)


def _body(grid: Grid, options: Options) -> _Body:
    rows = [cells for row in sample(grid.rows) if any(map(is_number, cells := grid.split(row)))]
    if not rows:
        for cell in grid.split(grid.rows[-1]):
            if isinstance(cell, Uncalculated):
                raise ValueError(fault_of(cell, options))
        raise ValueError("it holds no numbers. Give a table with one row for each epoch.")
    # Titles hold words, so rows with fewer of them have the say. A tie goes to the wider rows.
    fewest = min(map(_words, rows))
    plain = [cells for cells in rows if _words(cells) == fewest]
    rows = plain if 3 * len(plain) >= len(rows) else rows
    counts = collections.Counter(map(len, rows))
    width = max(counts, key=lambda size: (counts[size], size))
    # Where columns differ in length, the rows only ever narrow.
    widths = list(map(len, rows))
    if widths == sorted(widths, reverse=True) and counts[widths[0]] > 1:
        width = widths[0]
    full = [cells for cells in rows if len(cells) == width]
    numeric = [j for j in range(width) if 2 * sum(is_number(c[j]) for c in full) >= len(full)]
    return _Body(width, numeric, [c[j] for c in full[1:] for j in numeric if is_number(c[j])])


def _words(cells: list[str]) -> int:
    return sum(not is_number(cell) and not is_gap(cell) for cell in cells)


def _is_data(grid: Grid, index: int, body: _Body) -> bool:
    """Whether a row is data. A damaged one is, so that it is refused and not skipped."""
    cells = grid.split(grid.rows[index])
    expected = [cell for j, cell in enumerate(cells) if j in body.numeric or j >= body.width]
    words = [cell for cell in expected if _words([cell])]
    if not cells and index + 1 < len(grid.rows):  # A missing value, or a blank above the header.
        return _words(grid.split(grid.rows[index + 1])) == 0
    if not words:
        return any(expected) or (_words(cells) == 0 and not any(cells[1:]))
    above = grid.split(grid.rows[index - 1]) if index else []
    is_named = body.width == len(above) == 1 and not re.search(r" [^(\[]", above[0])
    if is_named and is_measurement(_QUALIFIER.sub("", " ".join(cells))):
        return True
    measured = sum(is_measurement(c) or (body.is_integer and is_number(c)) for c in expected)
    # Beside a number, a word is a mistyped one if it has no letter, or stands under the header.
    is_mixed = len(cells) == body.width and any(map(is_number, expected)) and not body.is_small
    if is_mixed and not any(c.isalpha() or c == "%" for c in "".join(words)):
        return True
    if grid.spaced or len(cells) != body.width:
        return 2 * measured > len(expected) - (len(cells) == body.width and len(cells) > 1)
    if _NAME_AND_UNIT.fullmatch(cells[0]) and not body.is_small:
        return False  # Such as Pin (dBm),900,2400.
    return measured > 0 or (is_mixed and len(above) == body.width == _words(above))


def _are_units(cells: list[str]) -> bool:
    return any(cells) and all(map(is_unit, filter(None, cells)))


def _ends_in_units(rows: list[list[str]], body: _Body) -> bool:
    """Whether the last row above the data holds units: under names, or else in brackets."""
    under_names = len(rows) > 1 and len(rows[-2]) == body.width
    return bool(rows) and _are_units(rows[-1]) and (under_names or _are_bracketed(rows[-1]))


def _is_header(cells: list[str], body: _Body) -> bool:
    return len(cells) == body.width and not _are_bracketed(cells)


def _are_bracketed(cells: list[str]) -> bool:
    return all(cell[:1] in "[(" for cell in cells)


def _names_more_columns(cells: list[str], body: _Body) -> bool:
    """Whether a header names last columns that are empty. They must be refused, not dropped."""
    phrases = sum(bool(re.match(r"[^(\[]* [^(\[]", cell)) for cell in cells)
    all_spaced = all(" " in cell for cell in cells)
    return len(cells) > body.width and (phrases == 0 or all_spaced)


def _is_numbered_header(cells: list[str], body: _Body, line: int, options: Options) -> bool:
    """Whether a first row such as pandas' `,0,1,2`, or `10dB,20dB`, names the columns."""
    labelled = not is_number(cells[0]) if cells else False
    labels = [cell for cell in cells if is_number(cell)]
    if not labels or len(cells) != body.width:
        return False
    if all(map(has_unit, labels)):
        return body.is_small
    origin = next((n for n in (0, 1) if labels == [str(n + j) for j in range(len(labels))]), None)
    if origin is None:
        return False
    if labelled and (0 in body.numeric or not cells[0] or not body.is_integer):
        return True
    if origin == 1 and (body.is_integer or len(labels) == 1):
        return False
    # Two columns may be a curve, whose first point may well be (0, 1).
    inputs = [(value_of(cell) or 0).real for cell in body.cells[::2]]
    is_out_of_order = len(inputs) > 1 and inputs[0] < 0 and inputs == sorted(inputs)
    has_integers = any(map(_is_integer, body.cells))
    unlike_data = origin == 0 and (len(labels) > 2 or is_out_of_order or not has_integers)
    if len(labels) > 1 and not body.is_integer and (unlike_data or body.is_like_gains):
        return True
    raise Unclear(
        f"line {line} ({' '.join(cells[:4])}) may be column numbers, as pandas writes them, or "
        f"data. Say which with {options.flag('header', True)} or {options.flag('header', False)}.",
        "header",
    )


def _is_integer(cell: str) -> bool:
    return cell.lstrip("+-").isdigit()


def _leading_blanks(cells: list[str]) -> int:
    return next((j for j, cell in enumerate(cells) if cell), len(cells))
