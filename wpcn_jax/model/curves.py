"""What every harvester is, and the shapes of curve that have a search for their best level."""

import abc
import dataclasses
import math
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.numerics.arrays import Count, Flag, Values, brief, is_traced
from wpcn_jax.numerics.compiling import is_of_user
from wpcn_jax.numerics.precision import quotient_or_zero, resolution

Points = Float[Array, " points"]

_MOST_UNROLLED = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Harvester(abc.ABC):
    """A curve from received to harvested power. It is a pytree of its parameters."""

    _MAY_BE_ZERO: ClassVar[tuple[str, ...]] = ()
    AXES: ClassVar[int] = 0

    _is_user_code = property(is_of_user)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            # Tracers and PyTorch's tensors stay as they are, and `is_valid` judges them.
            if not is_traced(value) and not hasattr(value, "requires_grad"):
                vars(self)[name] = self._checked(name, value)
        if all(isinstance(value, np.ndarray) for value in vars(self).values()):
            self._check_together()

    def __call__(self, received: ArrayLike) -> Values:
        """Evaluate the curve.

        Args:
            received: Powers in watts, of any shape.

        Returns:
            The harvested powers in watts, in the same shape.
        """
        received = jnp.asarray(received)
        if not jnp.issubdtype(received.dtype, jnp.floating):
            received = received.astype(float)
        return self.prepared(received.dtype).harvest(received)

    def __repr__(self) -> str:
        shown = (f"{name}={brief(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), v) for name, v in vars(self).items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        curve = object.__new__(cls)  # No validation: a gradient or a batch is a curve too.
        vars(curve).update(zip((f.name for f in dataclasses.fields(cls)), leaves, strict=True))
        return curve

    def prepared(self, dtype: Any) -> Self:
        """The same curve in JAX arrays of one precision, as the methods below need it."""
        return jax.tree.map(lambda value: jnp.asarray(value, dtype), self)

    @abc.abstractmethod
    def harvest(self, received: Values) -> Values:
        """The curve's formula in JAX, which a subclass of `Concave` writes.

        Args:
            received: Powers in watts, as a JAX array of any shape.

        Returns:
            The harvested powers in watts, in the same shape.
        """

    @abc.abstractmethod
    def is_concave(self) -> Flag: ...

    def slope(self, received: Values) -> Values:
        return jax.jvp(self.harvest, (received,), (jnp.ones_like(received),))[1]

    def curvature(self, received: Values) -> Values:
        return jax.jvp(self.slope, (received,), (jnp.ones_like(received),))[1]

    def most_up_to(self, received: Values) -> Values:
        """The highest harvest from this received power or any lower one."""
        return self.harvest(received)

    def is_valid(self) -> Flag:
        return jnp.stack([self._accepts(name, v).all() for name, v in vars(self).items()]).all()

    def known_range(self) -> tuple[float, float]:
        """The received powers below which it hardly works, and above which it is a guess."""
        return 0, math.inf

    def _accepts(self, name: str, value: Any) -> Any:
        return (value >= 0 if name in self._MAY_BE_ZERO else value > 0) & (value < math.inf)

    def _checked(self, name: str, given: Any) -> Any:
        if any(map(is_traced, jax.tree.leaves(given))):
            return jnp.asarray(given)
        value, kind = np.asarray(given), "a list of numbers" if self.AXES else "one number"
        if value.dtype.kind not in "iuf" or value.ndim != self.AXES:
            raise ValueError(f"{name} is {given!r}. Give {kind} in SI units, for all nodes alike.")
        value = value.astype(float)
        if not (accepted := self._accepts(name, value)).all():
            least = "of 0 or more" if name in self._MAY_BE_ZERO else "above 0"
            raise ValueError(
                f"{name} holds {value[~accepted].flat[0]:g}. Give a finite value {least}, with "
                "powers in watts. Convert dBm with 10 ** (dBm / 10 - 3)."
            )
        return value

    def _check_together(self) -> None:
        return None


class Concave(Harvester):
    """The base of the smooth curves whose slope only falls.

    A subclass is a frozen dataclass whose fields are its parameters, and gives `harvest`.
    """

    def is_concave(self) -> Flag:
        return jnp.asarray(True)


class Lines(NamedTuple):
    """Each line's range of received powers, its harvest at the start, and its slope."""

    starts: Points
    ends: Points
    outputs: Points
    slopes: Points

    def index_at(self, received: Values) -> Array:
        """`searchsorted`, as a few selects for the first halvings, and a lookup for each other."""
        count = len(self.starts)
        stride = 1 << max((count // 16).bit_length(), 1)
        passed = (received >= self.starts[i] for i in range(stride, count, stride))
        index = stride * sum(flags.astype(jnp.int32) for flags in passed)
        padded = jnp.pad(self.starts, (0, stride), constant_values=jnp.inf)
        while stride := stride // 2:
            index += (received >= look_up(padded, index + stride)).astype(jnp.int32) * stride
        return index  # type: ignore[return-value]


def look_up(values: Points, index: Any) -> Values:
    """`values[index]`, for an index that needs no check."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class StraightLines(Harvester):
    """The base of the curves made of straight lines between points, and flat after the last.

    A subclass is a frozen dataclass whose fields are its parameters, and gives `points`.
    """

    @abc.abstractmethod
    def points(self) -> tuple[Points, Points]:
        """The corners of the curve, in rising order from (0, 0).

        Returns:
            The received and the harvested powers in watts, each `(points,)`.
        """

    def lines(self) -> Lines:
        inputs, outputs = self.points()
        ends = jnp.pad(inputs[1:], (0, 1), constant_values=jnp.inf)
        return Lines(inputs, ends, outputs, self._slopes())

    def harvest(self, received: Values) -> Values:
        starts, ends, _, slopes = lines = self.lines()
        if len(starts) > _MOST_UNROLLED:
            index = lines.index_at(received)
            start, _, output, slope = (look_up(values, index) for values in lines)
            return output + slope * (received - start)
        return sum(
            slopes[i] * (jnp.clip(received, starts[i], ends[i]) - starts[i])
            for i in range(len(starts) - 1)
        )  # type: ignore[return-value]

    def slope(self, received: Values) -> Values:
        # At 0, where two lines may meet, it is that of the line that follows.
        return self._slopes()[jnp.searchsorted(self.points()[0], received, "right") - 1]

    def most_up_to(self, received: Values) -> Values:
        inputs, outputs = self.points()
        passed = jax.lax.cummax(outputs)[jnp.searchsorted(inputs, received, "right") - 1]
        return jnp.maximum(self.harvest(received), passed)

    def is_concave(self) -> Flag:
        slopes = self.slope(self.points()[0])
        return (jnp.diff(slopes) <= resolution(slopes) * jnp.abs(slopes[1:])).all()

    def peak_corners(self) -> tuple[Points, Count]:
        """The corners, and how many of them come first because the slope falls there."""
        falls = jnp.diff(self._slopes()) < 0
        return self.points()[0][1:][jnp.argsort(~falls)], falls.sum(dtype=jnp.int32)

    def _slopes(self) -> Points:
        """The slope of the line after each point."""
        inputs, outputs = self.points()
        return jnp.pad(quotient_or_zero(jnp.diff(outputs), jnp.diff(inputs)), (0, 1))
