"""What a cell of a text table or a spreadsheet holds."""

import re

from wpcn_jax.io.units import parse_power, shifted

LOGICAL = "true and false"
"""The unit of a column of booleans."""
CELL_UNIT = r"%|(?i:db[mw]?|[kmunp\u00b5\u03bc]w)|W"
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?]|#+(?![# ]))"

_REAL = r"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_QUANTITY = re.compile(rf"([-+]?{_REAL}) ?({CELL_UNIT})?")
_COMPLEX = re.compile(rf"\(?((?:[-+]?{_REAL} ?[-+]-? ?|[-+]?){_REAL})[ij]\)?")
_TRUTHS, _NOT_FINITE = {"false": 0.0, "true": 1.0}, r"[-+]?(?:nan|inf|infinity)"
_MISSING = re.compile(rf"(?i)|na|n/a|null|none|-+|\?|=.*|{_NOT_FINITE}|{SPREADSHEET_ERROR}")
_BARE = r"[\[(].*|-+|%|per ?cent|fraction|db[mwi]?|lin(?:ear)?|a\.u\.|deg|rad|\u00b0[cf]?|lu?x"
_SI = r"[kmgunp\u00b5\u03bc]?(?:[wvsmj]|wh|hz|ohms?|\u03a9|watts?|joules?)|[mun\u00b5\u03bc]a"
_UNIT = re.compile(rf"(?i){_BARE}|(?:{_SI})(?:[/*\u00b7].+| (?:h|c?m\W?-2))?")
_PLAIN = str.maketrans({",": ".", "d": "e", "D": "e", " ": None})


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit, or is true or false."""
    return bool(_QUANTITY.fullmatch(cell) or _COMPLEX.fullmatch(cell)) or cell.lower() in _TRUTHS


def is_word(cell: str) -> bool:
    """Whether a cell is no number, and does not stand for one that is missing."""
    return not (is_number(cell) or _MISSING.fullmatch(cell))


def is_measurement(cell: str) -> bool:
    """Whether a cell begins like a measured value, which "Run 3" and "2.4 GHz" do not."""
    is_setting = re.match(rf"(?i){_REAL} ?(?:[kmg]?(?:hz|ohms?|\u03a9)|[ck]?m)\b", cell)
    return not is_setting and bool(re.match(r"\(?(?:[-+]?\d*[.,]\d|-\d|\d+[eE][-+]?\d)", cell))


def quantity_in(cell: str) -> tuple[complex | None, str]:
    """The value, if any, and the unit of a cell such as `1,5`, `12%` or `-15 dBm`.

    A power comes in watts, and per cent as a fraction.
    """
    if match := _COMPLEX.fullmatch(cell):
        return complex(match[1].translate(_PLAIN).replace("+-", "-").replace("--", "+") + "j"), ""
    if re.fullmatch(_NOT_FINITE, cell.lower()):
        return float(cell), ""
    if not (match := _QUANTITY.fullmatch(cell)):
        return _TRUTHS.get(cell.lower()), LOGICAL
    number, unit = match[1].translate(_PLAIN), match[2] or ""
    if unit.lower() in ("", "db", "%"):
        return shifted(number, -2 * (unit == "%")), "dB" if unit.lower() == "db" else unit
    return parse_power(number + unit), unit
