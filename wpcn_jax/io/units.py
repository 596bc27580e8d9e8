"""Numbers and powers as people type them."""

import math
import re
import unicodedata

_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,+-]*)")
_MICRO = "\N{GREEK SMALL LETTER MU}"
_DECADES = {"": 0, "w": 0, "kw": 3, "mw": -3, "uw": -6, f"{_MICRO}w": -6, "nw": -9, "pw": -12}
_DECIBELS_TO_DBW = {"dbw": 0, "dbm": -30}
_LIKE_MEGA = ("M", "\N{GREEK CAPITAL LETTER MU}")


def parse_power(text: str | float) -> float:
    """Watts, from a number or from text such as `500mW`, `10 µW` or `-90 dBm`."""
    if not isinstance(text, str):
        return float(text)
    number, unit = _split(text, "a power such as 1, 500mW, 10uW or -90dBm")
    if unit.startswith(_LIKE_MEGA) and unit[1:].lower() == "w":
        raise ValueError(
            f"{text!r} could be megawatts or milliwatts. Write mW for milliwatts, "
            "or give megawatts in watts, such as 1e6."
        )
    if unit.lower() in _DECIBELS_TO_DBW:
        bels = (float(number) + _DECIBELS_TO_DBW[unit.lower()]) / 10
        return math.inf if bels > 308 else 10**bels
    if unit.lower() not in _DECADES:
        raise ValueError(f"{text!r} has no known unit of power. Use W, mW, uW, nW, pW, dBm or dBW.")
    # Shifting the exponent keeps "10 uW" and 1e-5 the very same number.
    mantissa, _, exponent = number.lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + _DECADES[unit.lower()]}")


def parse_number(text: str) -> float:
    """A plain number, or a percentage."""
    number, unit = _split(text, "a number such as 0.7")
    if unit not in ("", "%"):
        raise ValueError(f"{text!r} takes no unit. Give a plain number.")
    return float(number) / (100 if unit else 1)


def split_list(text: str) -> list[str]:
    """The items of `1,2` or `0,5; 1,5`: with semicolons, a comma is a decimal mark."""
    return [item.strip() for item in text.strip(" []").split(";" if ";" in text else ",")]


def format_power(watts: float) -> str:
    for unit in ("W", "mW", f"{_MICRO}W", "nW", "pW"):
        if watts >= (size := 10.0 ** _DECADES[unit.lower()]) * (1 - 5e-5):
            return f"{watts / size:.4g} {unit}"
    return f"{watts:.4g} W"


def format_setting(name: str, value: object) -> str:
    """A study's setting for a table or a legend."""
    if isinstance(value, tuple):
        return ", ".join(format_setting(name, item) for item in value)
    if isinstance(value, float):
        is_power = name in ("p_avg", "p_max", "noise", "circuit_power")
        return format_power(value) if is_power else f"{value:g}"
    return "-" if value is None else str(value)


def _split(text: str, wanted: str) -> tuple[str, str]:
    # NFKC joins the two code points of the micro sign, and makes odd spaces plain.
    plain = (
        unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip("\ufeff \t\r\n")
    )
    match = _QUANTITY.fullmatch(plain)
    if match is None:
        raise ValueError(f"{text!r} is not understood. Give {wanted}.")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError(f"The comma in {text!r} is ambiguous. Use a decimal point, or no mark.")
    return match[1].replace(",", "."), match[2]
