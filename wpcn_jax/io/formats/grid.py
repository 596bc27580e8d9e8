"""From rows of cells to a table: which rows are a title, a header and data."""

import collections
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from wpcn_jax.io.formats.cells import (
    Uncalculated,
    is_gap,
    is_measurement,
    is_number,
    is_unit,
    value_of,
)
from wpcn_jax.io.formats.sheet import Matrix, Sheet

Row = TypeVar("Row")

_SAMPLE_ROWS = 200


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
    parse: Callable[[Sequence[Row], Sequence[int], int], Matrix | None] | None = None


class _Body(NamedTuple):
    """What most rows look like."""

    width: int
    numeric: list[int]
    cells: list[str]

    @property
    def is_integer(self) -> bool:
        return all(cell.lstrip("+-").isdigit() for cell in self.cells)


def sample(rows: Sequence[Row]) -> Sequence[Row]:
    return rows[:: max(len(rows) // _SAMPLE_ROWS, 1)]


def sheet_of_grid(grid: Grid, header: bool | None) -> Sheet:
    body = _body(grid)
    start = next((i for i, row in enumerate(grid.rows) if _is_data(grid, row, body)), 0)
    # Dashes can be a row of units as well as a row of gaps.
    start += 0 < start < len(grid.rows) - 1 and _are_units(grid.split(grid.rows[start]))
    above = [grid.split(row) for row in grid.rows[:start]]
    has_units = len(above) > 1 and _are_units(above[-1]) and len(above[-2]) == body.width
    units = above.pop() if has_units else []
    names = _header_among(above, body)
    if names is None and above and not grid.spaced and _names_more_columns(above[-1], body):
        names = above[-1]
        body = body._replace(width=len(names))
    if names is None and header is not False:
        first = grid.split(grid.rows[start])
        if header or _is_numbered_header(first, body, grid.lines[start]):
            names, start = first + [""] * (body.width - len(first)), start + 1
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

    def place(row: int, column: int) -> str:
        """Columns count from the table's first, as they do when they are picked."""
        letter = f" ({_letters(margin + column)})" if margin else ""
        where = f"column {column + 1}" if column >= 0 else "left of the table"
        return f"line {lines[row]}, {where}{letter}"

    if margin:
        notes.append(f"the table starts in column {_letters(margin)}, which counts as column 1")

    def numbers(columns: Sequence[int]) -> Matrix:
        fast = grid.parse(rows, columns, body.width) if grid.parse and not margin else None
        if fast is not None:
            return fast
        return _cell_by_cell(map(grid.split, rows), columns, margin, body.width, place)

    return Sheet(
        body.width - margin, numbers, place, names and names[margin:], notes, units[margin:]
    )


def _body(grid: Grid) -> _Body:
    rows = [cells for row in sample(grid.rows) if any(map(is_number, cells := grid.split(row)))]
    if not rows:
        for cell in grid.split(grid.rows[-1]):
            if isinstance(cell, Uncalculated):
                raise ValueError(_fault(cell))
        raise ValueError("it holds no numbers. Give a table with one row for each epoch.")
    # Titles hold words, so rows with fewer of them have the say. A tie goes to the wider rows.
    fewest = min(map(_words, rows))
    plain = [cells for cells in rows if _words(cells) == fewest]
    rows = plain if 3 * len(plain) >= len(rows) else rows
    counts = collections.Counter(map(len, rows))
    width = max(counts, key=lambda size: (counts[size], size))
    full = [cells for cells in rows if len(cells) == width]
    numeric = [j for j in range(width) if 2 * sum(is_number(c[j]) for c in full) >= len(full)]
    return _Body(width, numeric, [c[j] for c in full[1:] for j in numeric if is_number(c[j])])


def _words(cells: list[str]) -> int:
    return sum(not is_number(cell) and not is_gap(cell) for cell in cells)


def _is_data(grid: Grid, row: object, body: _Body) -> bool:
    """A damaged first row must count as data, and be refused, not skipped as a title."""
    cells = grid.split(row)
    expected = [cell for j, cell in enumerate(cells) if j in body.numeric or j >= body.width]
    words = _words(expected)
    if words == 0:
        return any(expected) or (_words(cells) == 0 and not any(cells[1:]))
    measured = sum(is_measurement(c) or (body.is_integer and is_number(c)) for c in expected)
    if grid.spaced or len(cells) != body.width:
        return 2 * measured > len(expected) - (len(cells) == body.width and len(cells) > 1)
    return measured > 0


def _are_units(cells: list[str]) -> bool:
    return any(cells) and all(map(is_unit, filter(None, cells)))


def _letters(column: int) -> str:
    """A spreadsheet's name for a column that counts from 0."""
    return ("" if column < 26 else _letters(column // 26 - 1)) + chr(ord("A") + column % 26)


def _header_among(rows: list[list[str]], body: _Body) -> list[str] | None:
    for cells in reversed(rows):
        if all(cell[:1] in "[(" for cell in cells):  # Units, even with no names above them.
            continue
        if len(cells) == body.width:
            return cells
    return None


def _names_more_columns(cells: list[str], body: _Body) -> bool:
    """Whether a header names last columns that are empty. They must be refused, not dropped."""
    return len(cells) > body.width and sum(" " in cell for cell in cells) in (0, len(cells))


def _is_numbered_header(cells: list[str], body: _Body, line: int) -> bool:
    """Whether a first row such as pandas' `,0,1,2` names the columns."""
    labelled = not is_number(cells[0]) if cells else False
    labels = [cell for cell in cells if is_number(cell)]
    origin = next((n for n in (0, 1) if labels == [str(n + j) for j in range(len(labels))]), None)
    if origin is None or not labels or len(cells) != body.width:
        return False
    if labelled and (0 in body.numeric or not cells[0] or not body.is_integer):
        return True
    if origin == 1 and (body.is_integer or len(labels) == 1):
        return False
    tiny = all(abs(value_of(cell) or 0) < 0.01 or cell[0] == "-" for cell in body.cells)
    if len(labels) > 1 and not body.is_integer and (origin == 0 or tiny):
        return True
    raise ValueError(
        f"line {line} ({' '.join(cells[:4])}) may be column numbers, as pandas writes them, "
        "or data. Say which with --header or --no-header."
    )


def _leading_blanks(cells: list[str]) -> int:
    return next((j for j, cell in enumerate(cells) if cell), len(cells))


def _cell_by_cell(
    rows: "map[list[str]]",
    columns: Sequence[int],
    margin: int,
    width: int,
    place: Callable[[int, int], str],
) -> Matrix:
    values: list[float | complex] = []
    marks: dict[str, str] = {}
    for index, cells in enumerate(rows):
        if len(cells) > width or any(cells[:margin]):
            where = place(index, (width if len(cells) > width else 0) - margin)
            raise ValueError(f"{where}: most rows have no cell here. Remove it, or fill them.")
        for column in columns:
            cell = cells[margin + column] if margin + column < len(cells) else ""
            value = value_of(cell)
            if value is None:
                raise ValueError(f"{place(index, column)}: {_fault(cell)}")
            mark = "," if "," in cell else "." if "." in cell else None
            if mark and mark not in marks:
                marks[mark] = place(index, column)
            values.append(value)
    if len(marks) > 1:
        raise ValueError(
            f"{marks[',']} has a comma in its number, and {marks['.']} a point. "
            "Use one decimal mark, and no thousands separator."
        )
    return np.array(values).reshape(-1, len(columns))


def _fault(cell: str) -> str:
    if isinstance(cell, Uncalculated):
        return (
            f"{cell[:40]!r} is a formula that was never calculated. "
            "Open the file in a spreadsheet, recalculate it, and save it."
        )
    if not cell:
        return "the cell is empty, or the row is short. Fill it, or delete the row."
    return (
        f"{cell[:40]!r} is not a number. Correct or delete the row, "
        "or leave the column out with --columns."
    )
