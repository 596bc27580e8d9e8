"""Charging at a power level. Each shape of curve has its own search for the best one.

A problem of one epoch needs more. No price leads to its best level if the budget falls between two
peaks of its profit, and the usual bound allows it two levels. So the range of levels is cut into
cells. The optimum at one level gives SNRs and a price, at which the most profit within its cell
bounds the whole cell. The cells with the highest bounds are cut again.
"""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from wpcn_jax.core import duality, objective
from wpcn_jax.core.coefficients import Settings
from wpcn_jax.core.fields import Extra, PerEpoch, PerLink
from wpcn_jax.kkt.charging import Action, Choice, Refined
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.models.harvesters import concave, corners, long_lines, s_curve
from wpcn_jax.models.harvesters.curves import Concave, Harvester, StraightLines
from wpcn_jax.models.harvesters.profit import Profit
from wpcn_jax.numerics.arrays import Count, Flag, Scalar, rows, select
from wpcn_jax.numerics.batching import in_every_instance
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, resolution
from wpcn_jax.numerics.pytrees import Pytree
from wpcn_jax.numerics.reductions import best_row

_MOST_CORNERS_TRIED = 24

_LOWEST_LEVEL = 1e-5
"""In the gradient ascent, relative to the budget."""


class Rectifiers(Pytree):
    """The nodes' harvester, with what reaches it in each epoch.

    `received` is in watts at `p_max`, and `per_watt` is the SNR that a harvested watt gives.
    """

    curve: Harvester
    received: PerLink
    per_watt: PerLink

    is_linear_in_power: ClassVar = False
    shortest_step: ClassVar = 0.7

    @property
    def is_convex(self) -> Flag:
        return self.curve.is_concave()

    def gain(self, power_fraction: PerEpoch | Scalar, extra: Extra = None) -> PerLink:
        return self.per_watt * self.curve.harvest(self.received * power_fraction.reshape(1, -1))

    def most_gain(self, linear_gain: PerLink) -> PerLink:
        return self.per_watt * self.curve.most_up_to(self.received)

    def faded(self, downlink: PerLink, uplink: PerLink) -> Self:
        return type(self)(self.curve, self.received * downlink, self.per_watt * uplink)

    def at_power(self, power_fraction: Scalar) -> None:
        return None

    def charging(self) -> "Levels":
        return Levels(self)

    def first_settings(self) -> Settings:
        """The logarithm of the level, which starts at the peak."""
        return jnp.zeros_like(self.received[:1])

    def decision(self, settings: Settings, reach: PerEpoch | None = None) -> tuple[PerEpoch, None]:
        level = jnp.exp(settings[0])
        if reach is not None:
            level = Levels(self).level_within(level - level * reach, level + level * reach)
        return level, None

    def bounded(self, settings: Settings, budget: Scalar) -> Settings:
        return jnp.clip(settings, jnp.log(_LOWEST_LEVEL * jnp.minimum(budget, 1)), 0)


class Level(NamedTuple):
    """A power level, with the gain that it gives, which is costly to compute again."""

    power_fraction: PerEpoch
    gain: PerLink


class Levels(Choice):
    rectifiers: Rectifiers

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.rectifiers.curve, Concave)

    def power_fraction(self, action: Level) -> PerEpoch:
        return action.power_fraction

    def at(self, level: PerEpoch) -> Level:
        level = stored(level)
        return Level(level, self.rectifiers.gain(level))

    def action_of(self, power_fraction: PerEpoch, extra: Extra) -> Level:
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

    def most_profit(self, values: PerLink, price: Scalar, start: Any = None) -> PerEpoch:
        return self._search.most_profit(self._profit(values, price), start.power_fraction)

    def level_within(self, low: PerEpoch, high: PerEpoch) -> PerEpoch:
        """The middle of a range of levels, or the nearest level in it where a peak may be sharp."""
        middle, curve, received = (low + high) / 2, self.rectifiers.curve, self.rectifiers.received
        sharp = jnp.ones_like(middle)[None]
        if isinstance(curve, StraightLines):
            corner = corners.nearest_corner(curve, received * middle[None])
            sharp = jnp.concatenate([sharp, quotient_or_zero(corner, received)])
        nearest, _ = best_row(sharp, -jnp.abs(sharp - middle[None]))
        return jnp.where((low < nearest) & (nearest <= high), nearest, middle)

    def most_profit_within(self, cell: Sequence[PerEpoch], values: PerLink, price: Any) -> PerEpoch:
        """At least the profit of every level between a cell's ends, and tightest at its middle."""
        profit, (low, level, high) = self._profit(values, price), cell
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
        steepness = jnp.where(jnp.abs(bend := profit.curvature(level)) > flattest, -bend, flattest)
        move = quotient_or_zero(slope - stop_gradient(slope), jnp.where(free, steepness, 0))
        return self.at(level + move)

    def profit_curvature(self, action: Level, values: PerLink, rise: PerLink) -> PerEpoch:
        level = action.power_fraction
        if self._has_corners:
            return jnp.zeros_like(level)
        pull = self._profit(rise, None).earnings_slope(level) - 1
        curvature = self._profit(values, None).curvature(level)
        return jnp.where((level < 1) & (curvature < 0), pull * pull / -curvature, 0)

    def between(self, first: Level, second: Level, share: PerEpoch) -> Level:
        one, other = first.power_fraction, second.power_fraction
        return self.at(other + share * (one - other))

    def refined(self, epochs: Epochs, action: Level, exact: Flag, with_action: Any) -> Refined:
        """A single epoch's action, or else its best level if the action was rounded.

        The second result bounds the throughput at any one level. It is infinite without a search.
        """
        if (model := epochs.model).epochs > 1:
            return action, None
        unsearched = action, jnp.full_like(model.budget, jnp.inf)

        def try_cell(low: Scalar, high: Scalar) -> tuple[PerEpoch, Scalar, Scalar]:
            found = with_action(self.at(level := self.level_within(low[None], high[None])))
            value = objective.worth(model, objective.rates(model, found.shares))[0]
            bound = partial(duality.upper_bound, model, found.price, found.point)
            sending = bound(lambda *_: jnp.zeros_like(level))
            either = bound(partial(self.most_profit_within, (low[None], level, high[None])))
            # The budget limits the time for which a level of this cell can earn its profit.
            return level, value, sending + jnp.minimum(model.budget / low, 1) * (either - sending)

        def searched() -> tuple[Action, Scalar]:
            end = _branch_and_bound(try_cell, epochs.threshold_action.power_fraction)
            best = self.at(end.level), jnp.maximum(end.bound, end.value)
            return select(exact, unsearched, best)

        return jax.lax.cond(in_every_instance(exact), lambda: unsearched, searched)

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
        rectifiers = self.rectifiers
        return Profit(rectifiers.curve, rectifiers.received, values * rectifiers.per_watt, price)

    def _held(self, level: PerEpoch) -> tuple[PerEpoch, PerEpoch]:
        if isinstance(curve := self.rectifiers.curve, StraightLines):
            return corners.staying_on_corners(curve, self.rectifiers.received, level)
        return level, jnp.zeros_like(level)


PerCell = Float[Array, " cells"]

_CUT_AT_ONCE, _PARTS = 4, 8
_KEPT_CELLS, _MOST_ROUNDS = 256, 100
_DEPTH = 8
"""The lowest of the first cells ends this far below the lower peak."""


class _Cells(NamedTuple):
    low: PerCell
    high: PerCell
    bound: PerCell


class _Search(NamedTuple):
    """The state of the branching over one epoch's levels.

    `kept` has the highest bound first, and `dropped` bounds the cells that found no room.
    """

    fresh: _Cells
    kept: _Cells
    dropped: Scalar
    level: PerEpoch
    value: Scalar
    rounds: Count

    @property
    def bound(self) -> Scalar:
        return jnp.maximum(self.fresh.bound[0], self.dropped)


def _branch_and_bound(try_cell: Callable[[Scalar, Scalar], tuple], lower_peak: PerEpoch) -> _Search:
    def cut_further(state: _Search) -> _Search:
        level, value, bound = jax.vmap(try_cell)(state.fresh.low, state.fresh.high)
        best = rows((level, value), jnp.nanargmax(value))
        level, value = select(best[1] > state.value, best, (state.level, state.value))
        tried = state.fresh._replace(bound=jnp.fmin(bound, state.fresh.bound))
        cells = jax.tree.map(jnp.append, tried, state.kept)
        cells = rows(cells, jnp.argsort(-cells.bound))
        kept = rows(cells, slice(_CUT_AT_ONCE, _CUT_AT_ONCE + _KEPT_CELLS))
        dropped = jnp.maximum(state.dropped, cells.bound[_CUT_AT_ONCE + _KEPT_CELLS])
        fresh = _parts(rows(cells, slice(_CUT_AT_ONCE)))
        return _Search(fresh, kept, dropped, level, value, state.rounds + 1)

    def is_open(state: _Search) -> Flag:
        low, high, bound = rows(state.fresh, 0)
        is_unproved = bound > state.value * (1 + 8 * resolution(bound))
        # The throughput is flat at its peak, so the level and its price take longer to settle.
        is_wide = (bound > state.value) & (high - low > 0.1 * epsilon(high) ** 0.5 * high)
        return (is_unproved | is_wide) & (state.rounds < _MOST_ROUNDS)

    powers = jnp.linspace(1, 0, _CUT_AT_ONCE * _PARTS, dtype=lower_peak.dtype)
    ends, zero = (lower_peak / _DEPTH) ** powers, jnp.zeros_like(lower_peak[0])
    first = _Cells(jnp.append(zero, ends[:-1]), ends, jnp.full_like(ends, jnp.inf))
    none = _Cells(*[jnp.zeros(_KEPT_CELLS, zero.dtype)] * 3)
    start = _Search(first, none, zero, lower_peak, zero, jnp.int32(0))
    return jax.lax.while_loop(is_open, cut_further, start)


def _parts(cells: _Cells) -> _Cells:
    edges = jnp.linspace(cells.low, cells.high, _PARTS + 1, axis=1)
    return _Cells(edges[:, :-1].ravel(), edges[:, 1:].ravel(), jnp.repeat(cells.bound, _PARTS))
