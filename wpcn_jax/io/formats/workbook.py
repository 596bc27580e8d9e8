"""Excel workbooks, read like text tables."""

import decimal
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from wpcn_jax.io.files import check_size
from wpcn_jax.io.formats.cells import Uncalculated, trimmed
from wpcn_jax.io.formats.grid import Grid, sheet_of_grid
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.formats.text import is_comment, with_plain_signs

MOST_WORKBOOK_BYTES = 2**28
"""Decompressed. Lower than for other formats, because XML is slow to read."""


def read_workbook(path: Path, options: Options) -> Sheet:
    import openpyxl

    name = options.variable
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, "once decompressed, the workbook", MOST_WORKBOOK_BYTES)
        # Programs that cannot calculate store 0 for a formula, and ask the spreadsheet to.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    # Its warnings are about styles and other features that hold no numbers.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        books = [
            openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
        ]
        titles = [page.title for page in books[0].worksheets]
        wanted = [title for title in titles if name is None or title.casefold() == name.casefold()]
        found = {title: _rows(books[0][title], books[1][title], stale) for title in wanted}
    pages = {title: rows for title, rows in found.items() if rows}
    if len(pages) != 1:
        fault = (
            "has several sheets" if pages else "is empty" if wanted else f"has no sheet {name!r}"
        )
        raise ValueError(
            f"the workbook {fault}. Pick one of {titles} with {options.flag('variable')}."
        )
    ((title, rows),) = pages.items()
    sheet = sheet_of_grid(Grid(list(rows.values()), list(rows), list), options)
    sheet.notes.insert(0, f"sheet {title!r}")
    return sheet


def _rows(values: Any, formulas: Any, stale: bool) -> dict[int, list[str]]:
    """The cells of each row that holds anything, by row number."""
    # Some writers state a wrong size, which would silently cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = {}
    both = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (row, sources) in enumerate(both, start=1):
        cells = [_text(cell, source, stale) for cell, source in zip(row, sources, strict=True)]
        cells = cells[: len(trimmed(cells))]
        if cells and not is_comment(",".join(cells)):
            rows[number] = cells
    return rows


def _text(cell: Any, source: Any, stale: bool) -> str:
    """A cell with every digit, and with the per cent sign that its format shows."""
    value = cell.value
    if value != source and (value is None or (stale and value == 0)):
        return Uncalculated(getattr(source, "text", source))
    if type(value) in (int, float) and "%" in (style := cell.number_format or ""):
        # A quoted or escaped sign is only shown. A bare one also multiplies by 100.
        is_scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", style)
        return f"{decimal.Decimal(repr(value)).scaleb(2 * is_scaled):f}%"
    return "" if value is None else with_plain_signs(str(value).strip())
