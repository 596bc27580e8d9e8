"""A sheet's columns as numbers, and the refusals that point at a cell."""

import dataclasses
import re
import sys
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from wpcn_jax.io.columns import data_columns, in_order_of_nodes, noted, picked, with_picked_rows
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import File
from wpcn_jax.io.formats.sheet import Matrix, Sheet
from wpcn_jax.io.headings import as_symbol, unit_in

NOT_FINITE = "is not a finite number. Fill in the missing reading, or delete the row"
_MOST_OFFSET = 0.02
"""Of a column's largest value."""
_TIME = r"t|time(stamp)?|ts|date(time)?|year|month|day|doy|hour|minute|epoch|frame|slot|step"
_COUNTER = re.compile(rf"count(er)?|i|id|idx|index|n|no|row|sample|seq(uence)?|{_TIME}")
_OTHER_QUANTITY = re.compile(r"(dist(ance)?|freq(uency)?|range)(?![a-z])\D*")


def upright_sheet(file: File, joins_vectors: bool = False) -> Sheet:
    """A file's picked rows, with a column for each quantity."""
    sheet = with_picked_rows(file.sheet(joins_vectors))
    return transposed(sheet) if file.options.is_transposed else sheet


def transposed(sheet: Sheet) -> Sheet:
    """The sheet with its picked columns as rows."""
    columns = picked(sheet) or data_columns(sheet)
    cells = np.stack([sheet.columns[j] for j in columns], axis=1)
    turned = Sheet.of(cells, dataclasses.replace(sheet.options, columns=None), shape=sheet.shape)
    turned.notes.extend([*sheet.notes, "transposed"])
    turned.remarks.extend([*sheet.remarks, *sheet.names, *sheet.units])
    return dataclasses.replace(turned, where=lambda i, j: sheet.place(j, columns[i - 1]))


def summary(path: PathLike, facts: str, notes: Sequence[str]) -> str:
    """The line that tells the user what was understood."""
    return printable(f"Read {path}: {'; '.join([facts, *notes])}.")


def tell(text: str) -> None:
    print(text, file=sys.stderr)


class Table(NamedTuple):
    """Some columns of a sheet as numbers. Those with `cell_units` are converted already."""

    sheet: Sheet
    columns: list[int]
    values: Matrix
    cell_units: list[str]

    @classmethod
    def of(cls, sheet: Sheet, nodes: Sequence[str] | None = None) -> Self:
        """The columns that the options pick, or else all of data, in the order of `nodes`."""
        return cls.at(sheet, picked(sheet) or node_columns(sheet, nodes))

    @classmethod
    def at(cls, sheet: Sheet, columns: list[int]) -> Self:
        """These columns. NaN is refused. Infinity is not, since in dB it can mean no signal."""
        numbers, units = zip(*map(sheet.numbers, columns), strict=True)
        texts = ["".join(map(str, c)) for j in columns if (c := sheet.columns[j]).dtype == object]
        if all(any(mark in text for text in texts) for mark in ",."):
            raise ValueError("its numbers have commas and points. Use one decimal mark, alone.")
        # Widened before any arithmetic, so that integers cannot wrap round.
        wide = complex if any(map(np.iscomplexobj, numbers)) else float
        table = cls(sheet, columns, np.stack(numbers, 1, dtype=wide, casting="unsafe"), [*units])
        table.refuse(np.isnan(table.values), NOT_FINITE)
        return table

    def units(self, expects_one: bool = False) -> list[str]:
        """What the file states for each column: in its cells, its row of units or its header."""
        if not (self.sheet.names or self.sheet.units):
            return self.cell_units
        texts = ((self.sheet.unit(column), self.sheet.name(column)) for column in self.columns)
        found = (unit_in(under, True) or unit_in(name, expects_one) for under, name in texts)
        return [own or as_symbol(unit) for own, unit in zip(self.cell_units, found, strict=True)]

    def without_per_cent(self) -> Self:
        """The table with fractions in the columns whose heading says per cent."""
        sizes = np.where(np.equal(self.units(), "%") & np.equal(self.cell_units, ""), 100, 1)
        return self._replace(values=self.values / sizes) if 100 in sizes else self

    def first(self, where: np.ndarray) -> str:
        """The place and the value of the first cell where a mask is true."""
        row, position = map(int, np.unravel_index(where.argmax(), where.shape))
        column, value = self.columns[position], f"{self.values[row, position]:g}"
        shown = self.sheet.text(row, column) if self.cell_units[position] else value
        return f"{self.sheet.place(row, column)}: {shown}"

    def refuse(self, where: np.ndarray | Sequence[bool], fault: str) -> None:
        """Raise at the first place where a mask of the values, or of the columns, is true."""
        if np.any(where):
            raise ValueError(f"{self.first(np.broadcast_to(where, self.values.shape))} {fault}.")

    def real(self, allowed: float = 0) -> Self:
        """The table, if its numbers are real, and finite or the one that is `allowed`."""
        self.refuse(np.iscomplex(self.values), "is complex. Pick real `columns`")
        self.refuse(np.isinf(self.values) & (self.values != allowed), NOT_FINITE)
        return self._replace(values=self.values.real)

    def is_offset(self, peaks: np.ndarray | float = 0) -> np.ndarray:
        """Where a value is as near 0 as a sensor's offset, or as a point digitised on an axis.

        `peaks` are the columns' largest values in other rows.
        """
        return np.abs(self.values) <= _MOST_OFFSET * np.fmax(self.values.max(axis=0), peaks)

    def raised_to_zero(self, negative: np.ndarray) -> Matrix:
        """The values with 0 in these places, and a note of that."""
        if count := int(negative.sum()):
            self.sheet.notes.append(f"took small offsets as 0, {count} from {self.first(negative)}")
        return np.where(negative, 0, self.values)

    def refuse_other_quantities(self) -> None:
        """Refuse a counter, a time stamp or a distance, which would pass for the strongest node."""
        values = np.nan_to_num(self.values.real, posinf=0, neginf=0).T
        regular = [*map(_counts, values)]
        for column, own, counts in zip(self.columns, values, regular, strict=True):
            name = self.sheet.name(column)
            words = re.findall(r"[a-z]+", re.sub(r"[(\[].*", "", name.lower()))
            is_alone = len(words) == 1 and re.fullmatch(r"\D|[^\W\d]{2}\D*", name)
            is_named = any(map(_COUNTER.fullmatch, words)) and (is_alone or _rises(own))
            if is_named or _OTHER_QUANTITY.fullmatch(name.lower()) or (counts and not all(regular)):
                fault = f"{self.sheet.described(column)} looks like a counter or a time stamp"
                raise ValueError(f"{fault}, or is a distance. Pick the nodes' with `columns`.")


def node_columns(sheet: Sheet, nodes: Sequence[str] | None, *times: int) -> list[int]:
    """The columns of data, or those among them that bear the nodes' names, in the nodes' order."""
    columns = data_columns(sheet, times)
    order = in_order_of_nodes({j: sheet.name(j) for j in columns}, nodes)
    return order if order == columns else noted(sheet, order)


def _rises(values: np.ndarray) -> bool:
    return len(values) > 2 and values[-1] >= 1 and bool((np.diff(values) >= 0).all())


def _counts(values: np.ndarray) -> bool:
    if len(values) < 3 or not ((steps := np.diff(values)) > 0).all():
        return False
    is_likely = steps[0] == 1 or (len(values) > 4 and steps[0] >= 1e-3)
    return (is_likely and np.allclose(steps, steps[0], rtol=1e-6, atol=0)) or values[0] > 1e8
