"""The unit that a column's heading states."""

import re

from wpcn_jax.io.formats.cells import CELL_UNIT, is_unit

UNCLEAR = "?"
"""Stands for a heading with several units, or with a power for each area."""

# The unit of "Efficiency at -10 dBm" is not dBm.
_LEVEL = re.compile(rf"(?<![\w.])[-+]?\d+(?:[.,]\d+)?\s?(?:{CELL_UNIT})(?![A-Za-z])")
_UNITS = re.compile(
    r"(?P<per_cent>%|(?i:per ?cent|pct))|(?P<fraction>(?i:fraction))"
    r"|(?P<decibels>(?i:db[mw])(?![a-z])|(?:dB|(?<![A-Za-z])(?i:db))(?![A-Za-z]))"
    r"|(?<![A-Za-z])(?P<watts>(?i:[kmunp\u00b5\u03bc]?w))(?i:atts?)?(?![A-Za-z]|/[ o])"
)
_PER_AREA = re.compile(r"(?i:w|dbm)\s*(?:/\s*c?m(?![wW])|c?m\^?[-\u207b])")
_BRACKETED = re.compile(r"[(\[](.*?)[)\]]")


def unit_in(heading: str, expects_power: bool = False) -> str:
    """A power's unit, "dB", "%", "fraction", `UNCLEAR`, or else nothing.

    Brackets come first. Outside them, W or NW may be a node's name, unless a power is expected.
    """
    text = _LEVEL.sub("", heading).replace("_", " ")
    found = [*_UNITS.finditer(" ".join(_BRACKETED.findall(text)))] or [
        match
        for match in _UNITS.finditer(text)
        if expects_power or (match["watts"] or "m")[0] in "mu\u00b5\u03bc"
    ]
    if not found:
        return ""
    units = [_spelt(match) for match in found]
    is_alone = len(units) == 1 or set(units) == {"%"}
    return units[0] if is_alone and not _PER_AREA.search(text) else UNCLEAR


def name_and_unit(heading: str) -> tuple[str, str]:
    """The two parts of `Power (mW)` or `power_mW`. Anything in last brackets counts as a unit."""
    if match := re.fullmatch(r"(.*?)\s*[(\[\uff08](.*)[)\]\uff09]", heading.strip()):
        return match[1], match[2].strip()
    match = re.fullmatch(r"(.+?)(?:[\s_/,]+(?:in[\s_])?|(?=%))([^\s_/,]+)", heading.strip())
    return (match[1], match[2]) if match and is_unit(match[2]) else (heading.strip(), "")


def _spelt(match: re.Match[str]) -> str:
    if match["decibels"]:
        return "dB" + {"m": "m", "w": "W", "": ""}[match[0][2:].lower()]
    return match["watts"] or ("%" if match["per_cent"] else "fraction")
