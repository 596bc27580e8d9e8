"""Text tables, from their lines to their columns."""

import contextlib
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from wpcn_jax.io.formats.cells import is_number
from wpcn_jax.io.formats.dialect import SEPARATORS, cells_of, sample, separator_of
from wpcn_jax.io.formats.grid import Grid
from wpcn_jax.io.formats.lines import lines_of
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Column, Sheet

_FLOAT = re.compile(r"[-+]?\d{1,15}(?:\.\d*)?(?:[eE][-+]?\d+)?")
_MANY_ROWS = 1000
_CUT_SHORT = re.compile(r"(?i)(e-(0[4-9]|1\d)\r?\n[^#\n]*){3}(?<![\w.+-])[1-9][.,]?\d*(e-0)?\Z")
"""A last number without the exponent of those above it, as 1.5 is from 1.5e-06."""


def read_text(text: str, options: Options, separator: str = "") -> Sheet:
    if _CUT_SHORT.search(text[-1000:]):
        raise ValueError("it seems truncated in its last number. If not, end it with a line break.")
    rows, lines, comments, skipped = lines_of(text)
    separator = separator or separator_of(rows, options)
    grid = Grid.of(rows, lines, separator)
    (start, names, units), end = grid.head(options), grid.end()
    if start >= end:
        raise ValueError("it has a header and no data. Save it again with its numbers.")
    # numpy.savetxt writes the header as a comment.
    above = max((line for line in comments if line < lines[0]), default=0)
    if above and not names and len(cells_of(comments[above], separator)) == grid.width:
        names = cells_of(comments.pop(above), separator)
    columns = _columns(rows[start:end], lines[start:end], separator, max(grid.width, len(names)))
    # A spreadsheet's table need not begin in its first column.
    margin = next(j for j, cells in enumerate(columns) if any(names[j : j + 1]) or any(cells != ""))
    where, numbers = partial(_place, margin), np.array(lines[start:end])
    sheet = Sheet(columns[margin:], options, numbers, where, names[margin:], units[margin:])
    titles = [row for row in rows[:start] if cells_of(row, separator) not in (names, units)]
    sheet.remarks.extend([*titles, *comments.values(), *rows[end:]])
    notes = [f"separated by {SEPARATORS[separator]}"] * (len(columns) > 1)
    notes += [f"line {lines[0]} is a title or header"] * (start > 0)
    notes += [f"so is all down to line {lines[start - 1]}"] * (start > 1)
    notes += [f"the table starts in column {margin + 1}, which counts as column 1"] * (margin > 0)
    notes += [f"skipped {skipped} blank or comment line{'s' * (skipped > 1)}"] * (skipped > 0)
    notes += [f"skipped the text in lines {first} to {lines[-1]}" for first in lines[end:][:1]]
    sheet.notes.extend(notes)
    return sheet


def _place(margin: int, line: int, column: int) -> str:
    place = f"line {line}, column {column + 1}"
    if margin:
        from openpyxl.utils import get_column_letter

        place += f" ({get_column_letter(margin + column + 1)})"
    return place


def _columns(rows: Sequence[str], lines: Sequence[int], separator: str, width: int) -> list[Column]:
    """The columns as texts, or as floats where NumPy's reader finds nothing else."""
    body = "\n".join(rows) if len(rows) > _MANY_ROWS and separator != "," else ""
    if "," in body and "." not in body and not re.search(r",\D", body):  # For NumPy's reader.
        rows = [row.replace(",", ".") for row in rows]
    some = [cells_of(row, separator) for row in sample(rows)]
    has_commas = any("," in cell and is_number(cell) for cells in some for cell in cells)
    # NumPy would keep quotes that follow a space.
    if set(map(len, some)) == {width} and ', "' not in rows[-1].replace(separator, ","):
        are_floats = (all(map(_FLOAT.fullmatch, cells)) for cells in zip(*some, strict=True))
        dtype = [("", float if each and not has_commas else object) for each in are_floats]
        with contextlib.suppress(ValueError):
            table = np.loadtxt(rows, dtype, None, separator.strip(" ") or None, quotechar='"')
            return [table[name].reshape(len(rows)) for name in table.dtype.names or ()]
    split = [cells_of(row, separator) for row in rows]
    if long := [line for line, cells in zip(lines, split, strict=True) if len(cells) > width]:
        raise ValueError(f"{_place(0, long[0], width)}: most rows have no cell here. Remove it.")
    return [*np.array([cells + [""] * (width - len(cells)) for cells in split], object).T]
