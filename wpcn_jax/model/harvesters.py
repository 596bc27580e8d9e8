"""Rectifiers: what a node harvests from the power that it receives, both in watts."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.model.curves import Concave, Harvester, Points, StraightLines
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, Values
from wpcn_jax.numerics.elementary import polynomial
from wpcn_jax.numerics.precision import quotient, resolution

MOST_CURVE_POINTS = 1000
_ENDLESS = 1e18
"""Watts. It stands for a saturation of infinity."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Logistic(Harvester):
    """The S-curve of Boshkovska et al. (2015), shifted so that it starts at 0.

    From x watts received, it harvests::

        saturation (1 - exp(-steepness x)) / (1 + exp(steepness (midpoint - x)))

    Attributes:
        saturation: The most that it harvests, in watts.
        steepness: How sharply it turns on, in 1/W.
        midpoint: The received power at which it is steepest, in watts.

    Example:
        >>> import wpcn_jax as wpcn
        >>> curve = wpcn.harvesters.Logistic(saturation=2e-3, steepness=6400, midpoint=3e-3)
        >>> print(f"{curve(3e-3) * 1e3:.2f} mW")
        1.00 mW
    """

    saturation: Scalar
    steepness: Scalar
    midpoint: Scalar

    _MAY_BE_ZERO = ("midpoint",)

    def harvest(self, received: Values) -> Values:
        sigmoid, rise = self._sigmoid(received)[0], self.steepness * received
        offset = jnp.exp(-self.steepness * self.midpoint)
        series = polynomial(
            [(-1) ** n / math.factorial(n + 1) for n in range(8)], jnp.minimum(rise, 1)
        )
        # The direct form cancels near 0.
        shifted = jnp.where(rise < 0.05, sigmoid * rise * series, sigmoid * (1 + offset) - offset)
        return self.saturation * shifted

    def slope(self, received: Values) -> Values:
        return self._scale * self._sigmoid(received)[1]

    def curvature(self, received: Values) -> Values:
        sigmoid, bell = self._sigmoid(received)
        return self._scale * self.steepness * bell * (1 - 2 * sigmoid)

    def input_with_slope(self, slope: Values) -> Values:
        """The input past the midpoint that has this slope, or else the midpoint."""
        bell = jnp.clip(slope / self._scale, resolution(slope) ** 2, 0.25)
        sigmoid = 0.5 + jnp.sqrt(0.25 - bell)
        return self.midpoint + jnp.log(sigmoid * sigmoid / bell) / self.steepness

    def slope_range(self, start: Values, end: Values) -> tuple[Values, Values]:
        """The least and the most slope between two received powers, in either order."""
        first, second = self.slope(start), self.slope(end)
        passes = (start < self.midpoint) != (end < self.midpoint)
        return jnp.minimum(first, second), jnp.where(
            passes, self._scale / 4, jnp.maximum(first, second)
        )

    def most_curvature(self, start: Values, end: Values) -> Values:
        """The highest curvature between two received powers.

        It rises to one peak, falls to one trough, and rises towards 0.
        """
        peak = self.midpoint - math.log(2 + math.sqrt(3)) / self.steepness
        at_ends = jnp.maximum(self.curvature(start), self.curvature(end))
        at_peak = self._scale * self.steepness / math.sqrt(108)
        return jnp.where((start < peak) != (end < peak), at_peak, at_ends)

    def is_concave(self) -> Flag:
        return self.midpoint == 0

    def known_range(self) -> tuple[float, float]:
        return float(self.midpoint) - math.log(99) / float(self.steepness), math.inf

    @property
    def _scale(self) -> Scalar:
        return self.saturation * self.steepness * (1 + jnp.exp(-self.steepness * self.midpoint))

    def _sigmoid(self, received: Values) -> tuple[Values, Values]:
        """The sigmoid s and its slope s (1 - s), both accurate in the tails."""
        argument = self.steepness * (received - self.midpoint)
        small = jnp.exp(jnp.where(argument > 0, -argument, argument))
        large = 1 / (1 + small)
        return jnp.where(argument > 0, large, small * large), small * large * large


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rational(Concave):
    """The concave curve of Chen et al. (2017): `saturation * x / (x + half_input)`.

    Their (a x + b) / (x + c) - b / c has the saturation a - b / c and the half input c.

    Attributes:
        saturation: The most that it harvests, in watts.
        half_input: The received power x at which it harvests half of that, in watts.
    """

    saturation: Scalar
    half_input: Scalar

    def harvest(self, received: Values) -> Values:
        return self.saturation * quotient(received, received + self.half_input)

    def slope(self, received: Values) -> Values:
        return self._headroom(received) ** 2 * quotient(self.saturation, self.half_input)

    def curvature(self, received: Values) -> Values:
        return -2 * self.slope(received) * self._headroom(received) / self.half_input

    def _headroom(self, received: Values) -> Values:
        """The share of the saturation that is not yet reached."""
        return quotient(self.half_input, received + self.half_input)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Clipped(StraightLines):
    """A linear harvester between two limits: `clip(x, sensitivity, saturation) - sensitivity`.

    Attributes:
        sensitivity: The received power x below which it harvests nothing, in watts.
        saturation: The received power above which it harvests no more, in watts.
    """

    sensitivity: Scalar
    saturation: Scalar

    _MAY_BE_ZERO = ("sensitivity",)

    def harvest(self, received: Values) -> Values:
        return jnp.clip(received, self.sensitivity, self.saturation) - self.sensitivity

    def points(self) -> tuple[Points, Points]:
        zero, top = jnp.zeros_like(self.sensitivity), jnp.minimum(self.saturation, _ENDLESS)
        return jnp.stack([zero, self.sensitivity, top]), jnp.stack(
            [zero, zero, top - self.sensitivity]
        )

    def peak_corners(self) -> tuple[Points, Count]:
        return self.points()[0][2:], jnp.int32(1)

    def is_valid(self) -> Flag:
        return super().is_valid() & (self.sensitivity < self.saturation)

    def known_range(self) -> tuple[float, float]:
        return float(self.sensitivity), math.inf

    def _accepts(self, name: str, value: Any) -> Any:
        return value > 0 if name == "saturation" else super()._accepts(name, value)

    def _check_together(self) -> None:
        if not self.sensitivity < self.saturation:
            raise ValueError(
                f"sensitivity is {self.sensitivity:g} W, and saturation {self.saturation:g} W. "
                "Both are received powers, so give a saturation above the sensitivity."
            )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Measured(StraightLines):
    """A measured curve: straight lines from (0, 0) through its points, and flat after the last.

    Attributes:
        received: Up to 1,000 input powers in any order, in watts, `(points,)`.
        harvested: The output at each of them, in watts, `(points,)`.
    """

    received: Points
    harvested: Points

    _MAY_BE_ZERO = ("received", "harvested")
    AXES = 1

    def prepared(self, dtype: Any) -> Self:
        curve = super().prepared(dtype)
        order = jnp.argsort(curve.received)
        return jax.tree.map(lambda values: values[order], curve)

    def points(self) -> tuple[Points, Points]:
        return jnp.pad(self.received, (1, 0)), jnp.pad(self.harvested, (1, 0))

    def is_valid(self) -> Flag:
        distinct = (jnp.diff(self.received) > 0) | (jnp.diff(self.harvested) == 0)
        return super().is_valid() & distinct.all() & (self.harvested <= self.received).all()

    def known_range(self) -> tuple[float, float]:
        received, harvested = np.asarray(self.received), np.asarray(self.harvested)
        idle = received[received < received[harvested > 0].min(initial=math.inf)]
        return max(idle.max(initial=0), received[received > 0].min()), received.max()

    def _check_together(self) -> None:
        received, harvested = np.asarray(self.received), np.asarray(self.harvested)
        if len(received) != len(harvested) or not received.any():
            raise ValueError(
                f"received has {len(received)} points and harvested {len(harvested)}. Give the "
                "same number, and at least one above 0 W."
            )
        if len(received) > MOST_CURVE_POINTS:
            raise ValueError(
                f"received has {len(received)} points, and a curve may have at most "
                f"{MOST_CURVE_POINTS}. Keep fewer, or read them from a file with "
                "io.read_harvester, which thins them."
            )
        if (above := harvested > received).any():
            raise ValueError(
                f"{harvested[above][0]:g} W is harvested from {received[above][0]:g} W, which is "
                "more than was received. Check the units, and which of the two is which."
            )
        inputs = np.unique(np.column_stack([received, harvested]), axis=0)[:, 0]
        if (repeated := np.diff(inputs) == 0).any():
            raise ValueError(
                f"{inputs[1:][repeated][0]:g} W has two outputs, as in a table of several "
                "frequencies or loads. Keep the points of one curve."
            )


HARVESTERS: dict[str, type[Harvester]] = {
    "logistic": Logistic,
    "clipped": Clipped,
    "rational": Rational,
    "measured": Measured,
}
"""By their names in commands and studies."""
