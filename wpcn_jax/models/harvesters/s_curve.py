"""The best level for an S-curve, where the profit can have a peak for each node.

Newton's method climbs the likeliest peak, and a scan then looks for a higher one.
"""

import jax
import jax.numpy as jnp

from wpcn_jax.core.fields import EpochFlags, PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.models.harvesters.corners import scored_inputs
from wpcn_jax.models.harvesters.profit import Interval, Profit, Scanner, bound_by_slopes, scan
from wpcn_jax.numerics.arrays import Count, Scalar, select
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.reductions import best_row

_MOST_STEPS, _MANY_EPOCHS = 2000, 4096
_CLEAR_LEAD = 0.1
"""As a share of the earnings."""


def best_level(profit: Profit, start: PerEpoch | None) -> PerEpoch:
    if start is None:
        level = best_row(*scored_inputs(profit, _efficient_input(profit)))[0]
        return scan(_scanner(profit), profit, _climbed(profit, level, 5))[0]
    profit = profit.with_least_price()
    levels, scores = _likely_peaks(profit)
    rival, rival_score = best_row(levels, scores)
    level = jnp.where(rival_score > profit.score(profit.earnings(start), start), rival, start)
    level = _climbed(profit, level, 2)
    wanted = len(level) <= _MANY_EPOCHS or _is_contested(profit, level, levels, scores)
    return scan(_scanner(profit), profit, level, wanted)[0]


def most_profit(profit: Profit, start: PerEpoch) -> PerEpoch:
    return scan(_scanner(profit), profit, _climbed(profit, start, 2))[1]


def _scanner(profit: Profit) -> Scanner:
    return Scanner(interval, _stride(profit), profit.curve.saturation, _MOST_STEPS)


def _is_contested(profit: Profit, level: PerEpoch, rivals: PerLink, scores: PerLink) -> EpochFlags:
    """Whether a scan is worth its time: another peak comes close."""
    earnings = profit.earnings(level)
    close = jnp.maximum(profit.score(earnings, level), 0) - _CLEAR_LEAD * earnings
    elsewhere = jnp.abs(rivals - level[None]) > _stride(profit) / 2 * level[None]
    return max_nodes(elsewhere & (scores > close[None]))


def _likely_peaks(profit: Profit) -> tuple[PerLink, PerLink]:
    """Where each node's own slope falls to the price, with the profits there."""
    slopes = quotient_or_zero(profit.epoch_price[None], profit.worth * profit.received)
    # Nodes of like gain share a peak, although no one of them would pay for it.
    inputs = jnp.maximum(profit.curve.input_with_slope(slopes), _efficient_input(profit))
    return scored_inputs(profit, inputs)


def _efficient_input(profit: Profit) -> Scalar:
    """The received power at which a node is about most efficient, just past its midpoint."""
    steepness, midpoint = profit.curve.steepness, profit.curve.midpoint
    return midpoint + (jnp.log1p(steepness * midpoint) + resolution(midpoint)) / steepness


def _stride(profit: Profit) -> Scalar:
    """The relative change of the level over which the curve's shape changes."""
    return jnp.minimum(2 / (profit.curve.steepness * profit.curve.midpoint), 1)


def _climbed(profit: Profit, level: PerEpoch, steps: int) -> PerEpoch:
    """Newton's method on the logarithm of the slope, which past a midpoint is almost a line."""
    longest = 0.75 * _stride(profit)

    def newton_step(_: Count, level: PerEpoch) -> PerEpoch:
        ratio = profit.score(profit.earnings(level), level)
        price = ratio if profit.price is None else profit.price
        slope, curvature = profit.earnings_slope(level), profit.curvature(level)
        newton = jnp.log(slope / price) * (slope / (-curvature * level))
        move = jnp.where((curvature < 0) & (slope > 0), newton, jnp.sign(slope - price))
        return jnp.minimum(level * (1 + jnp.clip(move, -longest, longest)), 1)

    return jax.lax.fori_loop(0, steps, newton_step, level)


def interval(profit: Profit, near: PerEpoch, far: PerEpoch) -> Interval:
    inputs = (profit.received * near[None], profit.received * far[None])
    scale, earnings = profit.worth * profit.received, profit.earnings(far)
    at_near, at_far = profit.score(profit.earnings(near), near), profit.score(earnings, far)
    price, length = profit.epoch_price, jnp.abs(far - near)
    least, most = (sum_nodes(scale * slope) - price for slope in profit.curve.slope_range(*inputs))
    ends = select(near < far, (at_near, at_far), (at_far, at_near))
    by_slopes = bound_by_slopes(ends, (least, most), length)

    # Near a peak only a parabola is tight enough.
    curvature = sum_nodes(scale * (profit.received * profit.curve.most_curvature(*inputs)))
    slope = (profit.earnings_slope(near) - price) * jnp.sign(far - near)
    vertex = jnp.where(curvature < 0, jnp.clip(slope / -curvature, 0, length), length)
    by_parabola = at_near + vertex * (slope + curvature * vertex / 2)
    bound = jnp.maximum(jnp.minimum(by_slopes, by_parabola), jnp.maximum(at_near, at_far))
    return Interval(far, earnings, bound)
