"""What separates the cells of a text table, where a comma may also be a decimal mark."""

import contextlib
import csv
import re
from collections.abc import Sequence

from wpcn_jax.io.formats.cells import CELL_UNIT, is_number
from wpcn_jax.io.formats.options import Options

Cells = list[str]

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SAMPLE_ROWS = 200
# Between spaces, a unit stays with its number or name, as in `-5 dBm` and `Pin (dBm)`.
_OWN_UNIT = rf"(?<=\d)\s+W|\s+(?:(?!W)(?:{CELL_UNIT})|\([^\d\s]\S*\)|\[\S*\])"
_WORD = re.compile(rf'"[^"]*"|(?:{CELL_UNIT}|[(\[]\S*)(?!\S)|\S+(?:(?:{_OWN_UNIT})(?!\S))?')
_POINTS_OR_QUOTES = re.compile(r'"|\.(?!\d{3}(?![\deE]))\d')
"""They show that a comma separates. The point of 1.234,5 does not."""
_ONE_COMMA = re.compile(r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
# No program writes 05 or 53E-06 as a number of its own, so this comma is a decimal mark.
_TORN_NUMBER = re.compile(r"(?:^|, ?)[-+]?\d+,(?:0\d|\d\d+[eE]|0[eE])")


def sample(rows: Sequence[str]) -> Sequence[str]:
    return rows[:: max(len(rows) // _SAMPLE_ROWS, 1)]


def cells_of(line: str, separator: str) -> Cells:
    """A line's cells, without their padding and without the empty ones at its end."""
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(line) if word != '""']
    cells = line.split(separator)
    if '"' in line:
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def separator_of(rows: Sequence[str], options: Options) -> str:
    """The separator of the later rows with numbers, which are data for certain."""
    some = [row[:10_000].strip(" ") for row in sample(rows)]
    data = [row for row in some if any(map(is_number, re.split('[\t;|, "]', row)))]
    text = "\n".join(later := data[len(data) // 2 :])

    def numbers(separator: str) -> float:
        """The shares of the cells that are numbers, summed, if it is in half of the lines."""
        split = [[*filter(None, cells_of(line, separator))] for line in later if separator in line]
        shares = (sum(map(is_number, cells)) / len(cells) for cells in split if cells)
        return sum(shares) * (2 * len(split) >= len(later))

    # Unlike commas and spaces, these are no accident, whatever else the cells hold.
    if separator := next(filter(numbers, "\t;|"), ""):
        return separator
    may_separate = options.decimal != "comma" or _POINTS_OR_QUOTES.search(text)
    has_commas = bool("," in text and may_separate)
    if numbers(" ") > numbers(",") * has_commas and not re.search(r",[^\s,]*,", text):
        return " "
    return "," if has_commas and (options.decimal or not _are_decimal(some, options)) else ";"


def _are_decimal(rows: Sequence[str], options: Options) -> bool:
    """Whether commas are the decimal marks of one column, and no separators of two."""
    data = [row for row in rows if re.match(r"[-+]?\d", row) and ("," in row or is_number(row))]
    header = ["", *rows][rows.index(data[0])] if data else ""
    if not data or re.search('[."]', "".join(data)) or 1 < header.count(",") == data[0].count(","):
        return False
    is_one, torn = all(map(_ONE_COMMA.fullmatch, data)), [*filter(_TORN_NUMBER.search, data)]
    if torn and not is_one:
        fault = f"in {torn[0][:40]!r}, commas seem to be both separators and decimal marks"
        raise ValueError(f"{fault}. Save it with semicolons, or else give `decimal=point`.")
    if torn or not is_one or header.startswith(","):  # pandas' index
        return bool(torn)
    has_exponents = all("e" in line.lower() for line in data)
    if has_exponents != (header.count(",") == 1 and ", " not in header):
        return has_exponents
    fault = f"{data[-1]!r} may be one number with a decimal comma, or two columns"
    return options.answer("decimal", fault, "comma", "point") == "comma"
