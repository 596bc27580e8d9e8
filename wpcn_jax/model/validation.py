"""Which values a problem may hold: errors for concrete ones, a flag for traced ones."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from wpcn_jax.numerics.arrays import Flag
from wpcn_jax.numerics.devices import is_on_cpu

_MOST_FETCHED = 2**16


class FieldError(ValueError):
    """A refusal of one field of a problem. Its message begins with that field's name."""

    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


class Rule(NamedTuple):
    axes: tuple[str, ...]
    remedy: str
    may_be_scalar: bool = False
    may_be_zero: bool = True
    most: float = math.inf
    optional: bool = False
    is_complex: bool = False
    may_be_infinite: bool = False
    broadcasts: bool = False
    weighs_epochs: bool = False

    def as_array(self, name: str, value: Any) -> Any:
        return (as_array if self.is_complex else as_real_array)(name, value, self.remedy)

    def accepts(self, value: Any) -> Any:
        high_enough = value >= 0 if self.may_be_zero else value > 0
        is_closed = self.most < math.inf or self.may_be_infinite
        return high_enough & (value <= self.most if is_closed else value < math.inf)

    def fits(self, shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
        if self.broadcasts and len(shape) <= len(full):
            return all(
                size in (1, most) for size, most in zip(shape[::-1], full[::-1], strict=False)
            )
        return shape == full or (self.may_be_scalar and not shape)


_GAINS = Rule(
    ("epochs", "nodes"),
    "Gains are finite linear power gains of 0 or more. Convert dB with 10 ** (dB / 10), "
    "and drop epochs with missing values.",
)
_WATTS = "Give a finite power in watts, {}. Convert dBm with 10 ** (dBm / 10 - 3)."
_NUMBERS = "Give an array of numbers."
_WEIGHTS = "Weights are finite and 0 or more."
RULES = {
    "gains": _GAINS,
    "p_avg": Rule((), _WATTS.format("0 or more")),
    "p_max": Rule(
        (), _WATTS.format("above 0 (a large one stands for no peak limit)"), may_be_zero=False
    ),
    "noise": Rule((), _WATTS.format("above 0"), may_be_zero=False),
    "circuit_power": Rule(("nodes",), _WATTS.format("0 or more"), may_be_scalar=True),
    "efficiency": Rule(
        ("nodes",), "Give a fraction from 0 to 1: 70% is 0.7.", may_be_scalar=True, most=1
    ),
    "uplink_gains": _GAINS._replace(optional=True),
    "node_weights": Rule(("nodes",), _WEIGHTS, optional=True),
    "epoch_weights": Rule(("epochs",), _WEIGHTS, optional=True, weighs_epochs=True),
}


def as_real_array(name: str, value: Any, remedy: str = _NUMBERS) -> Any:
    value = as_array(name, value, remedy)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        array = ", and an array's channels go to MultiAntennaProblem" * (value.ndim > 2)
        raise ValueError(
            f"{name} is complex. Give real values: a power gain is abs(h) ** 2{array}."
        )
    return value


def as_array(name: str, value: Any, remedy: str = _NUMBERS) -> Any:
    """A JAX array as it is, and anything else as a NumPy array, if it holds numbers."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, or drop their epochs.")
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths. Make them equal.") from None
    if not jnp.issubdtype(value.dtype, jnp.number) and value.dtype != bool:
        shown = repr(value.item()) if value.ndim == 0 else f"an array of {value.dtype}"
        raise ValueError(f"{name} is {shown}, not numbers. {remedy}")
    return value


def check_shapes(fields: Mapping[str, Array], rules: Mapping[str, Rule]) -> None:
    """Refuse a field whose shape does not fit the sizes of the first."""
    first = next(iter(fields))
    shape, axes = fields[first].shape, rules[first].axes
    if len(shape) != len(axes):
        raise ValueError(
            f"{first} has shape {shape}, but must be ({', '.join(axes)}). Use {first}[:, None] "
            f"for one node, {first}[None, :] for one epoch, and jax.vmap for a batch of problems."
        )
    if 0 in shape:
        raise ValueError(f"{first} is empty, with shape {shape}. Give at least one epoch and node.")
    sizes = dict(zip(axes, shape, strict=True))
    for name, value in fields.items():
        rule = rules[name]
        expected = tuple(sizes[axis] for axis in rule.axes)
        if rule.fits(value.shape, expected):
            continue
        if not rule.axes:
            remedy = "Give one number, and use jax.vmap to solve for several."
        else:
            remedy = f"Give shape {expected}, which is ({', '.join(rule.axes)}) of the gains"
            remedy += ", or one number." if rule.may_be_scalar else "."
            if rule.broadcasts and value.shape == expected[:1]:
                remedy += f" Use {name}[:, None] for the same in every node."
        raise FieldError(f"{name} has shape {value.shape}. {remedy}", name)


def on_host_if_cheap(value: Any) -> Any:
    """A concrete array in NumPy, where nothing needs compiling, unless that is a large copy."""
    is_cheap = is_on_cpu(value) or value.size <= _MOST_FETCHED
    return np.asarray(value) if is_cheap and getattr(value, "is_fully_addressable", True) else value


def check_values(name: str, rule: Rule, value: Any) -> None:
    """Raise on the first bad entry of a concrete array."""
    value = on_host_if_cheap(value)
    value = abs(value) if rule.is_complex else value
    least, greatest = float(value.min()), float(value.max())
    if not (rule.accepts(least) and rule.accepts(greatest)):
        entries = np.asarray(value)
        index = np.unravel_index(np.argmin(rule.accepts(entries)), entries.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        found = f"{entries[index]:g} in {entries.dtype}"
        raise FieldError(f"{name}{place} is {found}. {rule.remedy}", name)
    if rule.weighs_epochs and greatest == 0:
        verb = "are" if name.endswith("s") else "is"
        raise FieldError(f"{name} {verb} all 0. Give at least one epoch a positive value.", name)


def holds_valid_values(fields: Mapping[str, Array], rules: Mapping[str, Rule]) -> Flag:
    """`check_values` as a flag, for values that are known only at run time."""

    def holds(rule: Rule, value: Array) -> Flag:
        if value.ndim < 2:
            return rule.accepts(value).all()
        # A vectorised minimum may drop NaN, and a sum never does. Both beat an elementwise test.
        finite = jnp.isfinite(value.sum())
        return finite if rule.is_complex else (value.min() >= 0) & finite

    flags = [holds(rules[name], value) for name, value in fields.items()]
    flags += [value.max() > 0 for name, value in fields.items() if rules[name].weighs_epochs]
    return functools.reduce(jnp.logical_and, flags)
