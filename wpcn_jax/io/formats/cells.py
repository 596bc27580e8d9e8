"""What a cell of a text table or a spreadsheet holds."""

import re

_REAL = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{_REAL}", re.ASCII)
_COMPLEX = re.compile(rf"\(?((?:[-+]?{_REAL} ?[-+]-? ?|[-+]?){_REAL})[ij]\)?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?]|#+(?![# ]))"
_MISSING = re.compile(rf"|na|n/a|null|none|-+|\?|{SPREADSHEET_ERROR}", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*|-+|%|db[mwi]?|lin(?:ear)?|a\.u\.|deg|rad|[kmgunp\u00b5\u03bc]?(?:[wvsm]|hz)(?:/m?[wv])?",
    re.IGNORECASE,
)
_PLAIN = str.maketrans({",": ".", "d": "e", "D": "e", " ": None})


class Uncalculated(str):
    """A workbook's formula that has no value yet."""


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether a cell stands for a number that is missing."""
    return isinstance(cell, Uncalculated) or bool(
        _MISSING.fullmatch(cell) or _NOT_FINITE.fullmatch(cell)
    )


def is_measurement(cell: str) -> bool:
    """Whether a cell begins like a measured value, which a title's "Run 3" does not."""
    return bool(re.match(r"\(?(?:[-+]?\d*[.,]\d|-\d|\d+[eE][-+]?\d)", cell))


def value_of(cell: str) -> float | complex | None:
    """The number in a cell, with either decimal mark; or None."""
    if _NUMBER.fullmatch(cell):
        return float(cell.translate(_PLAIN))
    if _NOT_FINITE.fullmatch(cell):
        return float(cell)
    if match := _COMPLEX.fullmatch(cell):
        return complex(match[1].translate(_PLAIN).replace("+-", "-").replace("--", "+") + "j")
    return None


def trimmed(cells: list[str]) -> list[str]:
    """Cells without their padding, and without the empty ones that end a row."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
