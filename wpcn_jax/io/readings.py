"""A trace's readings as joules or watts: their unit, and the numbers that are no readings."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wpcn_jax.io import units
from wpcn_jax.io.formats.cells import quantity_in
from wpcn_jax.io.formats.sheet import Matrix, Sheet
from wpcn_jax.io.headings import size_in, unit_in
from wpcn_jax.io.table import Table

_NO_WORD = re.compile(r"(?i)(node|user|sensor|device|n|sheet|arr|unnamed:)?[ _]?\d*")
_FOR_EACH_EPOCH = re.compile(r"(?i) ?(/|[ _]per[ _]) ?(epoch|slot|step|sample|node)\b")
_WORDS = r"irradian|radiat|illumin|current|voltage|\b(ghi|dni|dhi|per|kilo|milli|micro|nano)\b"
_SIGNS = r"/|\bc?m\W{0,2}[2\u00b2]|\d[.,^e]-?\d|10\W*[\u207b\u00b3]|[x*\u00d7] ?10|\b10+ ?x|\b1000"
_CHANGES_THE_UNIT = re.compile(f"(?i){_WORDS}|{_SIGNS}")
"""In the rest of a heading."""
_MARKS = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 65535)
_TOTAL = re.compile(r"(?i)\W*(grand |sub)?(totals?|summ?e?|mean|average|avg|gesamt)\b")
_LEAST_RISES = 8
"""Of energies that never fall, to be taken for a running total without a word for that."""


class Size(NamedTuple):
    """What a 1 in the file is, in joules or watts. For decibels, it is what a 0 is."""

    size: float
    is_power: bool
    is_decibels: bool = False

    def in_si(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.size * (units.watts(values, "dBW") if self.is_decibels else values)


def size_of(unit: str) -> Size:
    """The size that a unit stands for, alone or after a number."""
    number, word = re.findall(r"(?s)^\s*([-+.,\d]*(?:[eE][-+]?\d+)?)\s*(.*?)\s*$", unit)[0]
    for si in "WJ" * (not is_symbol(word) and not word.startswith("M")):
        if size := size_in(si, word):
            number, word = str(size * units.parse_number(number or "1")), si
    is_decibels = units.is_decibels(word) and not number
    parse = units.parse_power if units.is_power(word) else units.parse_energy
    if not 0 < (size := parse(f"{number or 1 - is_decibels} {word}")) < np.inf:
        raise ValueError(f"{unit!r} is no unit. Give one such as uJ or mW, or a size above 0.")
    return Size(size, parse is units.parse_power, is_decibels)


def is_symbol(unit: str) -> bool:
    """Whether it is at most one symbol of a power or an energy, in any case."""
    return bool(re.fullmatch(r"(?i)|.?(w[hs]?|j)|db[mw]", unit))


def heading_unit(sheet: Sheet, column: int) -> str:
    """The unit in a column's heading, or in its array's name, with all that might belong to it."""
    heading = sheet.heading(column) or " ".join(sheet.remarks * bool(sheet.shape))
    heading = _FOR_EACH_EPOCH.sub("", heading).replace("_", " ")
    unit = unit_in(heading, expects_one=True)
    in_brackets = re.findall(r"[(\[](?:in )?(.*?)[)\]]", heading) if unit else []
    unit = next((whole for whole in in_brackets if unit in whole), unit)
    return f"({heading})" if unit and _CHANGES_THE_UNIT.search(heading.replace(unit, "")) else unit


def stated_unit(sheet: Sheet, column: int, nodes: Sequence[str]) -> str:
    """A column's unit. Without one it is joules, if the file has no words but the nodes' names."""
    known = {*map(str.casefold, nodes)}
    words = (word.strip(' \t,;|"') for word in (*sheet.names, *sheet.units, *sheet.remarks))
    if all(word.casefold() in known or _NO_WORD.fullmatch(word) for word in words):
        return "J"
    with contextlib.suppress(ValueError):
        if (unit := heading_unit(sheet, column)) and size_of(unit):
            return unit
    fault = f"{sheet.described(column)} is in no unit of energy or power that is known"
    examples = "`unit=J`, `unit=mW` or, for each W/m2, `unit=15uW`"
    raise ValueError(f"{fault}. Say what 1 is worth to a node, as in {examples}.")


def refuse_row_of_totals(sheet: Sheet) -> None:
    """Refuse a last row that a label calls a total, unless every row has that label."""
    for row, j in itertools.product(range(len(sheet.lines))[-3:], range(sheet.width)):
        if _TOTAL.match(sheet.text(row, j)) and not _TOTAL.match(sheet.text(0, j)):
            remedy = "Delete it, or choose the rows above with `window`."
            raise ValueError(f"{sheet.place(row, j)} marks a row of totals. {remedy}")


def without_offsets(table: Table, sizes: Sequence[Size], whole: Sheet) -> Matrix:
    """The readings with 0 for a sensor's offsets at night. Marks for missing ones are refused.

    An offset is small beside the `whole` trace, since the table may be a window at night.
    """
    values, remedy = table.values, "Fill it in, or choose other rows with `window`"
    negative = (values < 0) & [not size.is_decibels for size in sizes]
    like_mark = np.isin(np.abs(values), _MARKS)
    is_mark = like_mark & (values > np.maximum(900, 3 * (values * ~like_mark).max(axis=0)))
    table.refuse(is_mark, f"is the mark of a missing reading. {remedy}")
    needs_peaks = negative.any() and len(values) < len(whole.lines)
    peaks = np.array([_peak(whole, j) for j in table.columns]) if needs_peaks else 0
    dark = np.pad(table.is_offset(peaks) & ~like_mark, ((1, 1), (0, 0)), constant_values=True)
    at_night = dark[1:-1] & (dark[:-2] | dark[2:])
    table.refuse(negative & ~at_night, f"is negative, as a missing reading's mark is. {remedy}")
    return table.raised_to_zero(negative)


def _peak(sheet: Sheet, column: int) -> float:
    return np.nanmax([(quantity_in(cell)[0] or 0).real for cell in {*sheet.texts(column)}])


def refuse_sums(table: Table, sizes: Sequence[Size]) -> None:
    """Refuse a running total of energy, and a last row that is the sum of the others."""
    values, words = table.values, [*map(table.sheet.words, table.columns)]
    steps = np.diff(values, axis=0, prepend=values[:1])
    least = [2 if re.search("total|sum|meter|count", each) else _LEAST_RISES for each in words]
    is_running = (steps >= 0).all(axis=0) & ((steps > 0).sum(axis=0) >= least)
    is_running |= [bool(re.search("cumul|running", each)) for each in words]
    is_running &= [not size.is_power for size in sizes]
    otherwise = "or give `totals=false` if each row is one epoch's"
    fault = f"is in a running total. Take its steps with `totals=true`, {otherwise}"
    table.refuse(is_running & (steps > 0), fault)
    is_sum = np.isclose(2 * values, values.sum(axis=0), 1e-6, 0) & ((values > 0).sum(axis=0) > 3)
    is_last = np.arange(len(values)) == len(values) - 1
    fault = f"is the total of the rows above. Delete it, {otherwise}"
    table.refuse((is_sum.all(axis=1) & is_last)[:, None], fault)
