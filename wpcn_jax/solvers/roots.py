"""The root of one node's optimality equation, in many epochs at once.

The equation is `time_value(u, reach) + price = 0`. With reach = gain + cost it gives the best
SNR of a lone node. With reach = cost and minus the price of time, it gives the SNR of one node
among many.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from wpcn_jax.model.arrays import Count, Scalar, Values, epsilon, tiniest
from wpcn_jax.model.duality import SERIES_BELOW, Level

Step = Callable[[Level], tuple[Level, Scalar]]

_MOST_STEPS = 100
_WITHIN_FLOAT32 = 1e37


def first_guess(gain: Values, cost: Values, price: Scalar) -> Values:
    """Within a few percent of the root, at the cost of two float32 logarithms."""
    # In the SNR s the equation is (1 + s) log(1 + s) - s + price s = surplus. Bernstein's bound
    # s^2 / (2 + 2 s / 3) on its first two terms makes it a quadratic.
    surplus = jnp.maximum(gain - price + cost, 0)
    scale = 1 / (3 + 2 * price)
    middle = (surplus - 3 * price) * scale
    snr = middle + jnp.sqrt(middle * middle + 6 * surplus * scale)
    snr = jnp.minimum(snr, _WITHIN_FLOAT32)
    # The bound is loose for a large SNR, which one Newton step in s repairs.
    u = _rough_log1p(snr)
    return jnp.where(snr < 0.05, snr, _rough_log1p((surplus + snr - u) / (u + price)))


def step(level: Level, gain: Values, cost: Values, price: Values) -> Values:
    """The next u.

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
    tiny = tiniest(slope)
    return jnp.maximum(level.u - 2 * residual / (slope + radius + tiny), 0)


def step_error(before: Level, after: Values, reach: Values) -> Values:
    """The relative error that is left after a cubic step."""
    moved = jnp.abs(after - before.u)
    # Within a factor of 2 of the slope where that is small, and it needs no division.
    scale = jnp.minimum(before.snr + reach, 1) + epsilon(moved)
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
        u = step(level, zero, cost, zero)
        return Level.at(u), step_error(level, u, cost).max()

    return settle(improve, Level.at(first_guess(zero, cost, zero)))


def _rough_log1p(snr: Values) -> Values:
    # XLA vectorises the float32 logarithm on a CPU, and not the float64 one.
    return jnp.log((1 + snr).astype(jnp.float32)).astype(snr.dtype)
