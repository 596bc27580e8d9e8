"""Excel workbooks, read like text tables."""

import csv
import decimal
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from wpcn_jax.io.files import check_size
from wpcn_jax.io.formats.options import Options
from wpcn_jax.io.formats.sheet import Sheet
from wpcn_jax.io.formats.text import read_text

MOST_WORKBOOK_BYTES = 2**28
"""Decompressed. Lower than for other formats, because XML is slow to read."""


def read_workbook(path: Path, options: Options) -> Sheet:
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, "once decompressed, the workbook", MOST_WORKBOOK_BYTES)
        # Programs that cannot calculate store 0 for a formula, and ask the spreadsheet to.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    # Its warnings are about styles and other features that hold no numbers.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        values, formulas = (load_workbook(file, True, data_only=only) for only in (True, False))
        titles = [page.title for page in values.worksheets]
        wanted = [t for t in titles if t.casefold() == (options.variable or t).casefold()]
        texts = {title: _as_text(values[title], formulas[title], stale) for title in wanted}
    if len(filled := [title for title in texts if texts[title].strip('"\t\n')]) != 1:
        lack = "is empty" if wanted else f"has no sheet {options.variable!r}"
        fault = "has several sheets" if filled else lack
        raise ValueError(f"the workbook {fault}. Pick one of {titles} with `variable`.")
    sheet = read_text(texts[filled[0]], options, "\t")
    sheet.notes.insert(0, f"sheet {filled[0]!r}")
    sheet.remarks.extend(filled)
    return sheet


def _as_text(values: Any, formulas: Any, stale: bool) -> str:
    # Some writers state a wrong size, which would silently cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    writer = csv.writer(text := io.StringIO(), "unix", delimiter="\t")  # It quotes every cell.
    for row in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        cells = [_text(cell, source, stale) for cell, source in zip(*row, strict=True)]
        writer.writerow(cells * any(cells))
    return text.getvalue()


def _text(cell: Any, source: Any, stale: bool) -> str:
    """A cell with every digit and the per cent sign of its format, or a formula with no value."""
    value = cell.value
    if value != source and (value is None or (stale and value == 0)):
        value = getattr(source, "text", source)
    if type(value) in (int, float) and "%" in (style := cell.number_format or ""):
        # A quoted or escaped sign is only shown. A bare one also multiplies by 100.
        is_scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", style)
        return f"{decimal.Decimal(repr(value)).scaleb(2 * is_scaled):f}%"
    return "" if value is None else " ".join(str(value).split())
