"""The body of a text table or a workbook, read cell by cell where the fast reader gives up."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from wpcn_jax.io.formats.cells import LOGICAL, Uncalculated, quantity_in, value_of
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Matrix
from wpcn_jax.io.units import is_power

FastReader = Callable[[Sequence[Any], Sequence[int], int], Matrix | None]


class TextCells(NamedTuple):
    """The rows of data, with the fields of `Grid`.

    Attributes:
        margin: The empty columns left of the table. Columns count from the one after them.
        width: The columns, with the margin.
        may_be_header: The line of the first row, if that could be the header.
    """

    rows: Sequence[Any]
    lines: Sequence[int]
    split: Callable[[Any], list[str]]
    parse: FastReader | None
    margin: int
    width: int
    may_be_header: int | None

    def numbers(self, columns: Sequence[int], options: Options) -> tuple[Matrix, list[str]]:
        fast = self.parse(self.rows, columns, self.width) if self.parse else None
        if fast is not None:
            return fast, [""] * len(columns)
        values: list[float | complex] = []
        units: list[dict[str, int]] = [{} for _ in columns]
        marks: dict[str, str] = {}
        for row, cells in enumerate(map(self.split, self.rows)):
            self._refuse_stray_cell(row, cells)
            for column, seen in zip(columns, units, strict=True):
                cell = self._cell(cells, column)
                value, unit = value_of(cell), ""
                if value is None:
                    value, unit = self._quantity(row, column, cell, options)
                seen.setdefault(unit, row)
                mark = "," if "," in cell else "." if "." in cell else None
                if mark and mark not in marks:
                    marks[mark] = self.place(row, column)
                values.append(value)
        if len(marks) > 1:
            raise ValueError(
                f"{marks[',']} has a comma in its number, and {marks['.']} a point. "
                "Use one decimal mark, and no thousands separator."
            )
        shared = [self._one_unit(*pair, options) for pair in zip(columns, units, strict=True)]
        return np.array(values).reshape(-1, len(columns)), shared

    def texts(self, column: int) -> list[str]:
        return [self._cell(self.split(row), column) for row in self.rows]

    def place(self, row: int, column: int) -> str:
        letter = f" ({letters(self.margin + column)})" if self.margin else ""
        where = f"column {column + 1}" if column >= 0 else "left of the table"
        return f"line {self.lines[row]}, {where}{letter}"

    def only(self, rows: Sequence[int]) -> Self:
        return self._replace(rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def _cell(self, cells: list[str], column: int) -> str:
        return cells[self.margin + column] if self.margin + column < len(cells) else ""

    def _refuse_stray_cell(self, row: int, cells: list[str]) -> None:
        if len(cells) > self.width or any(cells[: self.margin]):
            where = self.place(row, (self.width if len(cells) > self.width else 0) - self.margin)
            raise ValueError(f"{where}: most rows have no cell here. Remove it, or fill them.")

    def _quantity(self, row: int, column: int, cell: str, options: Options) -> tuple[float, str]:
        try:
            if found := quantity_in(cell):
                return found
            fault = fault_of(cell, options) + self._if_header(row, options)
        except ValueError as error:
            fault = str(error)
        raise ValueError(f"{self.place(row, column)}: {fault}")

    def _one_unit(self, column: int, seen: dict[str, int], options: Options) -> str:
        """The first of a column's units, each with its first row. Powers may differ in theirs."""
        if LOGICAL in seen:
            seen.pop("", None)
        (unit, row), *others = seen.items()
        for other, other_row in others:
            if not (is_power(unit) and is_power(other)):
                raise ValueError(
                    f"{self.place(row, column)} has {unit or 'no unit'}, and "
                    f"{self.place(other_row, column)} has {other or 'no unit'}. Give every cell "
                    f"of the column its unit, or none.{self._if_header(row, options)}"
                )
        return unit

    def _if_header(self, row: int, options: Options) -> str:
        hint = f" If line {self.lines[row]} is a header, give {options.flag('header', True)}."
        return hint * (self.lines[row] == self.may_be_header)


def letters(column: int) -> str:
    """A spreadsheet's name for a column that counts from 0."""
    return ("" if column < 26 else letters(column // 26 - 1)) + chr(ord("A") + column % 26)


def fault_of(cell: str, options: Options) -> str:
    """Why a cell gives no number, and the remedy."""
    if isinstance(cell, Uncalculated):
        return (
            f"{cell[:40]!r} is a formula that was never calculated. "
            "Open the file in a spreadsheet, recalculate it, and save it."
        )
    if not cell:
        return "the cell is empty, or the row is short. Fill it, or delete the row."
    return (
        f"{cell[:40]!r} is not a number. Correct or delete the row, "
        f"or leave the column out with {options.flag('columns')}."
    )
