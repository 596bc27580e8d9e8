"""The table that every reader produces, whatever the file's format."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Inexact

Matrix = Inexact[np.ndarray, "rows columns"]


@dataclasses.dataclass
class Sheet:
    """Rows and columns. Only the columns that are asked for need to hold numbers.

    Attributes:
        width: The number of columns.
        numbers: The given columns as float64 or complex128. It refuses any other cell.
        place: Names a (row, column) as the user's own program would.
        names: The header, if there is one. An index column's name is empty.
        notes: What was assumed or skipped.
        units: The row of units under the header, if there is one.
    """

    width: int
    numbers: Callable[[Sequence[int]], Matrix]
    place: Callable[[int, int], str]
    names: list[str] | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    units: list[str] = dataclasses.field(default_factory=list)


def sheet_of_array(array: np.ndarray) -> Sheet:
    """A stored array as a table. A vector is one column, and a record's fields are columns."""
    if array.size == 0:
        raise ValueError(f"the array is empty, with shape {array.shape}. Save it again.")
    names = list(array.dtype.names) if array.dtype.names else None
    shape = array.shape
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim > (1 if names else 2):
        raise ValueError(
            f"the array has {array.ndim + bool(names)} axes, with shape {shape}. "
            "For an array's complex channels, name them in order, as in --axes node,antenna,epoch. "
            "Otherwise pick or reshape it to (epochs, nodes) before saving."
        )
    matrix = array.reshape(-1, 1) if array.ndim < 2 else array

    def numbers(columns: Sequence[int]) -> Matrix:
        picked = [array[names[j]].reshape(-1) if names else matrix[:, j] for j in columns]
        for column, values in zip(columns, picked, strict=True):
            if values.dtype.kind not in "iufc" or len(values) != len(matrix):
                raise ValueError(
                    f"column {column + 1} holds {values.dtype}, not one number a row. "
                    "Save numbers, or pick other columns with --columns."
                )
        # Widened before any arithmetic, so that integers cannot wrap round.
        wide = complex if any(values.dtype.kind == "c" for values in picked) else float
        return np.stack(picked, axis=1, dtype=wide, casting="unsafe")

    width = len(names) if names else matrix.shape[1]
    return Sheet(width, numbers, lambda row, column: f"row {row + 1}, column {column + 1}", names)
