"""The best level for a smooth concave curve, where the profit has one peak."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.core.fields import EpochFlags, PerEpoch, max_nodes
from wpcn_jax.models.harvesters.profit import Profit
from wpcn_jax.numerics.arrays import Count, Flag
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import epsilon, resolution

_MOST_STEPS = 60


class _Bracket(NamedTuple):
    """The state of the search for the peak. The profit rises at `low` and falls at `high`.

    They start beyond the range of levels.
    """

    level: PerEpoch
    low: PerEpoch
    high: PerEpoch
    moving: Flag
    steps: Count


def best_level(profit: Profit, start: PerEpoch | None) -> PerEpoch:
    """The most profitable level, to half the digits. That gives the profit to all of them."""
    least = _least_level(profit)
    if start is None:
        return least
    price = stored(profit.with_least_price().epoch_price)

    def advance(state: _Bracket) -> _Bracket:
        level, low, high, _, steps = state
        rises, newton = _newton_step(profit, price, level, least)
        low, high = jnp.where(rises, level, low), jnp.where(rises, high, level)
        settled = _is_last_step(level, newton)
        usable = settled | ((low < newton) & (newton < high))
        moved = jnp.where(usable, newton, jnp.sqrt(low * high))
        moving = ~settled & (high - low > resolution(level) * high)
        return _Bracket(moved, low, high, moving.any(), steps + 1)

    first = _Bracket(start, 0 * start, 0 * start + 2, jnp.asarray(True), jnp.int32(0))
    return jax.lax.while_loop(lambda s: s.moving & (s.steps < _MOST_STEPS), advance, first).level


def likely_level(profit: Profit, start: PerEpoch) -> PerEpoch:
    """The level after one Newton step. From a result of `best_level`, it has full precision."""
    price = profit.with_least_price().epoch_price
    return stored(_newton_step(profit, price, start, _least_level(profit))[1])


def most_profit(profit: Profit, start: PerEpoch) -> PerEpoch:
    """An upper bound on the profit: its tangent just past the peak, which falls from 0 on."""
    newton = likely_level(profit, start)
    # A longer step comes from a slope that is rounding noise, as deep in saturation.
    level = jnp.where(_is_last_step(start, newton), newton, start)
    level = jnp.minimum(level * (1 + resolution(level)), 1)
    slope = profit.earnings_slope(level) - profit.epoch_price
    to_best_end = (slope > 0).astype(level.dtype) - level
    return profit.score(profit.earnings(level), level) + slope * to_best_end


def _newton_step(
    profit: Profit, price: PerEpoch, level: PerEpoch, least: PerEpoch
) -> tuple[EpochFlags, PerEpoch]:
    """Whether the profit rises at this level, and the next level.

    The step is on 1 / sqrt(slope), which is a line for one rational curve.
    """
    slope, curvature = stored(profit.earnings_slope(level)), stored(profit.curvature(level))
    newton = level + 2 * slope / curvature * (1 - jnp.sqrt(slope / price))
    rises, curved = slope >= price, (curvature < 0) & (slope > 0)
    return rises, jnp.clip(jnp.where(curved, newton, rises.astype(level.dtype)), least, 1)


def _is_last_step(level: PerEpoch, newton: PerEpoch) -> EpochFlags:
    return jnp.abs(newton - level) <= epsilon(level) ** 0.25 * newton


def _least_level(profit: Profit) -> PerEpoch:
    """A level so far below the curve's knee that it stands for the limit at 0."""
    zero = jnp.zeros((), profit.received.dtype)
    knee = jnp.abs(profit.curve.slope(zero) / profit.curve.curvature(zero))
    return jnp.minimum(knee / max_nodes(profit.received), 1) * resolution(knee)
