"""The best level for an S-curve, where the profit can have a peak for each node.

From the best level known, a scan goes down to 0 and then up to 1. It passes an interval only when
a bound shows that no level there is better, so it ends with the global peak and a proof.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.epochs.levels.corners import scored_inputs
from wpcn_jax.epochs.levels.profit import Profit
from wpcn_jax.model.shapes import EpochFlags, PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.numerics.arrays import Count, Scalar, select
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.reductions import best_row
from wpcn_jax.numerics.regrouping import group_width, until_finished

_MOST_STEPS = 2000
_MANY_EPOCHS = 4096
_CLEAR_LEAD = 0.1
"""As a share of the earnings."""
_LINKS_IN_CACHE = 2**13


class _Scan(NamedTuple):
    """All levels between `origin` and `edge` are passed, and while `rising`, all below too."""

    origin: PerEpoch
    edge: PerEpoch
    step: PerEpoch
    rising: jax.Array
    best: PerEpoch
    best_profit: PerEpoch
    bound: PerEpoch
    steps: jax.Array


def best_level(profit: Profit, start: PerEpoch | None) -> PerEpoch:
    if profit.price is None:  # A level with a profit at the best ratio known has a better ratio.
        level = _climbed(profit, best_row(*scored_inputs(profit, _efficient_input(profit)))[0], 3)
        at_ratio = profit._replace(price=profit.score(profit.earnings(level), level))
        return _climbed(profit, _highest(at_ratio, level), 2)
    profit = profit.with_least_price()
    if start is None:
        return _climbed(profit, best_row(*_likely_peaks(profit))[0], 1)
    return _climbed(profit, _highest(profit, start, is_search=True), 1)


def most_profit(profit: Profit) -> PerEpoch:
    scan = _scanned(profit, _climbed(profit, best_row(*_likely_peaks(profit))[0], 4))
    saturated = profit.curve.saturation * sum_nodes(profit.worth)
    return jnp.where(scan.steps < _MOST_STEPS, scan.bound, saturated)


def _highest(profit: Profit, start: PerEpoch, is_search: bool = False) -> PerEpoch:
    """Near the highest peak. Among many epochs, those with a clear favourite are not scanned."""
    levels, scores = _likely_peaks(profit)
    rival, rival_score = best_row(levels, scores)
    level = jnp.where(rival_score > profit.score(profit.earnings(start), start), rival, start)
    level = _climbed(profit, level, 1)
    if len(level) < _MANY_EPOCHS:
        return _scanned(profit, level).best
    earnings = profit.earnings(level)
    close = jnp.maximum(profit.score(earnings, level), 0) - _CLEAR_LEAD * earnings
    elsewhere = jnp.abs(levels - level[None]) > _stride(profit) / 2 * level[None]
    contested = max_nodes(elsewhere & (scores > close[None]))
    if is_search:  # A scan is wasted while the levels still move far, and once they have settled.
        moved = jnp.minimum(jnp.abs(level - start) / (_stride(profit) * level), 1).mean()
        contested &= (moved > 1e-4) & (moved < 3e-2)
    return _scanned(profit, level, contested).best


def _likely_peaks(profit: Profit) -> tuple[PerLink, PerLink]:
    """Where each node's own slope falls to the price, with the profits there."""
    price = profit.epoch_price[None]
    slopes = quotient_or_zero(price, profit.worth * profit.received)
    # Nodes of like gain share a peak, although no one of them would pay for it.
    inputs = jnp.maximum(profit.curve.input_with_slope(slopes), _efficient_input(profit))
    return scored_inputs(profit, inputs)


def _efficient_input(profit: Profit) -> Scalar:
    """A node is most efficient about here, a little past its midpoint."""
    steepness, midpoint = profit.curve.steepness, profit.curve.midpoint
    return midpoint + (jnp.log1p(steepness * midpoint) + resolution(midpoint)) / steepness


def _stride(profit: Profit) -> Scalar:
    """The relative change of the level over which the curve's shape changes."""
    return jnp.minimum(2 / (profit.curve.steepness * profit.curve.midpoint), 1)


def _climbed(profit: Profit, level: PerEpoch, steps: int) -> PerEpoch:
    """Newton's method on the logarithm of the slope, which past a midpoint is almost a line."""
    longest = 0.75 * _stride(profit)

    def newton_step(_: Count, level: PerEpoch) -> PerEpoch:
        price = (
            profit.score(profit.earnings(level), level) if profit.price is None else profit.price
        )
        slope, curvature = profit.earnings_slope(level), profit.curvature(level)
        newton = jnp.log(slope / price) * (slope / (-curvature * level))
        move = jnp.where((curvature < 0) & (slope > 0), newton, jnp.sign(slope - price))
        return jnp.minimum(level * (1 + jnp.clip(move, -longest, longest)), 1)

    return jax.lax.fori_loop(0, steps, newton_step, level)


def _scanned(profit: Profit, level: PerEpoch, wanted: EpochFlags | bool = True) -> _Scan:
    curve, price = profit.curve, profit.epoch_price
    first_step = _stride(profit)

    def advance(data: tuple[PerLink, PerLink, PerEpoch], scan: _Scan) -> _Scan:
        profit, price = Profit(curve, *data), data[2]
        far = jnp.clip(scan.edge + jnp.where(scan.rising, scan.step, -scan.step), 0, 1)
        far_profit, bound = map(stored, _interval(profit, scan.edge, stored(far)))
        best, best_profit = select(
            (far_profit > scan.best_profit) & (far > 0),
            (far, far_profit),
            (scan.best, scan.best_profit),
        )
        enough = jnp.maximum(best_profit, 0) + resolution(far) * (best_profit + price * best)
        passed = ~(bound > enough) | (scan.step < resolution(far) * scan.edge)
        turns = passed & (far == 0)
        # No higher level pays if even saturated nodes would not.
        ends = (
            passed
            & scan.rising
            & (curve.saturation * sum_nodes(profit.worth) - price * far <= best_profit)
        )
        return _Scan(
            origin=scan.origin,
            edge=jnp.where(
                turns, scan.origin, jnp.where(ends, 1, jnp.where(passed, far, scan.edge))
            ),
            step=jnp.where(
                turns,
                first_step * scan.origin,
                jnp.abs(far - scan.edge) * jnp.where(passed, 4, jnp.full_like(far, 0.35)),
            ),
            rising=scan.rising | turns,
            best=best,
            best_profit=best_profit,
            bound=jnp.where(passed, jnp.maximum(scan.bound, bound), scan.bound),
            steps=scan.steps + 1,
        )

    def unfinished(scan: _Scan) -> jax.Array:
        return (
            (~scan.rising | (scan.edge < 1)) & (scan.steps < _MOST_STEPS) & ~jnp.isnan(scan.bound)
        )

    value, none = profit.score(profit.earnings(level), level), jnp.zeros_like(level, jnp.int32)
    skipped = ~jnp.broadcast_to(wanted, level.shape)
    start = _Scan(
        level, jnp.where(skipped, 1, level), first_step * level, skipped, level, value, value, none
    )
    width = group_width(max(_LINKS_IN_CACHE // len(profit.received), 8) // 8 * 8)
    return until_finished(advance, unfinished, (profit.received, profit.worth, price), start, width)


def _interval(profit: Profit, near: PerEpoch, far: PerEpoch) -> tuple[PerEpoch, PerEpoch]:
    """The profit at `far`, and at least that of every level between the two."""
    inputs = (profit.received * near[None], profit.received * far[None])
    scale = profit.worth * profit.received
    at_near, at_far = (profit.score(profit.earnings(level), level) for level in (near, far))
    price, length = profit.epoch_price, jnp.abs(far - near)

    # From the lower end it rises at most so fast, and towards the upper end it falls at most so.
    least, most = (sum_nodes(scale * slope) - price for slope in profit.curve.slope_range(*inputs))
    rise, fall = jnp.maximum(most, 0), jnp.maximum(-least, 0)
    lower, upper = select(near < far, (at_near, at_far), (at_far, at_near))
    crossing = quotient_or_zero(jnp.ones_like(rise), rise + fall)
    by_slopes = (lower * fall + (upper + fall * length) * rise) * crossing

    # Near a peak only a parabola is tight enough.
    curvature = sum_nodes(scale * (profit.received * profit.curve.most_curvature(*inputs)))
    slope = (profit.earnings_slope(near) - price) * jnp.sign(far - near)
    vertex = jnp.where(curvature < 0, jnp.clip(slope / -curvature, 0, length), length)
    by_parabola = at_near + vertex * (slope + curvature * vertex / 2)
    return at_far, jnp.maximum(jnp.minimum(by_slopes, by_parabola), jnp.maximum(at_near, at_far))
