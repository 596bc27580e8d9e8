"""What a figure of curves calls its quantities, and the units that it shows them in."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from wpcn_jax.core.fields import Field
from wpcn_jax.core.measures import MEASURES
from wpcn_jax.io.units import PARSERS, bits_unit, format_setting, in_unit, is_logarithmic, parser_of
from wpcn_jax.keys import CHOICES, field_of, plain_field
from wpcn_jax.plot.style import LONGEST_LABEL, as_text
from wpcn_jax.schemes.catalogue import SCHEMES

MEASURE = "shown measure"
"""The setting that tells measures apart. No key or parameter has a space."""


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def node_of(measure: str) -> int:
    """The node whose throughput a measure is, from 1. It is 0 for any other."""
    found = re.fullmatch(r"node_throughput_(\d+)", measure)
    return int(found[1]) if found else 0


def measure_field(key: str, node_weights: Any = 1) -> Field:
    if node := node_of(key):
        return MEASURES["throughput"].but(label=f"Throughput of node {node}", short=f"Node {node}")
    field = MEASURES.get(key) or plain_field(key)
    is_weighted = key == "throughput" and np.any(np.not_equal(node_weights, 1))
    return field.but(label=f"Weighted {field.label.lower()}") if is_weighted else field


class Axis(NamedTuple):
    """How a setting or a measure is shown. What is left out follows from it and from its values.

    Attributes:
        label: The user's own, in place of the field's.
        limits: Numbers in the unit shown, or text with a unit.
    """

    key: str | None
    log: bool | None = None
    unit: str = ""
    field: Any = None
    label: str | None = None
    limits: Sequence[Any] | None = None

    def settled(self, values: Sequence[Any]) -> Self:
        """The axis with the unit and the scale for these values."""
        field, unit, label = self.field or field_of(str(self.key)), self.unit, self.label
        sizes = [*filter(is_number, values)]
        if is_logarithmic(unit) and min(sizes, default=1) <= 0:
            unit = ""
        if not unit and field.unit in ("bit/s", "bit/J"):
            unit = bits_unit(max(sizes, default=0), field.unit)
            # The user cannot have known which multiple this would be.
            label = label and label.removesuffix(f" ({unit})") + f" ({unit})"
        axis = self._replace(field=field, unit=unit, label=label)
        spans_decades = bool(sizes) and 0 < 100 * min(sizes) <= max(sizes)
        is_wide = spans_decades and not axis.is_in_decibels
        return axis._replace(log=is_wide if self.log is None else self.log)

    @property
    def is_in_decibels(self) -> bool:
        return is_logarithmic(self.shown_unit)

    @property
    def shown_unit(self) -> str:
        unit = self.unit or self.field.unit
        return "" if unit == "times" else unit

    @property
    def text(self) -> str:
        if self.label is not None:
            return as_text(self.label, LONGEST_LABEL)
        field, unit = self.field, self.shown_unit
        has_symbol = field.short.startswith("$") and field.short not in field.label
        return field.label + f" {field.short}" * has_symbol + f" ({unit})" * bool(unit)

    def shown(self, value: Any) -> float:
        """A value in SI units, in the unit shown."""
        return in_unit(self.field, value, self.unit) if self.unit and is_number(value) else value

    @property
    def shown_limits(self) -> list[float]:
        parse = parser_of(self.field)
        return [self.shown(parse(v)) if isinstance(v, str) else v for v in self.limits or ()]


class Wording(NamedTuple):
    """The words for settings and their values.

    Attributes:
        units: The unit in which to show each setting.
        names: The user's own for keys, and for values that are words, such as schemes and measures.
    """

    units: Mapping[str, str]
    names: Mapping[str, str]

    def value(self, key: str, value: Any) -> str:
        if isinstance(value, str) and value in self.names:
            return as_text(self.names[value], LONGEST_LABEL)
        if key == MEASURE:
            return measure_field(value).short or measure_field(value).label
        if key == "scheme":
            return as_text(getattr(SCHEMES.get(value), "label", None) or value, LONGEST_LABEL)
        text = as_text(format_setting(field_of(key), value, self.units.get(key, "")), LONGEST_LABEL)
        if key in CHOICES:
            return (CHOICES[key].label if value in CHOICES[key].kinds else str.capitalize)(text)
        return text if isinstance(value, str) else text.replace("inf", "\N{INFINITY}")

    def legend(self, settings: Mapping[str, Any]) -> str:
        parts = []
        for key, value in settings.items():
            field = field_of(key)
            if isinstance(value, str):
                parts.append(self.value(key, value))
            elif value is not None:
                name = as_text(self.names[key]) if key in self.names else field.short or field.label
                unit = "" if field.unit in PARSERS else field.unit
                parts.append(f"{name} = {self.value(key, value)} {unit}".strip())
        return ", ".join(parts)
