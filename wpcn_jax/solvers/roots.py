"""The root of one node's optimality equation, in many epochs at once.

The equation is `time_value(u, reach) + price = 0`. With reach = gain + cost it gives the best
SNR of a lone node. With reach = cost and minus the price of time, it gives the SNR of one node
among many.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from wpcn_jax.model.arrays import Count, Scalar, Values, epsilon, select, tiniest
from wpcn_jax.model.duality import SERIES_BELOW, Level

Step = Callable[[Level], tuple[Level, Scalar]]

_MOST_STEPS = 100
_WITHIN_FLOAT32 = 1e35


def first_guess(gain: Values, cost: Values, price: Values) -> Values:
    """An SNR near the root. That needs only float32, which is twice as fast."""
    surplus, price = (
        _within_range(value).astype(jnp.float32) for value in (gain - price + cost, price)
    )
    # In the SNR s the equation is (1 + s) log(1 + s) - s + price s = surplus. Bernstein's bound
    # s^2 / (2 + 2 s / 3) on its first two terms makes it a quadratic.
    scale = 1 / (3 + 2 * price)
    middle = (surplus - 3 * price) * scale
    radius = jnp.sqrt(_within_range(middle * middle + 6 * surplus * scale))
    snr = middle + jnp.maximum(radius, jnp.abs(middle))
    # The bound is loose for a large SNR, which one step of Halley's method in s repairs.
    u = jnp.log(1 + snr)
    excess = (1 + snr) * u - snr + price * snr - surplus
    slope = u + price - excess / (2 * (u + price) * (1 + snr))
    above, below = select(snr > 0.05, (snr * slope - excess, slope), (snr, jnp.ones_like(snr)))
    return above.astype(cost.dtype) / below.astype(cost.dtype)


def step(level: Level, gain: Values, cost: Values, price: Values) -> Values:
    """How far to raise u.

    This is Newton's method on a parabola instead of a line. It converges cubically and from any
    start, also where the slope vanishes: at the branch point of Lambert's W.
    """
    reach = gain + cost
    # Near u = 0, subtract the price from the gain before any product has rounded it.
    residual = jnp.where(
        level.u < SERIES_BELOW,
        level.bend + reach * level.snr * level.decay - (gain - price + cost),
        level.time_value(reach) + price,
    )
    slope = level.steepness(reach)
    radius = jnp.sqrt(jnp.maximum(slope * slope - 2 * residual * (1 - slope), 0))
    return -2 * residual / (slope + radius + tiniest(slope))


def step_error(rise: Values, after: Level, reach: Values) -> Values:
    """The relative error that is left after a cubic step.

    It does not read the old level, which XLA may then overwrite in place.
    """
    moved = jnp.abs(rise)
    # Within a factor of 2 of the slope where that is small, and it needs no division.
    scale = jnp.minimum(after.snr + reach, 1) + epsilon(moved)
    return moved * moved * moved / (2 * scale * scale)


def is_settled(error: Scalar) -> jax.Array:
    """Whether another step would only move rounding noise. NaN never improves, so it counts."""
    return ~(error > 4 * epsilon(error))


def settle(improve: Step, start: Level) -> Level:
    """Repeat a step until every epoch has converged."""

    def unfinished(state: tuple[Level, Scalar, Count]) -> jax.Array:
        _, error, steps = state
        return ~is_settled(error) & (steps < _MOST_STEPS)

    def advance(state: tuple[Level, Scalar, Count]) -> tuple[Level, Scalar, Count]:
        level, _, steps = state
        return *improve(level), steps + 1

    # Derived from u, so that under `shard_map` it varies over the devices as u does.
    unknown = jnp.ones_like(start.u.ravel()[0])
    return jax.lax.while_loop(unfinished, advance, (start, unknown, jnp.int32(0)))[0]


def threshold_level(cost: Values) -> Level:
    """The SNR at which a node makes the most of its energy when time is free."""
    zero = jnp.zeros((), cost.dtype)

    def improve(level: Level) -> tuple[Level, Scalar]:
        rise = step(level, zero, cost, zero)
        after = Level.at(jnp.maximum(level.u + rise, 0))
        return after, jnp.where(cost > 0, step_error(rise, after, cost), 0).max()

    return settle(improve, Level.of_snr(first_guess(zero, cost, zero)))


def _within_range(values: Values) -> Values:
    return jnp.minimum(jnp.maximum(values, 0), _WITHIN_FLOAT32)
