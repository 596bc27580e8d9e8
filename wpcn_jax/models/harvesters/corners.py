"""The best level for straight lines: the peak power, or one that puts a node on a corner."""

import jax
import jax.numpy as jnp

from wpcn_jax.core.fields import PerEpoch, PerLink, sum_nodes
from wpcn_jax.models.harvesters.curves import StraightLines
from wpcn_jax.models.harvesters.profit import Profit
from wpcn_jax.numerics.arrays import Count, Scalar
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero
from wpcn_jax.numerics.reductions import best_row


def best_level(profit: Profit, start: PerEpoch | None) -> PerEpoch:
    return _best(profit)[0]


def most_profit(profit: Profit, start: PerEpoch) -> PerEpoch:
    return _best(profit)[1]


def most_profit_within(profit: Profit, low: PerEpoch, high: PerEpoch) -> PerEpoch:
    corners = profit.curve.points()[0][:, None, None]
    levels = quotient_or_zero(corners, profit.received[None]).reshape(-1, len(low))
    levels = jnp.concatenate([jnp.clip(levels, low[None], high[None]), high[None]])
    return profit.scores(levels).max(axis=0)


def nearest_corner(curve: StraightLines, inputs: PerLink) -> PerLink:
    corners = curve.points()[0]
    return corners[jnp.searchsorted((corners[1:] + corners[:-1]) / 2, inputs)]


def scored_inputs(profit: Profit, received: Scalar | PerLink) -> tuple[PerLink, PerLink]:
    """The level at which each node receives this power, and the scores of those levels."""
    levels = jnp.minimum(received / profit.received, 1)
    return levels, profit.scores(levels)


Pair = tuple[PerEpoch, PerEpoch]


def staying_on_corners(curve: StraightLines, received: PerLink, level: PerEpoch) -> Pair:
    """The same level, which moves with any node on a corner, and the count of such nodes."""
    inputs = received * level[None]
    nearest = nearest_corner(curve, inputs)
    sits = (jnp.abs(inputs - nearest) < 16 * epsilon(level) * nearest) & (level < 1)[None]
    count = sum_nodes(sits.astype(level.dtype))
    # The level itself cancels here, so all orders of its derivative come from the corner.
    held = sum_nodes(quotient_or_zero(nearest, jnp.where(sits, received, 0)))
    return jnp.where(count > 0, quotient_or_zero(held, count), level), count


def _best(profit: Profit) -> Pair:
    """The best level on a corner, and its score. One corner at a time keeps the memory flat."""
    corners, count = profit.curve.peak_corners()

    def try_corner(index: Count | int, best: Pair) -> Pair:
        level, score = best_row(*scored_inputs(profit, corners[index]))
        return jnp.where(score > best[1], level, best[0]), jnp.maximum(score, best[1])

    peak = jnp.ones_like(profit.received[0])
    best = peak, profit.score(profit.earnings(peak), peak)
    if len(corners) == 1:
        return try_corner(0, best)
    return jax.lax.fori_loop(jnp.int32(0), count, try_corner, best)
