"""The chosen columns of a sheet, able to say where each value came from."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from wpcn_jax.io.columns import picked, without_index
from wpcn_jax.io.files import printable
from wpcn_jax.io.formats import Matrix, Sheet

NOT_FINITE = "is not a finite number. Fill it in, or delete the row"


class Table(NamedTuple):
    sheet: Sheet
    columns: list[int]
    values: Matrix

    @classmethod
    def of(cls, sheet: Sheet, columns: Sequence[str | int] | None) -> Self:
        """NaN is refused. Infinity is not, since in decibels it can mean no signal."""
        if columns is None:
            chosen = without_index(sheet)
        else:
            chosen = picked(sheet, columns.split(",") if isinstance(columns, str) else columns)
            labels = [repr(sheet.names[j]) if sheet.names else str(j + 1) for j in chosen]
            sheet.notes.append(f"read only columns {', '.join(labels)}")
        return cls.at(sheet, chosen)

    @classmethod
    def at(cls, sheet: Sheet, columns: list[int]) -> Self:
        table = cls(sheet, columns, sheet.numbers(columns))
        table.refuse(np.isnan(table.values), NOT_FINITE)
        return table

    @property
    def names(self) -> list[str] | None:
        return [printable(self.sheet.names[j]) for j in self.columns] if self.sheet.names else None

    @property
    def units(self) -> list[str]:
        return [unit for column, unit in enumerate(self.sheet.units) if column in self.columns]

    def first(self, where: np.ndarray) -> str:
        """The place and the value of the first cell where a mask is true."""
        row, column = map(int, np.unravel_index(where.argmax(), where.shape))
        return f"{self.sheet.place(row, self.columns[column])}: {self.values[row, column]:g}"

    def refuse(self, where: np.ndarray, fault: str) -> None:
        if where.any():
            raise ValueError(f"{self.first(where)} {fault}.")
