"""The table that every reader produces, whatever the file's format."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Inexact, Int, Shaped

from wpcn_jax.io.formats.cells import LOGICAL, quantity_in
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.units import is_power

Column = Shaped[np.ndarray, " rows"]
Matrix = Inexact[np.ndarray, "rows columns"]

_IF_A_HEADER = "If the first row is a header, give `header=true`."


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table from any format. Only the columns that are asked for need to hold numbers.

    Attributes:
        columns: Each holds numbers or texts.
        options: What it was read with.
        lines: Each row's number in the file, from 1.
        where: A cell's name, from that number and its column.
        names: The header, if there is one. An index column's name is empty.
        units: The row of units under the header, if there is one.
        notes: What was assumed or skipped.
        remarks: The file's words outside the table and its headings, such as a title.
        shape: The stored shape, if it is an array.
        label_columns: The columns whose values picked its rows.
    """

    columns: Sequence[Column]
    options: Options
    lines: Int[np.ndarray, " rows"]
    where: Callable[[int, int], str] = lambda row, column: f"row {row}, column {column + 1}"
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    notes: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)
    shape: tuple[int, ...] = ()
    label_columns: tuple[int, ...] = ()

    @classmethod
    def of(cls, columns: Mapping[str, Column] | Matrix, options: Options, **facts: Any) -> Self:
        """Stored columns: by their names, or as the rows of a matrix."""
        if isinstance(columns, Mapping):
            return cls.of([*columns.values()], options, names=[*columns], **facts)  # type: ignore[arg-type]
        return cls([*columns], options, 1 + np.arange(len(columns[0])), **facts)

    @property
    def width(self) -> int:
        return len(self.columns)

    def only(self, rows: Any, **changes: Any) -> Self:
        """The rows at an index, a slice or a mask."""
        columns = [column[rows] for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows], **changes)

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def unit(self, column: int) -> str:
        """A column's cell in the row of units."""
        return self.units[column] if column < len(self.units) else ""

    def heading(self, column: int) -> str:
        return f"{self.name(column)} {self.unit(column)}".strip()

    def words(self, column: int) -> str:
        """Its heading in lower case, to search for what the column holds."""
        return self.heading(column).lower().replace("_", " ")

    def label(self, column: int) -> str:
        """A column's name if that is its own, or else its position from 1."""
        name = self.name(column)
        return name if name and self.names.count(name) == 1 else str(column + 1)

    def described(self, column: int) -> str:
        return f"column {column + 1}" + f" ({self.heading(column)!r})" * bool(self.heading(column))

    def place(self, row: int, column: int) -> str:
        """A cell's name, as the user's own program would give it."""
        return self.where(self.lines[row], column)

    def texts(self, column: int) -> list[str]:
        return [*map(as_text, self.columns[column])]

    def text(self, row: int, column: int) -> str:
        """The start of a cell."""
        return as_text(self.columns[column][row])[:40]

    def numbers(self, column: int) -> tuple[Column, str]:
        """A column's numbers, and the unit in its cells. See `quantity_in`."""
        if (cells := self.columns[column]).dtype.kind in "biufc" and cells.ndim == 1:
            return cells, LOGICAL * (cells.dtype.kind == "b")
        with contextlib.suppress(ValueError, AttributeError):
            return np.array([float(cell.replace(",", ".")) for cell in cells]), ""
        values, units = zip(*map(quantity_in, self.texts(column)), strict=True)
        if None in values:
            raise ValueError(self._fault(values.index(None), column))
        kinds = ["W" if is_power(unit) else unit.replace(LOGICAL, "") for unit in units]
        if len(distinct := [*dict.fromkeys(kinds)]) > 1:
            rows = map(kinds.index, distinct[:2])
            has = " and ".join(f"{self.place(i, column)} has {units[i] or 'no unit'}" for i in rows)
            raise ValueError(f"{has}. Give every cell its unit, or none. {_IF_A_HEADER}")
        return np.array(values), LOGICAL if LOGICAL in units else units[0]

    def _fault(self, row: int, column: int) -> str:
        place, cell = self.place(row, column), self.text(row, column)
        if cell.startswith("="):
            return f"{place}: {cell!r} has no value yet. Open the file in a spreadsheet, and save."
        if not cell:
            return f"{place}: the cell is empty, or the row is short. Fill it, or delete the row."
        remedy = "Correct or delete the row, or leave the column out with `columns`."
        return f"{place}: {cell!r} is not a number. {remedy}" + f" {_IF_A_HEADER}" * (row == 0)


def as_text(cell: object) -> str:
    text = cell.decode("latin1") if isinstance(cell, bytes) else str(cell)
    return text.removesuffix(".0") if isinstance(cell, float) else text.strip()


def sheet_of_array(array: np.ndarray, options: Options, reshaping: str) -> Sheet:
    """A stored array as a table. A vector is one column, and a record's fields are columns.

    `reshaping` is the remedy for too many axes.
    """
    if array.size == 0:
        raise ValueError(f"the array is empty, with shape {array.shape}. Save it again.")
    fields, shape = array.dtype.names or (), array.shape
    array = np.atleast_1d(array.squeeze() if array.ndim > 2 else array)
    if array.ndim + bool(fields) > 2:
        axes = len(shape) + bool(fields)
        raise ValueError(f"the array has {axes} axes, with shape {shape}. {reshaping}")
    columns = {name: array[name] for name in fields} or array.reshape(len(array), -1).T
    notes = [f"stored with shape {shape}"] * (len(shape) > 2)
    return Sheet.of(columns, options, notes=notes, shape=shape)
