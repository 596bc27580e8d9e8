"""What time and energy are worth to a node, and the bound on the throughput that follows."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import PerEpoch, PerLink, max_nodes
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.elementary import expm1, log1p, polynomial
from wpcn_jax.numerics.kernels import computed_once
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, resolution, tiniest

SERIES_BELOW = 0.25


class OperatingPoint(NamedTuple):
    """`log_snr` is u = log(1 + SNR), the node's rate in nats while it sends."""

    log_snr: Values
    snr: Values

    @classmethod
    def of_log_snr(cls, log_snr: Values) -> Self:
        log_snr = computed_once(log_snr)
        return cls(log_snr, expm1(log_snr))

    @classmethod
    def of_snr(cls, snr: Values) -> Self:
        return cls(computed_once(log1p(snr)), snr)

    @property
    def energy_value(self) -> Values:
        """exp(-u): the nats that one more unit of gain times energy earns."""
        return 1 / (1 + self.snr)

    def time_value(self, circuit_cost: Values) -> Values:
        """u - 1 + (1 - c) exp(-u): the nats that more time earns at fixed energy."""
        return self.time_value_without_circuit - circuit_cost * self.energy_value

    @property
    def time_value_without_circuit(self) -> Values:
        u = self.log_snr
        orders = range(2, 13 if u.dtype == jnp.float64 else 8)
        series = u * u * polynomial([(-1) ** n / math.factorial(n) for n in orders], u)
        # The direct form cancels near 0.
        return jnp.where(u < SERIES_BELOW, series, u - 1 + self.energy_value)

    def time_value_slope(self, circuit_cost: Values) -> Values:
        """The derivative of `time_value` by u."""
        return (self.snr + circuit_cost) * self.energy_value


Price = TypeVar("Price", Scalar, np.ndarray)
MostProfit = Callable[[PerLink, Scalar], PerEpoch]
"""The most that charging earns in a unit of time, from the weighted energy values and the price."""


def time_price_bound(
    model: Coefficients, price: Scalar, point: OperatingPoint, most_profit: MostProfit
) -> PerEpoch:
    """The most that each epoch can earn beyond its energy's cost, from any SNRs of 0 or more."""
    # Both terms cancel at the optimum, and their maximum would keep the rounding noise. A
    # slightly lower u and a slightly higher price push that noise below the true value.
    point = lowered(point)
    from_sending = max_nodes(model.weights * point.time_value(model.circuit_cost))
    most = jnp.maximum(from_sending, most_profit(model.weights * point.energy_value, raised(price)))
    return jnp.where(most < 0, 0, most)


def upper_bound(
    model: Coefficients, price: Scalar, point: OperatingPoint, most_profit: MostProfit
) -> Scalar:
    """The dual bound on the throughput, which holds at any price of 0 or more."""
    time_prices = time_price_bound(model, price, point, most_profit)
    return raised(price) * model.budget + model.mean(time_prices)


def most_per_watt(model: Coefficients, line: Callable[[Scalar], Scalar], least: Scalar) -> Scalar:
    """The bound on a value over the power drawn, from a line above that value at every energy.

    A ratio of two lines is largest at an end: the `least` energy that will do, or the budget.
    """
    floor, ends = tiniest(least) ** 0.5, (least, model.budget)
    return jnp.maximum(*(line(end) / jnp.maximum(model.static_power + end, floor) for end in ends))


def raised(price: Price) -> Price:
    """The price at which the bound is taken: clear of the rounding in any threshold."""
    return price * (1 + 2 * resolution(price))


def lowered(point: OperatingPoint) -> OperatingPoint:
    """The SNR at which the bound is taken: clear of the rounding in its time value."""
    log_snr, snr = point
    drop = jnp.minimum(resolution(snr) * jnp.minimum(log_snr, 1) + 4 * epsilon(snr), log_snr)
    return OperatingPoint(log_snr - drop, snr - drop * (1 + snr))


def relative_gap(bound: Scalar, value: Scalar) -> Scalar:
    return quotient_or_zero(bound - value, jnp.abs(bound))
