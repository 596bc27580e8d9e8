"""The lines of a text table that hold cells: not its comments, and without brackets."""

import re
import unicodedata
from typing import NamedTuple

from wpcn_jax.io.formats.cells import CELL_UNIT, SPREADSHEET_ERROR, is_number, is_unit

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
