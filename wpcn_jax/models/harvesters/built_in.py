"""Our rectifiers, from received to harvested watts, and their fit to measured points."""

import inspect
import itertools
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from wpcn_jax.core.fields import ABOVE_ZERO, Field, declare
from wpcn_jax.models.harvesters.curves import (
    Concave,
    Harvester,
    Points,
    StraightLines,
    check_user_curve,
)
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, Values
from wpcn_jax.numerics.elementary import polynomial
from wpcn_jax.numerics.precision import quotient, resolution
from wpcn_jax.user_code import defaults_of, function_of, instance_of, reporting_user_errors

MOST_CURVE_POINTS = 1000
_ENDLESS = 1e18
"""Watts. It stands for a saturation of infinity."""

_SATURATION = Field("Harvester's saturation", "Saturation", "W", range=ABOVE_ZERO)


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

    saturation: Scalar = _SATURATION.declared()
    steepness: Scalar = declare("Harvester's steepness", "Steepness", unit="1/W", range=ABOVE_ZERO)
    midpoint: Scalar = declare("Harvester's midpoint", "Midpoint", unit="W")

    def harvest(self, received: Values) -> Values:
        sigmoid, rise = self._sigmoid(received)[0], self.steepness * received
        offset = jnp.exp(-self.steepness * self.midpoint)
        terms = [(-1) ** n / math.factorial(n + 1) for n in range(8)]
        # The direct form cancels near 0.
        near_zero = sigmoid * rise * polynomial(terms, jnp.minimum(rise, 1))
        return self.saturation * jnp.where(rise < 0.05, near_zero, sigmoid * (1 + offset) - offset)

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
        most = jnp.where(passes, self._scale / 4, jnp.maximum(first, second))
        return jnp.minimum(first, second), most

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


class Rational(Concave):
    """The concave curve of Chen et al. (2017): `saturation * x / (x + half_input)`.

    Their (a x + b) / (x + c) - b / c has the saturation a - b / c and the half input c.

    Attributes:
        saturation: The most that it harvests, in watts.
        half_input: The received power x at which it harvests half of that, in watts.
    """

    saturation: Scalar = _SATURATION.declared()
    half_input: Scalar = declare("Harvester's half input", "Half input", unit="W", range=ABOVE_ZERO)

    def harvest(self, received: Values) -> Values:
        return self.saturation * quotient(received, received + self.half_input)

    def slope(self, received: Values) -> Values:
        return self._headroom(received) ** 2 * quotient(self.saturation, self.half_input)

    def curvature(self, received: Values) -> Values:
        return -2 * self.slope(received) * self._headroom(received) / self.half_input

    def _headroom(self, received: Values) -> Values:
        """The share of the saturation that is not yet reached."""
        return quotient(self.half_input, received + self.half_input)


class Clipped(StraightLines):
    """A linear harvester between two limits: `clip(x, sensitivity, saturation) - sensitivity`.

    Attributes:
        sensitivity: The received power x below which it harvests nothing, in watts.
        saturation: The received power above which it harvests no more, in watts.
    """

    sensitivity: Scalar = declare("Harvester's sensitivity", "Sensitivity", unit="W")
    saturation: Scalar = _SATURATION.but(range="(0, inf]").declared()

    def harvest(self, received: Values) -> Values:
        return jnp.clip(received, self.sensitivity, self.saturation) - self.sensitivity

    def points(self) -> tuple[Points, Points]:
        zero, top = jnp.zeros_like(self.sensitivity), jnp.minimum(self.saturation, _ENDLESS)
        inputs = jnp.stack([zero, self.sensitivity, top])
        return inputs, jnp.stack([zero, zero, top - self.sensitivity])

    def peak_corners(self) -> tuple[Points, Count]:
        return self.points()[0][2:], jnp.int32(1)

    def is_valid(self) -> Flag:
        return super().is_valid() & (self.sensitivity < self.saturation)

    def known_range(self) -> tuple[float, float]:
        return float(self.sensitivity), math.inf

    def _check_together(self) -> None:
        if not self.sensitivity < self.saturation:
            fault = f"sensitivity is {self.sensitivity:g} W, and saturation {self.saturation:g} W"
            remedy = "Both are received powers, so give a saturation above the sensitivity."
            raise ValueError(f"{fault}. {remedy}")


class Measured(StraightLines):
    """A measured curve: straight lines from (0, 0) through its points, and flat after the last.

    Attributes:
        received: Up to 1,000 input powers in any order, in watts, `(points,)`.
        harvested: The output at each of them, in watts, `(points,)`.
    """

    received: Points = declare("Received", unit="W", axes=("points",), may_be_scalar=False)
    harvested: Points = declare("Harvested", unit="W", axes=("points",), may_be_scalar=False)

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
            fault = f"received has {len(received)} points and harvested {len(harvested)}"
            raise ValueError(f"{fault}. Give the same number, and at least one above 0 W.")
        if len(received) > MOST_CURVE_POINTS:
            fault = f"received has {len(received)} points, and a curve may have at most"
            remedy = "Keep fewer, or read them from a file with io.read_harvester, which thins them"
            raise ValueError(f"{fault} {MOST_CURVE_POINTS}. {remedy}.")
        if (above := harvested > received).any():
            fault = f"{harvested[above][0]:g} W is harvested from {received[above][0]:g} W"
            remedy = "Check the units, and which of the two is which."
            raise ValueError(f"{fault}, which is more than was received. {remedy}")
        inputs = np.unique(np.column_stack([received, harvested]), axis=0)[:, 0]
        if (repeated := np.diff(inputs) == 0).any():
            fault = f"{inputs[1:][repeated][0]:g} W has two outputs, as with several frequencies"
            raise ValueError(f"{fault} or loads. Keep the points of one curve.")


HARVESTERS: dict = {each.__name__.lower(): each for each in (Logistic, Clipped, Rational, Measured)}
"""By their names in commands and studies."""


Curve = TypeVar("Curve", bound=Harvester)


def fit(
    model: type[Curve], received: ArrayLike | Measured, harvested: ArrayLike | None = None
) -> Curve:
    """Fit a harvester model to measured points, with the least squared error in watts.

    Args:
        model: The class `Logistic`, `Rational` or `Clipped`. `Clipped` has a slope of 1, so divide
            the harvested powers by the efficiency first, and give that to `Problem`.
        received: The input powers in watts, `(points,)`, or one `Measured` curve.
        harvested: The output powers in watts, `(points,)`, unless `received` is a curve.

    Returns:
        The fitted curve, of that class.

    Example:
        >>> from wpcn_jax import harvesters
        >>> curve = harvesters.fit(harvesters.Rational, [1e-3, 3e-3, 9e-3], [5e-4, 7.5e-4, 9e-4])
        >>> print(f"{curve.saturation * 1e3:.2f} mW")
        1.00 mW
    """
    import scipy.optimize

    if model not in (Logistic, Rational, Clipped):
        raise ValueError(f"model is {model!r}. Give the class Logistic, Rational or Clipped.")
    points = received if isinstance(received, Measured) else Measured(received, harvested)  # type: ignore[arg-type]
    x, y = np.asarray(points.received, float), np.asarray(points.harvested, float)
    starts = _starts(model, x[x > 0], y.max())
    if len(np.unique(x[x > 0])) < len(starts[0]) or not y.any():
        remedy = "Give at least as many points above 0 W, and not all without harvest."
        raise ValueError(f"{model.__name__} has {len(starts[0])} parameters. {remedy}")

    def curve(logs: Any, exp: Any) -> Curve:
        values = list(exp(logs))
        if model is Clipped:  # The saturation is fitted as its distance above the sensitivity.
            values[1] += values[0]
        return model.tree_unflatten((), values)

    def errors(logs: Any) -> Any:
        return (curve(logs, jax.numpy.exp)(x) - y) / y.max()

    with jax.enable_x64(True):
        slopes = jax.jit(jax.jacfwd(errors))
        fitted = partial(scipy.optimize.least_squares, jax.jit(errors), jac=slopes)
        fits = [fitted(logs, bounds=(logs - 25, logs + 25)) for logs in np.log(starts)]
    return model(*vars(curve(min(fits, key=lambda fit: fit.cost).x, np.exp)).values())


def _starts(model: type[Harvester], inputs: np.ndarray, most: float) -> list[tuple[float, ...]]:
    """Several, since the error has local minima."""
    knees = np.quantile(inputs, [0.1, 0.5, 0.9])
    if model is Logistic:
        return [(most, sharp / knee, knee) for knee, sharp in itertools.product(knees, (1, 8))]
    return [(most, knee) if model is Rational else (knee / 2, most) for knee in knees]


def harvester_from(what: str, target: Any, parameters: Mapping[str, Any]) -> Harvester:
    """A user's curve with these parameters, from its class or from a function that makes it."""
    if isinstance(target, type | Harvester):
        curve = instance_of(what, target, parameters)
    else:
        with reporting_user_errors(what, target):
            needed = inspect.signature(target).parameters.keys() - defaults_of(target).keys()
            is_given = needed <= parameters.keys()
            curve = function_of(what, target, parameters, [])() if is_given else None
    with reporting_user_errors(what, getattr(curve, "harvest", target)):
        if not isinstance(curve, Concave | StraightLines | Logistic):
            fault = "The search for the best power needs to know the curve's shape"
            other = "or return a harvester from a function of the table's parameters alone"
            raise ValueError(f"{fault}. Subclass harvesters.Concave or StraightLines, {other}.")
        check_user_curve(curve)
    return curve
