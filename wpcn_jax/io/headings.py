"""The unit that a column's heading states."""

import contextlib
import re

from wpcn_jax.io.formats.cells import CELL_UNIT, is_unit

_LETTER = "A-Za-z\x80-\u024f\u03bc"
# The unit of "Efficiency at -10 dBm" is not dBm.
_LEVEL = re.compile(rf"(?<![\w.])[-+]?\d+(?:[.,]\d+)?\s?(?:{CELL_UNIT})(?![A-Za-z])")
_FIRST = r"(?:[kmunp\u00b5\u03bc]|kilo|milli|micro|nano|pico)?(?:w[hs]?|j|watts?|joules?)|db"
_FURTHER = r"( ?[/*\u00b7\u22c5] ?| per |[ .-](?=(h|hr|hours?|s|c?m)(\b|\d|\u00b2)))[\w^\u207b-]+"
_NAMED = rf"(?i:per ?cent|fraction|db[mw]|(?<![{_LETTER}])(?:{_FIRST})(?!/ [a-z]{{3}}|/o\b))"
_UNIT = re.compile(rf"(?:%|dB|{_NAMED})(?i:{_FURTHER})*(?![{_LETTER}])")
_BRACKETED = re.compile(r"[(\[](.*?)[)\]]")
_PRODUCT = re.compile(r"[^\W\d_]{1,20}([ */.\u00b7-]{1,3}[^\W\d_]{1,20}(\^?-\d)?){0,3}")
"""What Pint is given. It would evaluate any arithmetic."""


def unit_in(heading: str, expects_one: bool = False) -> str:
    """A unit of power, energy or ratio as it is written, with all that multiplies or divides it.

    Brackets come first. Outside them, W or NW may be a node's name, unless a unit is expected.
    Several units are listed, and so are no unit that is known.
    """
    text = re.sub("(?i)per ?cent|pct", "%", _LEVEL.sub("", heading)).replace("_", " ")
    texts = ";".join(_BRACKETED.findall(text)), text
    inside, bare = ([match[0] for match in _UNIT.finditer(each)] for each in texts)
    found = inside or [unit for unit in bare if expects_one or unit[0].lower() not in "wjknp"]
    return ", ".join(dict.fromkeys(found))


def as_symbol(unit: str) -> str:
    """A power such as `milliwatts` as its symbol, and any other unit as it is."""
    return re.sub(r"(?i)^(\w??)(ilo|illi|ano|ico)?watts?$", r"\1W", re.sub("(?i)micro", "u", unit))


def name_and_unit(heading: str) -> tuple[str, str]:
    """The two parts of `Power (mW)` or `power_mW`. Anything in last brackets counts as a unit."""
    if match := re.fullmatch(r"(.*?)\s*[(\[\uff08](.*)[)\]\uff09]", heading.strip()):
        return match[1], match[2].strip()
    match = re.fullmatch(r"(.+?)(?:[\s_/,]+(?:in[\s_])?|(?=%))([^\s_/,]+)", heading.strip())
    return (match[1], match[2]) if match and is_unit(match[2]) else (heading.strip(), "")


def size_in(si: str, unit: str) -> float | None:
    """What a unit such as `mJ/s` or `hours` is in this SI unit, if it is of that kind."""
    import pint

    if _PRODUCT.fullmatch(unit):
        product = re.sub(r"(?<=\w)-(?=\d)", "^-", re.sub(r"[-.](?=\D)", " ", unit))
        with contextlib.suppress(pint.PintError, ValueError, TypeError, AssertionError):
            return float(pint.get_application_registry().Quantity(1, product).m_as(si))
    return None
