"""From a file's bytes to the lines that hold a table."""

import gzip
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from wpcn_jax.io import files
from wpcn_jax.io.formats.cells import CELL_UNIT, SPREADSHEET_ERROR

_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_FILLER = ' \t,;|"\x1a'
# A row of units may begin with a per cent sign too.
_UNITS_FOLLOW = rf'"?[,;|\t]"?(?!%)(?:{CELL_UNIT})\b| +(?:{CELL_UNIT})\s*$'
_COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR})(#|%(?!{_UNITS_FOLLOW}))')
_LATE_COMMENT = re.compile(rf'\s+(?!{SPREADSHEET_ERROR})#[^"]*$')
_LATE_PER_CENT = re.compile(r'(?<=\d)\s+%(?= *[^\s,;|])[^"]*$')
_MINUS = re.compile("\u2212|(?<![^\\W\\deE])[\u2010-\u2014](?=[\\d.,])")
_WIDE = re.compile("[\xa0\u2009\u202f\uff0b\uff0d\uff0e\uff10-\uff19\uff05]")
_PRINTED = re.compile(r"(?m)^ *(?:array\()?\[[\s\[]*(?:[-+.\d]|True|False)")
_PRINTED_ROW = re.compile(r"(?:array\()?[\[ ]*\[([^\[\]:]*)\][\], ]*(?:dtype=\w+)?\)?\n?")
_OCTAVE_MATRIX = re.compile(r"(global )?(float )?(complex |bool )?(matrix|scalar)")


def text_of(path: Path) -> str:
    """The text in a file, which may be gzipped."""
    import chardet

    if (data := path.read_bytes()).startswith(b"\x1f\x8b"):
        with gzip.open(path) as file:
            data = file.read(files.MOST_BYTES + 1)
        files.check_size(len(data), "once decompressed, the start of it")
    # It names no encoding where there are control characters, which a name may hold.
    encoding = chardet.detect(data, include_encodings=_ENCODINGS)["encoding"] or "utf-8"
    if "\0" in (text := data.decode(encoding, errors="replace")):
        raise ValueError("its format is unknown. Use text, .mat, .npy, .npz, HDF5 or .xlsx.")
    return text


class Lines(NamedTuple):
    """The lines that are neither blank nor comments, with their numbers as an editor shows them.

    Attributes:
        comments: Those with a line of their own, by their numbers.
        skipped: How many lines are not among the rows.
    """

    rows: list[str]
    numbers: list[int]
    comments: dict[int, str]
    skipped: int


def lines_of(text: str) -> Lines:
    if not text.isascii():
        text = _WIDE.sub(lambda odd: unicodedata.normalize("NFKC", odd[0]), _MINUS.sub("-", text))
    if "# name:" in text[:4096]:
        text = _octave_table(text)
    if "]" in text[-100:] and _PRINTED.search(text[:4096]):
        text = _PRINTED_ROW.sub(_unbracketed, text.replace("\r\n", "\n"))
    rows, numbers, comments, everything = [], [], {}, text.splitlines()
    for number, line in enumerate(everything, start=1):
        if "#" in line or "%" in line:
            if marker := _COMMENT.match(line):
                comments[number] = line[marker.end() :].strip(f" {marker[1]}")
                continue
            line = _LATE_PER_CENT.sub("", _LATE_COMMENT.sub("", line))
        # A lone pair of quotes is how pandas writes a missing value in a single column.
        if line.strip(_FILLER) or line == '""':
            rows.append(line)
            numbers.append(number)
    if not rows:
        raise ValueError("it is empty apart from blank lines and comments. Save it again.")
    return Lines(rows, numbers, comments, len(everything) - len(rows))


def _unbracketed(row: re.Match[str]) -> str:
    """A row as NumPy prints it, `[1 0 0]`, on the first of the lines that it runs over."""
    return row[1].replace("\n", " ") + "\n" * (1 + row[1].count("\n"))


def _octave_table(text: str) -> str:
    """The lines of Octave's text for one dense matrix. Other types would be misread as one."""
    kinds = re.findall(r"(?m)^# type: (.*?)\s*$", text) or ["matrix"]
    if text.count("# name:") > 1 or "# ndims:" in text or not _OCTAVE_MATRIX.fullmatch(kinds[0]):
        fault = f"it is Octave text of more than one dense table ({kinds[0][:40]})"
        raise ValueError(f"{fault}. Save it with `save -v7`.")
    # The last comment would pass for the columns' names.
    return re.sub(r"\(([^,()\s]+),([^,()\s]+)\)", r"\1+\2j", re.sub(r"(?m)^#.*", "", text))
