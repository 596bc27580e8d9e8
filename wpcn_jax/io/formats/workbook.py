"""Excel workbooks, read like text tables."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from wpcn_jax.io.files import check_size
from wpcn_jax.io.formats.cells import Uncalculated, trimmed
from wpcn_jax.io.formats.grid import Grid, sheet_of_grid
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.formats.text import is_comment

MOST_WORKBOOK_BYTES = 2**28
"""Decompressed. Lower than for other formats, because XML is slow to read."""


def read_workbook(path: Path, name: str | None, header: bool | None) -> Sheet:
    import openpyxl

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
        raise ValueError(f"the workbook {fault}. Pick one of {titles} with --variable.")
    ((title, rows),) = pages.items()
    sheet = sheet_of_grid(Grid(list(rows.values()), list(rows), list), header)
    sheet.notes.insert(0, f"sheet {title!r}")
    return sheet


def _rows(values: Any, formulas: Any, stale: bool) -> dict[int, list[str]]:
    """The cells of each row that holds anything, by row number."""
    # Some writers state a wrong size, which would silently cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = {}
    both = zip(
        values.iter_rows(values_only=True), formulas.iter_rows(values_only=True), strict=True
    )
    for number, (row, sources) in enumerate(both, start=1):
        cells = [_cell(value, source, stale) for value, source in zip(row, sources, strict=True)]
        cells = cells[: len(trimmed(cells))]
        if cells and not is_comment(cells[0]):
            rows[number] = cells
    return rows


def _cell(value: Any, source: Any, stale: bool) -> str:
    if value != source and (value is None or (stale and value == 0)):
        return Uncalculated(getattr(source, "text", source))
    return "" if value is None else str(value).strip()
