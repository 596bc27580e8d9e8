"""The marginal worth of time and energy, and the upper bound that follows from them."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.model.arrays import (
    Scalar,
    Values,
    epsilon,
    max_nodes,
    quotient_or_zero,
    resolution,
    sum_nodes,
)
from wpcn_jax.model.coefficients import Coefficients

SERIES_BELOW = 0.25


class Level(NamedTuple):
    """A node's operating point, both as its SNR and as u = log(1 + SNR)."""

    u: Values
    snr: Values

    @classmethod
    def at(cls, u: Values) -> Self:
        # expm1(u), at half its cost. Ending on a division makes XLA store the result, where it
        # would otherwise repeat the series in every consumer.
        decay, small = jnp.exp(-u), u < SERIES_BELOW
        rise = jnp.where(small, u + _bend_series(-u), 1 - decay)
        return cls(u, rise / jnp.where(small, 1, decay))

    @property
    def decay(self) -> Values:
        """exp(-u): the share of one more unit of SNR that becomes rate."""
        return 1 / (1 + self.snr)

    @property
    def bend(self) -> Values:
        """u - 1 + exp(-u). The direct form cancels near 0."""
        return jnp.where(self.u < SERIES_BELOW, _bend_series(self.u), self.u - 1 + self.decay)

    def time_value(self, cost: Values) -> Values:
        """The nats that a node gains from more time at fixed energy."""
        return self.bend - cost * self.decay

    def steepness(self, cost: Values) -> Values:
        """The derivative of `time_value` by u."""
        return (self.snr + cost) * self.decay


def _bend_series(u: Values) -> Values:
    series = jnp.zeros_like(u)
    for order in range(12 if u.dtype == jnp.float64 else 7, 1, -1):
        series = 1 / math.factorial(order) - u * series
    return u * u * series


def upper_bound(model: Coefficients, price: Scalar, level: Level) -> Scalar:
    """A bound on the optimum by weak duality. It holds for any price >= 0 and any SNRs >= 0."""
    # Both terms cancel at the optimum, and their maximum would keep the rounding noise. A
    # slightly lower u and a slightly higher price push that noise below the true value.
    drop = resolution(price) * jnp.minimum(level.u, 1) + 4 * epsilon(price)
    drop = jnp.minimum(drop, level.u)
    level = Level(level.u - drop, level.snr - drop * (1 + level.snr))
    price = raised(price)
    from_listening = max_nodes(model.weights * level.time_value(model.cost))
    from_charging = sum_nodes(model.weights * model.gain * level.decay) - price
    time_price = jnp.maximum(jnp.maximum(from_listening, from_charging), 0)
    return price * model.budget + model.mean(time_price)


def raised(price: Scalar) -> Scalar:
    """The price at which the bound is taken: clear of the rounding in any threshold."""
    return price * (1 + 2 * resolution(price))


def relative_gap(bound: Scalar, value: Scalar) -> Scalar:
    return quotient_or_zero(bound - value, jnp.abs(bound))
