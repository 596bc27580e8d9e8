"""The types of a study's values, which read numbers, powers and words as people type them."""

import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from wpcn_jax.io.rows import conditions_in
from wpcn_jax.io.units import (
    as_word,
    parse_duration,
    parse_energy,
    parse_frequency,
    parse_number,
    parse_per_watt,
    parse_power,
    parse_ratio,
)


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    if isinstance(value, str):
        return math.inf if as_word(value) in ("inf", "infinity") else parse_number(value)
    return value


def _parsed_by(parse: Callable[[str], float]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(value) if isinstance(value, str) else _number(value))


def _columns(value: Any) -> Any:
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else _listed(value)


def _rows(value: Any) -> str:
    """One text for a table or a text, so that a point can be hashed and shown in a legend."""
    return ";".join(f"{column}={wanted}" for column, wanted in conditions_in(value).items())


def as_key(name: Any) -> str:
    """A key in any case, with spaces or dashes, as `path_loss_db`."""
    return "_".join(str(name).lower().replace("-", " ").split())


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _not_empty(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values:
        raise ValueError("the list is empty")
    return values


Value = TypeVar("Value")
Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Unbounded = Annotated[float, BeforeValidator(_number)]
Watts = Annotated[float, _parsed_by(parse_power), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_number)]
# One value for all nodes, or one for each.
ByNode = Annotated[tuple[Value, ...], BeforeValidator(_listed), AfterValidator(_not_empty)]
Word = Annotated[Value, BeforeValidator(as_word)]
Hertz = Annotated[float, _parsed_by(parse_frequency)]
Joules = Annotated[float, _parsed_by(parse_energy), Field(ge=0)]
FiniteJoules = Annotated[Joules, Field(allow_inf_nan=False)]
Seconds = Annotated[float, _parsed_by(parse_duration), Field(gt=0, allow_inf_nan=False)]
PerWatt = Annotated[float, _parsed_by(parse_per_watt)]
Ratio = Annotated[float, _parsed_by(parse_ratio), Field(allow_inf_nan=False)]
Rows = Annotated[str, BeforeValidator(_rows)]
Listed = Annotated[tuple[Value, ...], BeforeValidator(_listed)]
# A list, or one text with commas.
Names = Annotated[tuple[Value, ...], BeforeValidator(_columns)]
