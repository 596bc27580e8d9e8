"""Numbers, powers, energies, times and frequencies as people type them."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from wpcn_jax.core.fields import Field

_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,+-]*)")
_MICRO = "\N{GREEK SMALL LETTER MU}"
_PREFIXES = {"": 0, "k": 3, "m": -3, "u": -6, _MICRO: -6, "n": -9, "p": -12}
_WATTS, _JOULES, _SECONDS = ({p + unit: d for p, d in _PREFIXES.items()} for unit in "wjs")
"""The power of ten of each unit, in lower case."""
_HERTZ, _DECIBELS_TO_DBW = {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9}, {"dbw": 0, "dbm": -30}
_LONG_TIMES = {"sec": 1, "min": 60, "h": 3600}
_NO_ENERGIES = {".?f": "a capacitance, not an energy. C farads at V volts hold C V^2 / 2 joules"}

_NO_ENERGIES[".?ah"] = "a charge, not an energy. Multiply it by the voltage: 1 mAh at 3 V is 3mWh"
_NO_ENERGIES[".?w|db[mw]"] = "a power, not an energy. Multiply it by a time in seconds, for joules"
_SPELT = f"W kW mW {_MICRO}W nW pW dB dBm dBW dBm/Hz dBW/Hz W/Hz Hz kHz MHz GHz {_MICRO}J {_MICRO}s"
_SPELT += "".join(f" {prefix}bit/s {prefix}bit/J" for prefix in ("", *"kMG"))
_SPELLINGS = {unit.lower(): unit for unit in _SPELT.split()}
_MEGA_OR_MILLI = re.compile("[M\N{GREEK CAPITAL LETTER MU}](?i:j|w\\W?[hs]?)")


def parse_power(text: str | float) -> float:
    """Read a power as people type it.

    Args:
        text: A number of watts, or text such as "500mW", "10 µW" or "-90 dBm".

    Returns:
        The power in watts.

    Example:
        >>> import wpcn_jax as wpcn
        >>> wpcn.io.parse_power("500 mW"), wpcn.io.parse_power("30 dBm")
        (0.5, 1.0)
    """
    if not isinstance(text, str):
        return float(text)
    number, unit = _split(text, "a power such as 1, 500mW, 10uW or -90dBm")
    if is_decibels(unit):
        bels = (float(number) + _DECIBELS_TO_DBW[unit.lower()]) / 10
        return math.inf if bels > 308 else 10**bels
    return _scaled(text, _WATTS, "power. Use W, mW, uW, nW, pW, dBm or dBW")


def parse_energy(text: str) -> float:
    """Joules, from text such as `10 uJ`, `2 mWh` or `inf`."""
    if as_word(text) in ("inf", "infinity"):
        return math.inf
    number, unit = _split(text, "an energy such as 0.5, 10uJ or 2mWh")
    if match := re.fullmatch(r"(.?w)\W?([hs])", unit, re.IGNORECASE):
        return parse_power(number + match[1]) * _LONG_TIMES.get(match[2].lower(), 1)
    for pattern, reason in _NO_ENERGIES.items():
        if re.fullmatch(pattern, unit, re.IGNORECASE):
            raise ValueError(f"{text!r} is {reason}.")
    return _scaled(text, _JOULES, "energy. Use J, mJ, uJ, nJ, pJ, Wh or mWh")


def parse_duration(text: str) -> float:
    """Seconds, from text such as `10 ms` or `5 min`."""
    number, unit = _split(text, "a time such as 1, 10ms or 5min")
    if unit.lower() in _LONG_TIMES:
        return float(number) * _LONG_TIMES[unit.lower()]
    return _scaled(text, _SECONDS, "time. Use s, ms, us, ns, min or h")


def parse_frequency(text: str) -> float:
    """Hertz, from text such as `180 kHz`. No bandwidth is millihertz, so `mhz` is mega."""
    return _scaled(text, _HERTZ, "frequency. Use Hz, kHz, MHz or GHz")


def parse_per_watt(text: str) -> float:
    """A number in 1/W, from a bare one or from text such as `6.4/mW`."""
    number, unit = _split(text, "a number for each watt, such as 6400 or 6.4/mW")
    if unit[:1] not in ("", "/") or is_decibels(unit[1:]):
        raise ValueError(f"{text!r} is not a number for each watt. Write 6400 or 6.4/mW.")
    return float(number) / parse_power(f"1 {unit[1:]}")


def parse_density(text: str) -> float:
    """Watts for each hertz, from text such as `-160 dBm/Hz`."""
    power, _, per = text.partition("/")
    if unit_of(power) and not per.strip():
        raise ValueError(f"{text!r} is a power, among densities. Write it as in -160 dBm/Hz.")
    return parse_power(power) / parse_frequency(f"1 {per.strip()}")


def parse_bits(per: str, text: str) -> float:
    """Bits for each second or joule, from text such as `2 Mbit/s`. No rate is in millibits."""
    decades = {f"{prefix}bit/{per.lower()}": 3 * n for n, prefix in enumerate(("", *"kmg"))}
    return _scaled(text, decades, f"rate. Use bit/{per}, kbit/{per}, Mbit/{per} or Gbit/{per}")


def parse_number(text: str) -> float:
    """A plain number, or a percentage."""
    number, unit = _split(text, "a number such as 0.7")
    if unit not in ("", "%"):
        raise ValueError(f"{text!r} takes no unit. Give a plain number.")
    return float(number) / (100 if unit else 1)


def parse_ratio(text: str | float) -> float:
    """A ratio of powers, from a number or from text such as `512` or `27 dB`."""
    if not isinstance(text, str):
        return float(text)
    number, unit = _split(text, "a factor such as 512 or 27dB")
    return parse_power(f"{number} dBW") if unit.lower() == "db" else parse_number(text)


def watts(values: np.ndarray, unit: str) -> np.ndarray:
    """Powers in this unit, as watts."""
    with np.errstate(over="ignore"):
        linear, one = (10 ** (values / 10), 0) if is_decibels(unit) else (values, 1)
        return linear * parse_power(f"{one} {unit}")


def as_word(value: Any) -> Any:
    """A choice in any case, with spaces or underscores, as `constant-power`."""
    return "-".join(value.lower().replace("_", " ").split()) if isinstance(value, str) else value


def split_list(text: str) -> list[str]:
    """The items of `1,2` or `0,5; 1,5`: with semicolons, a comma is a decimal mark."""
    return [item.strip() for item in text.strip(" []").split(";" if ";" in text else ",")]


def format_power(watts: float) -> str:
    for unit in ("W", "mW", f"{_MICRO}W", "nW", "pW"):
        if watts >= (size := 10.0 ** _WATTS[unit.lower()]) * (1 - 5e-5):
            return f"{watts / size:.4g} {unit}"
    return f"{watts:.4g} W"


PARSERS: dict[str, Callable[[str], float]] = {"W": parse_power, "J": parse_energy}
PARSERS |= {"s": parse_duration, "Hz": parse_frequency, "1/W": parse_per_watt, "times": parse_ratio}
PARSERS |= {"W/Hz": parse_density} | {f"bit/{per}": partial(parse_bits, per) for per in "sJ"}
"""For the SI units of which users may type others."""


def parser_of(field: Field) -> Callable[[str], float]:
    return PARSERS.get(field.unit, parse_number)


def is_quantity(text: str) -> bool:
    """Whether it is a number, with or without a unit."""
    return _QUANTITY.fullmatch(_plain(text)) is not None


def unit_of(value: object) -> str:
    """The unit that a value was typed in, spelt properly. It is empty for a bare number."""
    unit = _split(value, "a number")[1] if isinstance(value, str) and is_quantity(value) else ""
    return _SPELLINGS.get(unit.lower().replace("u", _MICRO), unit)


def is_decibels(unit: str) -> bool:
    return unit.lower() in _DECIBELS_TO_DBW


def is_logarithmic(unit: str) -> bool:
    """Whether it is any kind of decibel, as dB, dBm and dBm/Hz are."""
    return unit.lower().startswith("db")


def is_power(unit: str) -> bool:
    return is_decibels(unit) or unit.casefold() in _WATTS


def in_unit(field: Field, value: float, unit: str) -> float:
    """A setting's value in SI units, as a number of this unit."""
    parse = parser_of(field)
    if is_logarithmic(unit):
        return round(10 * math.log10(value / parse(f"0 {unit}")), 10) if value > 0 else -math.inf
    return value / parse(f"1 {unit}")


def format_setting(field: Field, value: object, unit: str = "") -> str:
    """A study's setting for a table or a legend, in a unit if one is given."""
    if isinstance(value, tuple):
        return ", ".join(format_setting(field, item, unit) for item in value)
    if not isinstance(value, float) or value == math.inf:
        return "-" if value is None else str(value)
    if is_decibels(unit) or (unit and field.unit != "W"):
        return f"{in_unit(field, value, unit):.4g} {unit}"
    return format_power(value) if field.unit == "W" else f"{value:g}"


def bits_unit(bits: float, unit: str) -> str:
    """The multiple of bit/s or bit/J that suits this many."""
    return ("", "k", "M", "G")[sum(bits >= size for size in (1e3, 1e6, 1e9))] + unit


def format_bits(bits: float, per: str) -> str:
    unit = bits_unit(bits, f"bit/{per}")
    return f"{bits / parse_bits(per, f'1 {unit}'):.5g} {unit}"


def shifted(number: str, decades: int) -> float:
    """The number times a power of ten, by its exponent, so that "10 uW" is exactly 1e-5."""
    mantissa, _, exponent = number.lower().partition("e")
    return float(f"{mantissa}e{int(exponent or 0) + decades}")


def _scaled(text: str, decades: dict[str, int], advice: str) -> float:
    number, unit = _split(text, f"a number with a unit of {advice}")
    if unit and unit.lower() not in decades:
        raise ValueError(f"{text!r} has no known unit of {advice}.")
    return shifted(number, decades.get(unit.lower(), 0))


def _plain(text: str) -> str:
    # NFKC joins the two code points of the micro sign, and makes odd spaces plain.
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip("\ufeff \t\r\n")


def _split(text: str, wanted: str) -> tuple[str, str]:
    if (match := _QUANTITY.fullmatch(_plain(text))) is None:
        raise ValueError(f"{text!r} is not understood. Give {wanted}.")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError(f"The comma in {text!r} is ambiguous. Use a decimal point, or no mark.")
    if _MEGA_OR_MILLI.fullmatch(match[2]):
        kinds = "megawatts or milliwatts" if match[2][1:].lower() == "w" else "mega or milli"
        raise ValueError(f"{text!r} could be {kinds}. Write m for milli, or 1e6 for mega.")
    return match[1].replace(",", "."), match[2]
