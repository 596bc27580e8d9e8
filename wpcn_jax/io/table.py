"""The one table reader, and what studies and commands need to know of a kind of file."""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from wpcn_jax.core.fields import Field, fields_of
from wpcn_jax.io.columns import data_columns, in_order_of_nodes, picked, unit_in, with_picked_rows
from wpcn_jax.io.files import PathLike, printable
from wpcn_jax.io.formats import sheet_in
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import ArrayCells, Matrix, Sheet

NOT_FINITE = "is not a finite number. Fill it in, or delete the row"


def read_sheet(file: Path, options: Options, **hints: Any) -> Sheet:
    """The picked rows of a file in any format. `hints` are those of `sheet_in`."""
    return with_picked_rows(sheet_in(file, options, **hints))


def upright(sheet: Sheet) -> Sheet:
    """The sheet with a column for each quantity: transposed if its options say so.

    Columns are picked first.
    """
    if not sheet.options.is_transposed:
        return sheet
    table = Table.at(sheet, picked(sheet) or data_columns(sheet))
    cells = ArrayCells(
        table.values.__getitem__,
        range(len(table.columns)),
        lambda row, column: sheet.cells.place(column, table.columns[row]),
    )
    options = dataclasses.replace(sheet.options, columns=None)
    return Sheet(cells, len(table.values), options, notes=[*sheet.notes, "transposed"])


def summary(path: PathLike, facts: str, notes: Sequence[str]) -> str:
    """The line that tells the user what was understood."""
    return printable(f"Read {path}: {'; '.join([facts, *notes])}.")


class Table(NamedTuple):
    """Some columns of a sheet as numbers. Those with `cell_units` are converted already."""

    sheet: Sheet
    columns: list[int]
    values: Matrix
    cell_units: list[str]

    @classmethod
    def of(cls, sheet: Sheet, nodes: Sequence[str] | None = None) -> Self:
        """The columns that the options pick, or else all of data, in the order of `nodes`.

        NaN is refused. Infinity is not, since in decibels it can mean no signal.
        """
        columns = picked(sheet) or data_columns(sheet)
        if sheet.names and not sheet.options.column_list:
            columns = in_order_of_nodes(sheet, {j: sheet.names[j] for j in columns}, nodes)
        table = cls.at(sheet, columns)
        table.refuse(np.isnan(table.values), NOT_FINITE)
        return table

    @classmethod
    def at(cls, sheet: Sheet, columns: list[int]) -> Self:
        return cls(sheet, columns, *sheet.cells.numbers(columns, sheet.options))

    @property
    def names(self) -> list[str] | None:
        return [printable(self.sheet.names[j]) for j in self.columns] if self.sheet.names else None

    def flag(self, name: str, value: str | bool | None = None) -> str:
        return self.sheet.options.flag(name, value)

    def units(self, expects_power: bool = False) -> list[str]:
        """What the file states for each column: in its cells, its row of units or its header."""
        if not (self.sheet.names or self.sheet.units):
            return self.cell_units
        headings = map(self.sheet.heading, self.columns)
        return [
            own or unit_in(under, True) or unit_in(name, expects_power)
            for own, (name, under) in zip(self.cell_units, headings, strict=True)
        ]

    def without_per_cent(self) -> Self:
        """The table with fractions in the columns whose heading says per cent."""
        pairs = zip(self.units(), self.cell_units, strict=True)
        sizes = [100 if unit == "%" and not own else 1 for unit, own in pairs]
        return self._replace(values=self.values / sizes) if 100 in sizes else self

    def first(self, where: np.ndarray) -> str:
        """The place and the value of the first cell where a mask is true."""
        row, position = map(int, np.unravel_index(where.argmax(), where.shape))
        cells, column = self.sheet.cells.only([row]), self.columns[position]
        value = f"{self.values[row, position]:g}"
        shown = cells.texts(column)[0] if self.cell_units[position] else value
        return f"{cells.place(0, column)}: {shown}"

    def refuse(self, where: np.ndarray, fault: str) -> None:
        """Raise at the first place where a mask of the values, or of the columns, is true."""
        if np.any(where):
            raise ValueError(f"{self.first(np.broadcast_to(where, self.values.shape))} {fault}.")


Record = dict[str, Any]
"""A file as a manifest lists it: the reader's `options`, its `sha256`, and its size or points."""


class Contents(NamedTuple):
    """What a file holds, the `facts` for its record, and any summary and nodes' names."""

    values: Any
    facts: Record
    summary: str = ""
    names: list[str] | None = None


class FileKind(abc.ABC):
    """A kind of file that gives a field of a problem, in studies and commands alike.

    Attributes:
        prefix: The field's name and an underscore, with which its keys start. The gains have none.
        help: What the field's flag takes besides values.
        options: Its reader's.
        is_hashed: Whether its hash is among a point's settings. Otherwise what it holds is.
    """

    prefix: str
    help = ""
    options: Mapping[str, Field] = fields_of(Options)
    is_hashed = True

    @property
    def hash_key(self) -> str:
        return f"{self.prefix or 'file_'}sha256"

    @functools.cached_property
    def keys(self) -> dict[str, Field]:
        path = {"file": Field("File", kind=str, default=None)}
        return {self.prefix + name: field for name, field in (path | {**self.options}).items()}

    def options_in(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that say which file to read, and how."""
        return {key: settings[key] for key in self.keys if settings.get(key) is not None}

    def meaning_of(self, text: str, in_study: bool) -> dict[str, Any] | None:
        """The settings that a text for its field stands for, unless it is the field's own value."""
        return None

    @abc.abstractmethod
    def read(self, path: Path, names: list[str] | None, **options: Any) -> Contents: ...

    @abc.abstractmethod
    def settled(self, settings: dict[str, Any], record: Record, in_study: bool) -> dict[str, Any]:
        """The settings with all that the file adds to them, if it fits them."""

    def array(self, contents: Contents, settings: Mapping[str, Any]) -> np.ndarray:
        """The field's values, where the settings do not hold them."""
        return contents.values
