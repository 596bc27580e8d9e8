"""The values of one key of a grid: a list, a range, or a single value."""

import collections
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wpcn_jax.core.fields import Field
from wpcn_jax.io import units
from wpcn_jax.keys import field_of

MOST_VALUES = 100_000

_EXAMPLE = 'as in { from = "0 dBm", to = "40 dBm", count = 9 }'


def plain(value: Any) -> Any:
    """The same settings in what TOML and JSON can hold: arrays and ranges become lists."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    is_array = hasattr(value, "tolist")
    size = len(value[: MOST_VALUES + 1]) if isinstance(value, range) else is_array and value.size
    if size > MOST_VALUES:
        raise ValueError(f"a list is past the limit of {MOST_VALUES:,} values. Split the study.")
    if is_array:
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple | range) else value


def check_size(points: int) -> None:
    if points > MOST_VALUES:
        fault = f"the grid has {points:,} points, past the limit of {MOST_VALUES:,}"
        raise ValueError(f"{fault}. Split it into several studies.")


def values_of(key: str, given: Any) -> list[Any]:
    if not isinstance(given, Mapping):
        return given if isinstance(given, list) else [given]
    try:
        return _range(key, {str(name).lower(): value for name, value in given.items()})
    except ValueError as error:
        raise ValueError(f"the range of {key} is refused: {error}") from None


def typed_unit(values: list[Any]) -> str:
    """The unit that most of them were typed in."""
    flat = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return collections.Counter(map(units.unit_of, flat)).most_common(1)[0][0]


def _range(key: str, given: dict[str, Any]) -> list[Any]:
    field = field_of(key)
    if field.kind is int and "count" not in given:
        given.setdefault("step", 1)
    if given.keys() - {"scale"} not in ({"from", "to", "count"}, {"from", "to", "step"}):
        fault = f"it has {', '.join(given) or 'no keys'}"
        raise ValueError(f"{fault}. Give from, to, and count or step, {_EXAMPLE}.")
    scale = str(given.get("scale", "linear")).lower()
    if scale not in ("linear", "log"):
        raise ValueError(f'scale is {given["scale"]!r}. Give "linear" or "log".')
    unit = units.unit_of(given["from"])
    if units.is_logarithmic(unit) != units.is_logarithmic(units.unit_of(given["to"])):
        raise ValueError("only one of its ends is in decibels. Give both the same unit.")
    parse = units.parser_of(field)
    first, last = (units.in_unit(field, _number(given[end], parse), unit) for end in ("from", "to"))

    if scale == "log":
        if units.is_logarithmic(unit) or key.endswith("_db"):
            raise ValueError("decibels are logarithmic already. Drop scale.")
        if min(first, last) <= 0 or "step" in given:
            raise ValueError('scale = "log" needs ends above 0, and a count.')
        values = np.geomspace(first, last, _count(given["count"]))
        values = values.round() if field.kind is int else values
    elif "count" in given:
        values = np.linspace(first, last, _count(given["count"]))
    else:
        values = _stepped(first, last, _step(field, given["step"], unit))
    # Rounded, so that 0.1 + 0.2 is the 0.3 of a list, and a finer range keeps the stored points.
    values = np.where(np.abs(values) < 1e-14 * (scale == "linear") * np.ptp(values), 0, values)
    return [f"{value:.12g} {unit}" if unit else float(f"{value:.12g}") for value in values]


def _number(value: Any, parse: Callable[[str], float]) -> float:
    number = parse(value) if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not abs(number) < 1e300:
        raise ValueError(f"{value!r} is not a finite number. Give numbers, {_EXAMPLE}.")
    return number


def _count(given: Any) -> int:
    count = _number(given, units.parse_number)
    if count != int(count) or not 2 <= count <= MOST_VALUES:
        raise ValueError(f"count is {given!r}. Give a whole number from 2 to {MOST_VALUES:,}.")
    return int(count)


def _step(field: Field, given: Any, unit: str) -> float:
    """A range's step in the unit of its ends, in which a bare number counts."""
    own = units.unit_of(given)
    if own and units.is_logarithmic(unit) != units.is_logarithmic(own):
        raise ValueError(f"step is {given!r}, and its ends are not in that unit. Give a number.")
    if not own or units.is_logarithmic(unit):
        return _number(given, lambda text: units.parse_number(text.lower().partition("db")[0]))
    return units.in_unit(field, _number(given, units.parser_of(field)), unit)


def _stepped(first: float, last: float, step: float) -> np.ndarray:
    steps = abs((last - first) / step) if step else math.inf
    if not steps < MOST_VALUES:
        raise ValueError(f"it is past the limit of {MOST_VALUES:,} values. Give a longer step.")
    return first + math.copysign(step, last - first) * np.arange(math.floor(steps + 1e-9) + 1)
