"""Text tables: their lines, their separator, and Octave's own kind."""

import csv
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wpcn_jax.io.formats.cells import CELL_UNIT, SPREADSHEET_ERROR, is_number, is_unit, trimmed
from wpcn_jax.io.formats.grid import Grid, sample, sheet_of_grid
from wpcn_jax.io.formats.options import Options, Unclear
from wpcn_jax.io.formats.sheet import Matrix, Sheet

_FILLER = ' \t,;|"'
_COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR})([#%])')
_AFTER_HASH = re.compile(rf'\s+(?!{SPREADSHEET_ERROR})#[^"]*$')
_AFTER_PER_CENT = re.compile(r'\s+%(?= *[^\s,;|])[^"]*$')
_MINUS = re.compile("\u2212|(?<![^\\W\\deE])[\u2010-\u2014](?=[\\d.,])")
_WIDE = re.compile("[\xa0\u2009\u202f\uff0b\uff0d\uff0e\uff10-\uff19\uff05]")
_OPENING = re.compile(r"\s*(?:array\()?(?:\[\s*)+(?=[-+.\d]|True|False)")
_CLOSING = re.compile(r"(?:\s*\])+(?:, dtype=\w+)?\)?,?\s*$")


class Lines(NamedTuple):
    """The lines that matter, their numbers, the comment just above them, and how many went."""

    rows: list[str]
    numbers: list[int]
    comment: str
    skipped: int


def lines_of(text: str) -> Lines:
    everything = with_plain_signs(text).removesuffix("\n").split("\n")
    rows: list[str] = []
    numbers, comment = [], ""
    for number, line in enumerate(everything, start=1):
        if "#" in line or "%" in line:
            if marker := _comment_marker(line):
                # The marker may also repeat, or close the comment.
                comment = comment if rows else line[marker.end() :].strip(f" {marker[1]}")
                continue
            line = _without_comment(line)
        # A lone pair of quotes is how pandas writes a missing value in a single column.
        if line.strip(_FILLER) or line == '""':
            rows.append(line)
            numbers.append(number)
    found = Lines(rows, numbers, comment, len(everything) - len(rows))
    return _unbracketed(found) if rows and _CLOSING.search(rows[-1][-100:]) else found


def is_comment(line: str) -> bool:
    return bool(_comment_marker(line))


def with_plain_signs(text: str) -> str:
    """The text with typographic minus signs and spaces, and full-width digits, made plain."""
    if text.isascii():
        return text
    return _WIDE.sub(lambda odd: unicodedata.normalize("NFKC", odd[0]), _MINUS.sub("-", text))


def _comment_marker(line: str) -> re.Match[str] | None:
    """The sign that opens a comment, which the first of a row of units such as `%,dBm` does not."""
    if not (marker := _COMMENT.match(line)):
        return None
    cells = re.split(f"[{_FILLER}]+", line.strip(_FILLER))
    has_power = any(re.fullmatch(CELL_UNIT, cell) for cell in {*cells} - {"%"})
    are_units = cells[0] == "%" and has_power and all(map(is_unit, cells))
    return None if are_units else marker


def _without_comment(line: str) -> str:
    """The line without its comment. `%` starts one only between numbers and more text."""
    line = _AFTER_HASH.sub("", line)
    if comment := _AFTER_PER_CENT.search(line):
        before = line[: comment.start()]
        if any(map(is_number, re.split(f"[{_FILLER}]+", before))):
            return before
    return line


def _unbracketed(lines: Lines) -> Lines:
    """Rows as NumPy and Python print them: `[1 0 0]`, which may run over several lines."""
    rows: list[str] = []
    numbers, is_open = [], False
    for row, number in zip(lines.rows, lines.numbers, strict=True):
        opening = _OPENING.match(row)
        inner, closes = _CLOSING.subn("", row[opening.end() :] if opening else row)
        if opening and (is_open or "[" in inner):  # Some other use of brackets.
            return lines
        if is_open:
            rows[-1] += f" {inner}"
        else:
            rows.append(inner if opening else row)
            numbers.append(number)
        is_open = (is_open or bool(opening)) and not closes
    return lines._replace(rows=rows, numbers=numbers)


_SPACE = " "
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", _SPACE: "spaces"}
_ONE_COMMA = re.compile(r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?")
# No program writes 05 or 53E-06 as a number of its own, so this comma is a decimal mark.
_TORN_NUMBER = re.compile(r"(?:^|, ?)[-+]?\d+,(?:0\d|\d\d+[eE]|0[eE])")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?(?![\d.eE])")
_TRAILING_UNIT = re.compile(rf"(?!W)(?:{CELL_UNIT})|\(.*\)|\[.*\]")


def read_text(text: str, options: Options) -> Sheet:
    rows, lines, comment, skipped = lines_of(text)
    if not rows:
        raise ValueError("it is empty apart from blank lines and comments. Save it again.")
    separator = _separator(rows, options)
    split = functools.partial(_split, separator=separator)
    parse = functools.partial(_parse, separator=separator)
    grid = Grid(rows, lines, split, split(comment), separator == _SPACE, parse)
    sheet = sheet_of_grid(grid, options)
    if sheet.width > 1:
        sheet.notes.insert(0, f"separated by {_SEPARATORS[separator]}")
    if separator != "," and "," in rows[-1]:
        sheet.notes.append("commas in numbers are decimal marks")
    if skipped:
        sheet.notes.append(f"skipped {skipped} blank or comment line{'s' * (skipped > 1)}")
    if not text.endswith("\n"):
        _refuse_cut_number([split(row) for row in rows[-20:]], lines[-1])
    return sheet


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACE:
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return _words(line) if separator == _SPACE else trimmed(line.split(separator))
    try:
        return trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return [line]


def _words(line: str) -> list[str]:
    """The cells between spaces. A unit stays with its number or name, as in `Pin (dBm)`."""
    words = line.split()
    cells = words[:1]
    for before, word in itertools.pairwise(words):
        follows = _TRAILING_UNIT.fullmatch(word) and not is_number(word)
        if (follows or (word == "W" and is_number(before))) and not is_unit(before):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _separator(rows: Sequence[str], options: Options) -> str:
    """The separator that leaves the largest share of the text in cells that are numbers."""
    lines = [line[:10_000] for line in sample(rows)]

    def score(separator: str) -> float:
        split = [[cell for cell in _split(line, separator) if cell] for line in lines]
        shares = [sum(map(is_number, cells)) / len(cells) for cells in split if cells]
        # The later rows are data for certain.
        return sum(shares[len(shares) // 2 :])

    later = lines[len(lines) // 2 :]
    present = [s for s in _SEPARATORS if any(s in line for line in later)]
    if len(present) > 1 and 2 * sum(_SPACE in line for line in later) < len(later):
        present = [s for s in present if s != _SPACE]  # Those are titles between blocks.
    if options.decimal == "comma" and '"' not in lines[-1] and not _has_decimal_points(later):
        present = [s for s in present if s != ","]
    # A tab or semicolon in every data row is no accident, whatever else the cells hold.
    certain = [s for s in present if s in "\t;" and all(s in line for line in later)]
    best = max(present, key=score, default=";")
    if certain and best not in certain and score(certain[0]) > 0:
        best = certain[0]
    if best == _SPACE:
        best = next((s for s in present if s in ",|" and _has_spaced_cells(lines, s)), best)
    if best == "," and options.decimal is None and _commas_are_decimal(rows, options):
        return ";"
    return best


def _has_spaced_cells(lines: Sequence[str], separator: str) -> bool:
    """Whether this separates the columns, and the spaces belong to a cell such as [1 2 3]."""
    data = lines[len(lines) // 2 :]
    rows, words = ([_split(line, s) for line in data] for s in (separator, _SPACE))
    header = _split(lines[0], _SPACE)
    if len(header) == len(words[-1]) != len(_split(lines[0], separator)) == 1:
        return False
    return (
        len(set(map(len, rows))) == 1
        and all(any(map(is_number, cells)) for cells in rows)
        and all(any(separator in word and not is_number(word) for word in row) for row in words)
    )


def _has_decimal_points(lines: Sequence[str]) -> bool:
    """Whether the data settle their decimal mark. The point of 1.234,5 does not."""
    return any(re.search(r"\.\d", _THOUSANDS.sub("", line)) for line in lines)


def _commas_are_decimal(rows: Sequence[str], options: Options) -> bool:
    """Tell one column with decimal commas from two columns of integers, or refuse to guess."""
    data = [line.strip() for line in sample(rows) if re.match(r"\s*[-+]?\d", line)]
    data = [line for line in data if "," in line or is_number(line)]  # A name can begin so too.
    if not data or any("." in line or '"' in line for line in data):
        return False
    comma, point = options.flag("decimal", "comma"), options.flag("decimal", "point")
    torn = next((line for line in data if _TORN_NUMBER.search(line)), None)
    if not all(map(_ONE_COMMA.fullmatch, data)):
        if torn:
            raise ValueError(
                f"in {torn[:40]!r}, commas seem to be both separators and decimal marks. "
                f"Save it with semicolons, or give {point} if they only separate."
            )
        return False
    above = [line for line in rows[:50] if not re.match(r"\s*[-+]?\d", line)]
    if torn:
        return True
    if above and above[-1].startswith(","):  # pandas' index
        return False
    has_exponents = all("e" in line.lower() for line in data)
    has_two_names = bool(above) and above[-1].count(",") == 1 and ", " not in above[-1]
    if has_exponents != has_two_names:
        return has_exponents
    raise Unclear(
        f"{data[-1]!r} may be one number with a decimal comma, or two columns. "
        f"Give {comma} for one, or {point} for two.",
        "decimal",
    )


def _parse(
    rows: Sequence[str], columns: Sequence[int], width: int, separator: str
) -> Matrix | None:
    """NumPy's reader, for tables with nothing wrong. Faults are left to the careful reader."""
    whole = list(columns) == list(range(width))
    delimiter = None if separator == _SPACE else separator
    if not whole and any(len(row.split(delimiter)) != width for row in rows):
        return None
    if separator != "," and any("," in row for row in rows):
        if any("." in row for row in rows):
            return None
        rows = [row.replace(",", ".") for row in rows]
    try:
        usecols = None if whole else columns
        values = np.loadtxt(
            rows, delimiter=delimiter, comments=None, quotechar='"', usecols=usecols, ndmin=2
        )
    except ValueError:
        return None
    return values if values.shape == (len(rows), len(columns)) else None


def _refuse_cut_number(rows: list[list[str]], line: int) -> None:
    """Refuse a last number that was cut short, as 1.5 is from 1.5e-06."""
    *earlier, last = (cells[-1].lower() if cells else "" for cells in rows)
    exponents = [re.search(r"e-(\d\d+)$", cell) for cell in earlier if is_number(cell)]
    tiny = len(exponents) >= 3 and all(match and int(match[1]) > 3 for match in exponents)
    if tiny and re.fullmatch(r"[1-9](?:[.,]\d*)?(?:e-0)?", last):
        raise ValueError(
            f"it seems truncated: line {line} stops at {last!r}, where the other rows have an "
            "exponent. Copy it again, or end that line with a line break if it is right."
        )


REMEDY = "Save it with `save -v7`."
_DENSE = re.compile(r"(global )?(float )?(complex |bool )?(matrix|scalar)")


def is_octave_text(text: str) -> bool:
    return "# name:" in text[:4096]


def as_plain_table(text: str) -> str:
    """The same lines, if they hold one dense matrix. Other types would be misread as one."""
    if text.count("# name:") > 1 or "# ndims:" in text:
        raise ValueError(f"it is Octave text with more than one table. {REMEDY}")
    kind = re.search(r"^# type: (.*)", text, re.M)
    if kind is None:
        return text
    if not _DENSE.fullmatch(kind[1].strip()):
        raise ValueError(f"it is Octave text of a {kind[1][:40]}. {REMEDY}")
    # The last comment would pass for the columns' names.
    text = re.sub(r"^#.*", "", text, flags=re.M)
    return re.sub(r"\(([^,()\s]+),([^,()\s]+)\)", r"\1+\2j", text)
