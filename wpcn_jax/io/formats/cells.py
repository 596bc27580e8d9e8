"""What a cell of a text table or a spreadsheet holds."""

import re

from wpcn_jax.io.units import from_per_cent, parse_power

LOGICAL = "true and false"
"""The unit of a column of booleans."""
CELL_UNIT = r"%|(?i:db[mw]?|[kmunp\u00b5\u03bc]w)|W"

_REAL = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{_REAL}", re.ASCII)
_COMPLEX = re.compile(rf"\(?((?:[-+]?{_REAL} ?[-+]-? ?|[-+]?){_REAL})[ij]\)?", re.ASCII)
_QUANTITY = re.compile(rf"([-+]?{_REAL}) ?({CELL_UNIT})")
_TRUTHS = {"false": 0.0, "true": 1.0}
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?]|#+(?![# ]))"
_MISSING = re.compile(rf"|na|n/a|null|none|-+|\?|{SPREADSHEET_ERROR}", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*|-+|%|per ?cent|fraction|db[mwi]?|lin(?:ear)?|a\.u\.|deg|rad|\u00b0[cf]?"
    r"|[kmgunp\u00b5\u03bc]?(?:[wvsmj]|hz|ohms?|\u03a9|watts?)(?:/m?[wv])?|[mun\u00b5\u03bc]a",
    re.IGNORECASE,
)
_PLAIN = str.maketrans({",": ".", "d": "e", "D": "e", " ": None})


class Uncalculated(str):
    """A workbook's formula that has no value yet."""


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit, or is true or false."""
    return bool(_NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell)) or has_unit(cell)


def has_unit(cell: str) -> bool:
    return bool(_QUANTITY.fullmatch(cell)) or cell.lower() in _TRUTHS


def is_gap(cell: str) -> bool:
    """Whether a cell stands for a number that is missing."""
    return isinstance(cell, Uncalculated) or bool(
        _MISSING.fullmatch(cell) or _NOT_FINITE.fullmatch(cell)
    )


def is_measurement(cell: str) -> bool:
    """Whether a cell begins like a measured value, which "Run 3" and "2.4 GHz" do not."""
    if re.match(rf"{_REAL} ?(?:[kmg]?(?:hz|ohms?|\u03a9)|[ck]?m)\b", cell, re.IGNORECASE):
        return False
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


def quantity_in(cell: str) -> tuple[float, str] | None:
    """The value and the unit of a cell such as `12%` or `-15 dBm`. Powers come in watts."""
    if cell.lower() in _TRUTHS:
        return _TRUTHS[cell.lower()], LOGICAL
    if not (match := _QUANTITY.fullmatch(cell)):
        return None
    number, unit = match[1].translate(_PLAIN), match[2]
    if unit == "%":
        return from_per_cent(number), unit
    return (float(number), "dB") if unit.lower() == "db" else (parse_power(number + unit), unit)


def trimmed(cells: list[str]) -> list[str]:
    """Cells without their padding, and without the empty ones that end a row."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
