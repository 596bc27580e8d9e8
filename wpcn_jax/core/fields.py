"""The axes of a problem, and the declaration of a field.

A field is declared once, in the class that holds it. Its validation, its flag, its key in a study,
its column and its label in a figure all follow from that.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from wpcn_jax.numerics.arrays import Flag, is_traced
from wpcn_jax.numerics.devices import is_on_cpu
from wpcn_jax.numerics.pytrees import Pytree, by_class, dataclass_fields
from wpcn_jax.numerics.reductions import max_rows, sum_rows, sum_rows_once

PerEpoch = Float[Array, " epochs"]
EpochFlags = Bool[Array, " epochs"]
PerNode = Float[Array, " nodes"]
Table = Float[Array, "epochs nodes"]
ByNode = Float[Array, "*nodes"]
"""One value for all nodes, or one for each."""
# Inside the library the nodes come first: with the long axis last, a CPU vectorises every step.
PerLink = Float[Array, "nodes epochs"]
LinkFlags = Bool[Array, "nodes epochs"]
Extra = Inexact[Array, "rows epochs"] | None
"""What a model decides beyond the power and the time shares."""

Numbers = ArrayLike | Sequence[Any]
Names = Sequence[str] | None


sum_nodes, sum_nodes_once, max_nodes = sum_rows, sum_rows_once, max_rows

_MOST_FETCHED = 2**16


class FieldError(ValueError):
    """A refusal of one field of a problem. Its message begins with that field's name."""

    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


_IN_UNIT = {"W": "watts", "J": "joules", "s": "seconds", "Hz": "hertz", "m": "metres"}
_CELLS = "A cell of Q mAh at V volts holds 3.6 Q V joules, and a capacitor of C farads C V^2 / 2."
_CONVERSIONS = {"W": "Convert dBm with 10 ** (dBm / 10 - 3).", "J": _CELLS}


@dataclasses.dataclass(frozen=True)
class Field:
    """The declaration of a problem's field, a parameter or any other setting.

    Attributes:
        label: Its name on an axis and in --help.
        short: Its name in a legend. A symbol between dollar signs also follows the label.
        unit: Its SI unit. Users may type a power, an energy, a time or a frequency in others.
        range: The values that it may have, as an interval.
        default: None makes it optional. Without any, it must be given.
        kind: `float`, `complex`, `int`, `bool`, `str`, a `list` of names, a `dict` of conditions,
            a tuple of the words that it may be, `Part`, or `object` for what only Python can give.
        hint: What a refusal adds to the range.
        may_be_scalar: Whether one number can stand for all of its axes.
        broadcasts: Whether any of its axes may have a length of 1.
        weighs_epochs: Whether the means over the epochs are weighted by it.
    """

    label: str
    short: str = ""
    unit: str = ""
    axes: tuple[str, ...] = ()
    range: str = "[0, inf)"
    default: Any = dataclasses.field(default_factory=lambda: dataclasses.MISSING)
    kind: Any = float
    hint: str = ""
    may_be_scalar: bool = True
    broadcasts: bool = False
    weighs_epochs: bool = False

    def but(self, **changes: Any) -> "Field":
        return dataclasses.replace(self, **changes)

    def declared(self, **options: Any) -> Any:
        """This as a field of a dataclass."""
        return dataclasses.field(default=self.default, metadata={"field": self}, **options)

    @property
    def is_required(self) -> bool:
        return self.default is dataclasses.MISSING

    @functools.cached_property
    def limits(self) -> tuple[float, ...]:
        return tuple(map(float, self.range[1:-1].split(",")))

    @property
    def allowed(self) -> str:
        """Its range in words, as in "a finite number above 0"."""
        (least, most), opening, closing = self.limits, self.range[0], self.range[-1]
        noun = "whole number" if self.kind is int else "number"
        if most < math.inf:
            ends = f"{'above ' * (opening == '(')}{least:,g} to {'below ' * (closing == ')')}"
            return f"a {noun} from {ends}{most:,.12g}"
        lowest = f" of {least:g} or more" if opening == "[" else f" above {least:g}"
        noun = f"finite {noun}" if closing == ")" and self.kind is not int else noun
        return f"a {noun}{lowest * (least > -math.inf)}{', or inf' * (closing == ']')}"

    @property
    def remedy(self) -> str:
        unit = f", in {_IN_UNIT.get(self.unit, self.unit)}" * bool(self.unit)
        parts = f"Give {self.allowed}{unit}.", _CONVERSIONS.get(self.unit), self.hint
        return " ".join(filter(None, parts))

    def accepts(self, value: Any) -> Any:
        least, most = self.limits
        high_enough = value >= least if self.range[0] == "[" else value > least
        return high_enough & (value <= most if self.range[-1] == "]" else value < most)

    def as_array(self, name: str, value: Any) -> Any:
        return (as_array if self.kind is complex else as_real_array)(name, value, self.remedy)

    def checked(self, name: str, value: Any, **sizes: int) -> Any:
        """The value as an array, if it fits these sizes and, unless traced, the range."""
        array = self.as_array(name, value)
        self.check_shape(name, array.shape, sizes)
        if not is_traced(value):
            with jax.ensure_compile_time_eval():
                self.check_values(name, array)
        return array

    def check_shape(self, name: str, shape: tuple[int, ...], sizes: Mapping[str, int]) -> None:
        """Refuse a shape that does not fit. An axis with no size here may have any."""
        full = tuple(sizes.get(axis) or max(math.prod(shape), 1) for axis in self.axes)
        spreads = all(n in (1, most) for n, most in zip(shape[::-1], full[::-1], strict=False))
        fits = spreads and len(shape) <= len(full) if self.broadcasts else shape == full
        if fits or (self.may_be_scalar and not shape):
            return
        remedy = "Give one number, and use jax.vmap for several."
        if self.axes:
            remedy = f"Give shape {full}, which is ({', '.join(self.axes)})"
            remedy += ", or one number." if self.may_be_scalar else "."
        if self.broadcasts and shape == full[:1]:
            remedy += f" Use {name}[:, None] for the same in every node."
        raise FieldError(f"{name} has shape {shape}. {remedy}", name)

    def check_values(self, name: str, value: Any) -> None:
        """Raise on the first bad entry of a concrete array."""
        value = on_host_if_cheap(value)
        value = abs(value) if self.kind is complex else value
        least, greatest = float(value.min()), float(value.max())
        if not (self.accepts(least) and self.accepts(greatest)):
            entries = np.asarray(value)
            index = np.unravel_index(np.argmin(self.accepts(entries)), entries.shape)
            place = f"[{', '.join(map(str, index))}]" if index else ""
            found = f"{entries[index]:g}" + " in float32" * (entries.dtype == np.float32)
            raise FieldError(f"{name}{place} is {found}. {self.remedy}", name)
        if self.weighs_epochs and greatest == 0:
            verb = "are" if name.endswith("s") else "is"
            raise FieldError(f"{name} {verb} all 0. Give at least one epoch a value above 0.", name)

    def holds(self, value: Array) -> Flag:
        """`check_values` as a flag, for values that are known only at run time."""
        if value.ndim < 2 or self.range != "[0, inf)":
            is_in_range = self.accepts(value).all()
            return is_in_range & (value.max() > 0) if self.weighs_epochs else is_in_range
        # A vectorised minimum may drop NaN, and a sum never does. Both beat an elementwise test.
        finite = jnp.isfinite(value.sum())
        return finite if self.kind is complex else (value.min() >= 0) & finite


ABOVE_ZERO, FRACTION, ANY_NUMBER = "(0, inf)", "[0, 1]", "(-inf, inf)"
BY_NODE = ("nodes",)


def declare(*facts: Any, **more: Any) -> Any:
    """A field of a dataclass, from the arguments of `Field`."""
    return Field(*facts, **more).declared()


@by_class
def fields_of(kind: type) -> dict[str, Field]:
    """A dataclass's declared fields, in the order of its arguments."""
    return {f.name: f.metadata["field"] for f in dataclass_fields(kind) if "field" in f.metadata}


def check_fields(value: Any, **sizes: int) -> None:
    """Refuse a dataclass whose declared fields do not fit these sizes or their ranges."""
    for name, field in fields_of(type(value)).items():
        if not field.default is getattr(value, name) is None:
            field.checked(name, getattr(value, name), **sizes)


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    """Refuse an argument that is no integer within these limits."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"from {least} to {most:,}" if most < math.inf else f"of {least} or more"
        raise ValueError(f"{name} is {value!r}. Give an integer {limits}, with no decimal point.")


class Part(Pytree):
    """The base of a problem's field that a study chooses by name, such as a harvester."""

    def prepared(self, dtype: Any) -> Self:
        """The same value in JAX arrays of one precision, as its methods need it."""
        return jax.tree.map(lambda value: jnp.asarray(value, dtype), self)

    def check_for(self, gains: Any, p_max: Any) -> None:
        """Refuse what is wrong at the powers that these gains let a node receive."""

    def warn_for(self, gains: Any, p_avg: Any, p_max: Any) -> None:
        """Warn of what is unlikely at those powers."""


_NUMBERS = "Give an array of numbers."
IS_COMPLEX = "is complex. Give real values: a power gain is abs(h) ** 2"


def as_real_array(name: str, value: Any, remedy: str = _NUMBERS) -> Any:
    if jnp.iscomplexobj(value := as_array(name, value, remedy)):
        array = ", and an array's channels have a problem of their own" * (value.ndim > 2)
        raise ValueError(f"{name} {IS_COMPLEX}{array}.")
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


def on_host_if_cheap(value: Any) -> Any:
    """A concrete array in NumPy, where nothing needs compiling, unless that is a large copy."""
    is_cheap = is_on_cpu(value) or value.size <= _MOST_FETCHED
    return np.asarray(value) if is_cheap and getattr(value, "is_fully_addressable", True) else value
