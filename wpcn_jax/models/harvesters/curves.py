"""What every harvester is, the shapes of curve that have a search, and checks of a user's."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.core.fields import ABOVE_ZERO, Field, Part, fields_of
from wpcn_jax.core.input_warnings import WarningKind, sample_of_epochs, warn
from wpcn_jax.numerics.arrays import Count, Flag, Values, is_at_hand, is_traced
from wpcn_jax.numerics.compiling import jit_whole, notice_edits
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.pytrees import is_user_code
from wpcn_jax.user_code import reporting_user_errors

Points = Float[Array, " points"]

_MOST_UNROLLED = 24


_PARAMETER = Field("Parameter", range=ABOVE_ZERO, hint="Powers are in watts.")
"""What a field of a user's curve is taken for."""


class Harvester(Part, abc.ABC):
    """A curve from received to harvested power. It is a pytree of its parameters."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            # Tracers and PyTorch's tensors stay as they are, and `is_valid` judges them.
            if not is_traced(value) and not hasattr(value, "requires_grad"):
                array = self.declaration_of(name).checked(name, value)
                vars(self)[name] = array if is_traced(array) else np.asarray(array, float)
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
        flags = [self.declaration_of(name).accepts(v).all() for name, v in vars(self).items()]
        return jnp.stack(flags).all()

    def known_range(self) -> tuple[float, float]:
        """The received powers below which it hardly works, and above which it is a guess."""
        return 0, math.inf

    @classmethod
    def declaration_of(cls, name: str) -> Field:
        return fields_of(cls).get(name, _PARAMETER)

    def check_for(self, gains: Any, p_max: Any) -> None:
        if not is_user_code(self):
            return
        with reporting_user_errors(f"The harvester {type(self).__name__}", self.harvest):
            _notice_edits(self)
            if not is_traced(self, gains, p_max):
                with jax.ensure_compile_time_eval():
                    _check_concave(self, *_sampled(self, float(gains.max() * p_max)))

    def warn_for(self, gains: Any, p_avg: Any, p_max: Any) -> None:
        if not is_at_hand(self, gains, p_avg, p_max):
            return
        (lowest, highest), name = self.known_range(), type(self).__name__
        with jax.ensure_compile_time_eval():
            sample = sample_of_epochs(gains)
        if (below := np.mean(sample * float(p_max) < lowest)) > 0.5:
            limit = "measured range" if highest < np.inf else "sensitivity"
            fault = f"Even at p_max, {below:.0%} of the received powers are below the {limit} of"
            effect = f"this {name} harvester, {lowest:.3g} W, so expect little throughput."
            remedy = "Real rectifiers need path losses of about 30 to 40 dB."
            warn(WarningKind.HARVESTER_RANGE, f"{fault} {effect} {remedy}")
        if (above := np.mean(sample * min(float(p_avg), float(p_max)) > highest)) > 0.5:
            fault = f"Even at p_avg, {above:.0%} of the inputs are above the measured range"
            end = f"which ends at {highest:.3g} W. The curve is taken as flat there."
            warn(WarningKind.HARVESTER_RANGE, f"{fault}, {end}")

    @staticmethod
    def _is_static(field: dataclasses.Field) -> bool:
        return False

    def _check_together(self) -> None:
        """Refuse concrete parameters that are each valid, but not together."""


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
        rises = (jnp.clip(received, starts[i], ends[i]) - starts[i] for i in range(len(starts) - 1))
        return sum(slopes[i] * rise for i, rise in enumerate(rises))  # type: ignore[return-value]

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


def _notice_edits(curve: Harvester) -> None:
    with jax.enable_x64(True):
        notice_edits(_harvested, *jax.tree.map(lambda v: np.ones(np.shape(v)), (curve, np.ones(2))))


def check_user_curve(curve: Harvester) -> None:
    """Refuse a curve whose values up to a watt are not harvested powers of its base's shape."""
    _notice_edits(curve)
    received, harvested, slopes = _sampled(curve, 1.0)
    if harvested.shape != received.shape:
        raise ValueError(f"It turns shape {received.shape} into {harvested.shape}. Keep the shape.")
    rounding = 1e-6 * np.abs(np.nan_to_num(harvested)).max()
    wrong = ~(np.isfinite(harvested) & (harvested >= -rounding))
    wrong[0] |= harvested[0] > rounding
    if wrong.any():
        fault = f"It harvests {harvested[wrong][0]:g} W from {received[wrong][0]:g} W"
        raise ValueError(f"{fault}. Give finite watts of 0 or more, and 0 for 0.")
    _check_concave(curve, received, harvested, slopes)


def _check_concave(curve: Harvester, received: np.ndarray, _: Any, slopes: np.ndarray) -> None:
    """Refuse a `Concave` curve whose sample is not so: its bound would not be true."""
    rises = np.diff(slopes[1:]) > 1e-4 * np.abs(slopes[1:]).max()
    if isinstance(curve, Concave) and rises.any():
        fault = f"Its slope rises at {received[1:-1][rises][0]:.2g} W, so it is not concave"
        raise ValueError(f"{fault}. Give its points as StraightLines.")


def _sampled(curve: Harvester, highest: float) -> list[np.ndarray]:
    """Received powers from 0 up to the highest, with their harvests and slopes."""
    received = np.append(0, highest * np.geomspace(1e-12, 1, 241))
    with jax.core.eval_context():
        return [received, *map(np.asarray, _values_and_slopes(curve, received))]


_harvested = jax.jit(Harvester.__call__)


@jit_whole
def _values_and_slopes(curve: Harvester, received: Values) -> tuple[Values, Values]:
    return jax.jvp(curve, (received,), (jnp.ones_like(received),))
