"""The table that every reader produces, whatever the file's format."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Inexact

from wpcn_jax.io.formats.cells import LOGICAL
from wpcn_jax.io.formats.options import Options

Matrix = Inexact[np.ndarray, "rows columns"]


class Cells(Protocol):
    """The body of a table. Only the columns that are asked for need to hold numbers."""

    def numbers(self, columns: Sequence[int], options: Options) -> tuple[Matrix, list[str]]:
        """These columns as float64 or complex128, and the unit that each one's cells carry.

        Such cells are converted: a power to watts, and per cent to a fraction.
        """

    def texts(self, column: int) -> list[str]: ...

    def place(self, row: int, column: int) -> str:
        """A cell's name, as the user's own program would give it."""

    def only(self, rows: Sequence[int]) -> Self: ...


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table from any format: its cells, its headings, and the options that read it.

    Attributes:
        width: The number of columns.
        options: What it was read with.
        names: The header, if there is one. An index column's name is empty.
        units: The row of units under the header, if there is one.
        notes: What was assumed or skipped.
        shape: The stored shape, if it is an array.
        label_columns: The columns whose values picked its rows.
    """

    cells: Cells
    width: int
    options: Options
    names: list[str] | None = None
    units: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    shape: tuple[int, ...] = ()
    label_columns: tuple[int, ...] = ()

    def only(self, rows: Sequence[int]) -> Self:
        return dataclasses.replace(self, cells=self.cells.only(rows))

    def heading(self, column: int) -> tuple[str, str]:
        """A column's name, and its cell in the row of units. Either may be empty."""
        name, unit = (
            row[column] if column < len(row) else "" for row in (self.names or [], self.units)
        )
        return name, unit

    def words(self, column: int) -> str:
        """Its whole heading in lower case, to search for what the column holds."""
        return " ".join(self.heading(column)).lower().replace("_", " ")

    def label(self, column: int) -> str:
        """A column's name if that is its own, or else its position from 1."""
        name = self.names[column] if self.names else ""
        return name if name and (self.names or []).count(name) == 1 else str(column + 1)


class ArrayCells(NamedTuple):
    """Stored columns, of which `rows` are kept. `where` names a stored row and column."""

    column: Callable[[int], np.ndarray]
    rows: Sequence[int]
    where: Callable[[int, int], str] = lambda row, column: f"row {row + 1}, column {column + 1}"

    def numbers(self, columns: Sequence[int], options: Options) -> tuple[Matrix, list[str]]:
        picked = list(map(self._kept, columns))
        for column, values in zip(columns, picked, strict=True):
            if values.dtype.kind not in "biufc" or values.size != len(self.rows):
                raise ValueError(
                    f"column {column + 1} holds {values.dtype}, not one number a row. "
                    f"Save numbers, or pick other columns with {options.flag('columns')}."
                )
        # Widened before any arithmetic, so that integers cannot wrap round.
        wide = complex if any(values.dtype.kind == "c" for values in picked) else float
        matrix = np.stack([v.ravel() for v in picked], axis=1, dtype=wide, casting="unsafe")
        return matrix, [LOGICAL * (values.dtype.kind == "b") for values in picked]

    def texts(self, column: int) -> list[str]:
        values = self._kept(column)
        return [v.decode("latin1") if isinstance(v, bytes) else str(v) for v in values]

    def place(self, row: int, column: int) -> str:
        return self.where(self.rows[row], column)

    def only(self, rows: Sequence[int]) -> Self:
        return self._replace(rows=[self.rows[row] for row in rows])

    def _kept(self, column: int) -> np.ndarray:
        values = self.column(column)
        return values if len(values) == len(self.rows) else values[self.rows]


def sheet_of_array(array: np.ndarray, options: Options, reshaping: str) -> Sheet:
    """A stored array as a table. A vector is one column, and a record's fields are columns.

    `reshaping` is the remedy for too many axes.
    """
    if array.size == 0:
        raise ValueError(f"the array is empty, with shape {array.shape}. Save it again.")
    names, shape = list(array.dtype.names or ()), array.shape
    notes = [f"stored with shape {shape}"] * (array.ndim > 2)
    array = array.squeeze() if array.ndim > 2 else array
    if array.ndim > (1 if names else 2):
        axes = len(shape) + bool(names)
        raise ValueError(f"the array has {axes} axes, with shape {shape}. {reshaping}")
    matrix = array.reshape(-1, 1) if array.ndim < 2 else array
    cells = ArrayCells(
        lambda j: matrix[:, 0][names[j]] if names else matrix[:, j], range(len(matrix))
    )
    width = len(names) or matrix.shape[1]
    return Sheet(cells, width, options, names or None, notes=notes, shape=shape)


def sheet_of_vectors(vectors: dict[str, np.ndarray], options: Options) -> Sheet:
    """Vectors of one length as the columns of a table, under their names."""
    names, columns = list(vectors), [vector.ravel() for vector in vectors.values()]
    cells = ArrayCells(
        columns.__getitem__, range(len(columns[0])), lambda i, j: f"entry {i + 1} of {names[j]}"
    )
    return Sheet(
        cells, len(names), options, names, notes=[f"its columns are the vectors {', '.join(names)}"]
    )
