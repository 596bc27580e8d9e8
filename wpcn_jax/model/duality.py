"""The upper bound on the throughput, by weak duality."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, max_nodes
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, resolution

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
    from_charging = most_profit(model.weights * point.energy_value, raised(price))
    most = jnp.maximum(from_sending, from_charging)
    return jnp.where(most < 0, 0, most)


def upper_bound(
    model: Coefficients, price: Scalar, point: OperatingPoint, most_profit: MostProfit
) -> Scalar:
    """The dual bound on the throughput, which holds at any price of 0 or more."""
    time_price = time_price_bound(model, price, point, most_profit)
    return budget_worth(model, price) + model.mean(time_price)


def budget_worth(model: Coefficients, price: Scalar) -> Scalar:
    return raised(price) * model.budget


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
