"""A figure's curves as a table that pgfplots and MATLAB read."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from wpcn_jax.plot.curve_sets import CurveSet

_LONGEST_NAME = 56
"""MATLAB keeps 63 characters, and a repeated name gains its column's number."""


def table_of(found: CurveSet) -> str:
    """A line of names, and then columns between spaces, with `nan` where a curve has no point."""
    columns: dict[str, Iterable[Any]] = {}
    for name, cells in _columns(found):
        columns[f"{name}_{len(columns) + 1}" if name in columns else name] = cells
    rows = columns, *itertools.zip_longest(*columns.values(), fillvalue=math.nan)
    lines = ((v if isinstance(v, str) else f"{v:.8g}" for v in row) for row in rows)
    return "".join(" ".join(line) + "\n" for line in lines)


def _columns(found: CurveSet) -> Iterator[tuple[str, Iterable[Any]]]:
    x, y, has_own_x = found.layout.x, found.layout.y, bool(found.layout.along)
    steps = np.unique(np.concatenate([curve.x for curve in found.curves]))
    if found.places:
        yield "place", steps + 1
        texts = (_in_ascii(name).replace(", ", "/") for name in found.places)
        names = (re.findall(r"[\w.][\w./-]*", text) for text in texts)
        yield _name([x.key]), ["-".join(words) or "none" for words in names]
    elif not has_own_x:
        yield _name([x.key], x.shown_unit), steps
    for curve in found.curves:
        scheme = found.schemes[curve.scheme] * found.names_schemes
        words = found.panels[curve.panel], scheme, found.families[curve.family]
        sides = [("x", x, curve.x, curve.x_error)] * has_own_x
        for side, axis, values, errors in [*sides, ("y" * has_own_x, y, curve.y, curve.y_error)]:
            for ending, numbers in [("", values), ("error", errors)][: 1 + bool(errors.any())]:
                by_step = dict(zip(curve.x, numbers, strict=True))
                cells = numbers if has_own_x else [by_step.get(step, math.nan) for step in steps]
                yield _name(words, side, axis.shown_unit, ending), cells


def _name(words: Iterable[Any], *ending: str) -> str:
    """An identifier. Where it is too long, the words are cut and the ending is kept."""

    def joined(texts: Iterable[Any]) -> str:
        text = _in_ascii(" ".join(map(str, texts)).replace("/", " per "))
        text = re.sub(r"(?<=\d)\.(?=\d)", "p", re.sub(r"(?<!\w)-(?=\d)", "minus", text))
        return "_".join(re.findall("[A-Za-z0-9]+", text))

    name, end = joined(words), joined(ending)
    name = name if name[:1].isalpha() else f"curve_{name}"
    return f"{name[: _LONGEST_NAME - len(end) - 1].rstrip('_')}_{end}".rstrip("_")


def _in_ascii(text: str) -> str:
    """The text without mathematical markup or accents, and with Greek letters by their names."""
    text = text.replace(r"\mathrm", "").replace("\N{INFINITY}", "inf")
    text = re.sub("\N{GREEK SMALL LETTER MU}(?=[WJs])", "u", unicodedata.normalize("NFKD", text))
    text = re.sub("[\u03b1-\u03c9]", lambda m: unicodedata.name(m[0]).split()[-1].lower(), text)
    return text.encode("ascii", "ignore").decode()
