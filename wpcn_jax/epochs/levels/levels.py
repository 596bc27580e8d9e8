"""The way of charging. Each shape of curve has its own search for the best level."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.epochs.levels import concave, corners, long_lines, s_curve
from wpcn_jax.epochs.levels.profit import Profit
from wpcn_jax.epochs.profits import between_unless_dip
from wpcn_jax.model.curves import Concave, StraightLines
from wpcn_jax.model.harvest import Rectifiers
from wpcn_jax.model.shapes import PerEpoch, PerLink
from wpcn_jax.numerics.arrays import Scalar, select
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero
from wpcn_jax.numerics.reductions import best_row

_MOST_CORNERS_TRIED = 24


class Level(NamedTuple):
    """A power level, with the gain that it gives, which is costly to compute again."""

    power_fraction: PerEpoch
    gain: PerLink


class Levels(NamedTuple):
    rectifiers: Rectifiers

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.rectifiers.curve, Concave)

    def gain(self, action: Level) -> PerLink:
        return action.gain

    def power_fraction(self, action: Level) -> PerEpoch:
        return action.power_fraction

    def beam(self, action: Level) -> None:
        return None

    def at(self, level: PerEpoch) -> Level:
        level = stored(level)
        return Level(level, self.rectifiers.gain(level))

    def action_of(self, power_fraction: PerEpoch, beam: None) -> Level:
        return self.at(self._held(power_fraction)[0])

    def broad_action(self) -> Level:
        return self.at(jnp.ones_like(self.rectifiers.received[0]))

    def action_at_threshold(self, values: PerLink) -> Level:
        return self.at(self._search.best_level(self._profit(values, None), None))

    def best_action(self, values: PerLink, price: Scalar, start: Level) -> Level:
        return self.at(self._search.best_level(self._profit(values, price), start.power_fraction))

    def likely_action(self, values: PerLink, price: Scalar, start: Level) -> Level:
        guess = concave.likely_level if self.is_smooth else Profit.best_on_grid
        return self.at(guess(self._profit(values, price), start.power_fraction))

    def most_profit(self, values: PerLink, price: Scalar, start: Level | None = None) -> PerEpoch:
        assert start is not None
        return self._search.most_profit(self._profit(values, price), start.power_fraction)

    def level_within(self, low: PerEpoch, high: PerEpoch) -> PerEpoch:
        """The middle of a range of levels, or the nearest level in it where a peak may be sharp."""
        middle, (curve, received, _) = (low + high) / 2, self.rectifiers
        sharp = jnp.ones_like(middle)[None]
        if isinstance(curve, StraightLines):
            corner = corners.nearest_corner(curve, received * middle[None])
            sharp = jnp.concatenate([sharp, quotient_or_zero(corner, received)])
        nearest, _ = best_row(sharp, -jnp.abs(sharp - middle[None]))
        return jnp.where((low < nearest) & (nearest <= high), nearest, middle)

    def most_profit_within(
        self, values: PerLink, price: Scalar, level: PerEpoch, low: PerEpoch, high: PerEpoch
    ) -> PerEpoch:
        """At least the profit of every level from `low` to `high`. It is tightest near `level`."""
        profit = self._profit(values, price)
        if self._has_corners:
            return corners.most_profit_within(profit, low, high)
        return jnp.maximum(*(s_curve.interval(profit, level, end).bound for end in (low, high)))

    def following(self, action: Level, values: PerLink, price: Scalar) -> Level:
        """The same best level, with the derivative that keeps it the best.

        At a smooth peak the slope stays 0. On a flat line, the price decides the level alone.
        """
        level, profit = action.power_fraction, self._profit(values, price)
        if not self._has_corners:
            price = profit.with_least_price().epoch_price
        slope = profit.earnings_slope(level) - price
        free = (self._held(level)[1] == 0) & (level < 1) & (jnp.abs(slope) < 1e-2 * price)
        flattest = quotient_or_zero(jnp.full_like(level, epsilon(level) ** 0.5) * price, level)
        # The best single level of one epoch may lie where the profit has a trough.
        steepness = -profit.curvature(level)
        steepness = jnp.where(
            free, jnp.where(jnp.abs(steepness) > flattest, steepness, flattest), 0
        )
        return self.at(level + quotient_or_zero(slope - jax.lax.stop_gradient(slope), steepness))

    def profit_curvature(self, action: Level, values: PerLink, rise: PerLink) -> PerEpoch:
        level = action.power_fraction
        if self._has_corners:
            return jnp.zeros_like(level)
        pull = self._profit(rise, None).earnings_slope(level) - 1
        curvature = self._profit(values, None).curvature(level)
        return jnp.where((level < 1) & (curvature < 0), pull * pull / -curvature, 0)

    def between(self, first: Level, second: Level, share: PerEpoch) -> Level:
        return self.at(
            second.power_fraction + share * (first.power_fraction - second.power_fraction)
        )

    def joined(
        self, first: Level, second: Level, share: PerEpoch, values: PerLink, price: Scalar
    ) -> Level:
        """A level between both, or the one with more time where the profit dips between them."""
        middle, dips = between_unless_dip(self, first, second, share, values, price)
        return select(dips, select(share >= 0.5, first, second), middle)

    def nearest(self, joined: Level, values: PerLink) -> Level:
        return joined

    @property
    def _has_corners(self) -> bool:
        return isinstance(self.rectifiers.curve, StraightLines)

    @property
    def _search(self) -> ModuleType:
        curve = self.rectifiers.curve
        if isinstance(curve, StraightLines):
            return corners if len(curve.points()[0]) <= _MOST_CORNERS_TRIED else long_lines
        return concave if isinstance(curve, Concave) else s_curve

    def _profit(self, values: PerLink, price: Scalar | None) -> Profit:
        curve, received, per_watt = self.rectifiers
        return Profit(curve, received, values * per_watt, price)

    def _held(self, level: PerEpoch) -> tuple[PerEpoch, PerEpoch]:
        curve, received, _ = self.rectifiers
        if isinstance(curve, StraightLines):
            return corners.staying_on_corners(curve, received, level)
        return level, jnp.zeros_like(level)
