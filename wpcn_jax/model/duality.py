"""The marginal worth of time and energy, and the upper bound that follows from them."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.model.arrays import (
    Scalar,
    Values,
    computed_once,
    epsilon,
    max_nodes,
    quotient_or_zero,
    resolution,
    sum_nodes,
)
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.elementary import expm1, log1p, polynomial

SERIES_BELOW = 0.25


class Level(NamedTuple):
    """A node's operating point, both as its SNR and as u = log(1 + SNR)."""

    u: Values
    snr: Values

    @classmethod
    def at(cls, u: Values) -> Self:
        u = computed_once(u)
        return cls(u, expm1(u))

    @classmethod
    def of_snr(cls, snr: Values) -> Self:
        return cls(computed_once(log1p(snr)), snr)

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
    orders = range(2, 13 if u.dtype == jnp.float64 else 8)
    return u * u * polynomial([(-1) ** n / math.factorial(n) for n in orders], u)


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
    time_price = jnp.maximum(from_listening, from_charging)
    return price * model.budget + model.mean(jnp.where(time_price < 0, 0, time_price))


def raised(price: Scalar) -> Scalar:
    """The price at which the bound is taken: clear of the rounding in any threshold."""
    return price * (1 + 2 * resolution(price))


def relative_gap(bound: Scalar, value: Scalar) -> Scalar:
    return quotient_or_zero(bound - value, jnp.abs(bound))
