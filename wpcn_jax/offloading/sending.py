"""What the nodes would do at a price of time, if they offloaded, and the bound that follows."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from wpcn_jax.epochs import node_step
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.numerics.arrays import Values
from wpcn_jax.numerics.elementary import cbrt, log
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, tiniest
from wpcn_jax.offloading.problem import Coefficients


class Offers(NamedTuple):
    """For each link, in each unit of charging time. All are 0 where sending is worth nothing.

    Attributes:
        earnings: s, what the node earns beyond the price of its time.
        airtime: tau / tau0.
        slope: How fast `airtime` falls with the price.
        price: At least the price that every node answers, whatever the error in its root.
    """

    earnings: PerLink
    airtime: PerLink
    slope: PerLink
    log_snr: PerLink
    price: PerEpoch

    @classmethod
    def at(cls, model: Coefficients, time_price: PerEpoch) -> Self:
        counts = model.weights > 0
        divisors = jnp.where(counts, model.weights, 1)
        point = _point_worth(time_price[None] / divisors)
        gain, per_snr = jnp.where(counts, model.gain, 0), 1 / point.snr
        answered = max_nodes(model.weights * point.time_value_without_circuit)
        return cls(
            earnings=model.weights * gain * point.energy_value,
            airtime=gain * per_snr,
            slope=gain * per_snr * (1 + per_snr) * ((1 + per_snr) / divisors),
            log_snr=point.log_snr,
            price=jnp.maximum(answered, time_price),
        )


class Plan(NamedTuple):
    """The shares that fill an epoch at these SNRs, for given modes.

    Attributes:
        excess: log(what charging time earns / the price). It is 0 at the optimum.
        excess_slope: Its derivative by the price's logarithm.
    """

    tau0: PerEpoch
    airtime: PerEpoch
    worth: PerEpoch
    excess: PerEpoch
    excess_slope: PerEpoch
    local: PerEpoch
    earnings: PerEpoch

    @classmethod
    def of(cls, model: Coefficients, offers: Offers, offloads: jax.Array, price: PerEpoch) -> Self:
        terms = (
            offers.earnings,
            offers.airtime,
            offers.slope,
            model.weights * offers.airtime * offers.log_snr,
        )
        earnings, airtime, slope, sent = (
            stored(sum_nodes(jnp.where(offloads, term, 0))) for term in terms
        )
        local, tau0 = stored(sum_nodes(jnp.where(offloads, 0, model.local))), 1 / (1 + airtime)
        computed = local * stored(cbrt(tau0))
        marginal = jnp.maximum(computed / (3 * tau0) + earnings, tiniest(price))
        excess_slope = -(2 / 9 * computed * slope + airtime) * (price / marginal) - 1
        worth, excess = computed + tau0 * sent, log(marginal / price)
        return cls(tau0, airtime, worth, excess, excess_slope, local, earnings)


def best_charging(local: Values, earnings: Values, price: Values) -> tuple[Values, Values]:
    """The most of local t^(1/3) + (earnings - price) t for t from 0 to 1, and that t."""
    inside = 3 * (price - earnings) > local
    square = jnp.where(inside, quotient_or_zero(local, 3 * (price - earnings)), 1)
    root = jnp.sqrt(square)
    return jnp.where(inside, 2 / 3 * local * root, local + earnings - price), square * root


def first_price(model: Coefficients, offloads: jax.Array) -> PerEpoch:
    sent = sum_nodes(jnp.where(offloads, model.weights * model.gain, 0))
    return (
        sum_nodes(jnp.where(offloads, 0, model.local)) / 3
        + 0.7 * jnp.log1p(sent)
        + least_price(sent)
    )


def least_price(like: Values) -> float:
    return tiniest(like) ** 0.5


@jax.custom_jvp
def _point_worth(time_value: PerLink) -> OperatingPoint:
    """The SNR at which more time earns this: the node's equation without a circuit."""
    # A node of tiny weight gets a huge SNR and no time, and that SNR must stay a number.
    time_value = jnp.minimum(time_value, -0.5 * math.log(tiniest(time_value)))
    root = jnp.sqrt(2 * time_value)
    # u - time_value runs from root - root^2 / 3 + root^3 / 36 up to 1. This is within 0.03.
    odds = root * (1 + root * (2 / 3 + root * (13 / 36 + root / 6)))
    point = OperatingPoint.of_log_snr(time_value + odds / (1 + odds))
    zero = jnp.zeros((), root.dtype)
    for _ in range(2 if root.dtype == jnp.float64 else 1):
        point = OperatingPoint.of_log_snr(point.log_snr + node_step(point, zero, zero, -time_value))
    return point


@_point_worth.defjvp
def _point_worth_jvp(
    primals: tuple[PerLink], tangents: tuple[PerLink]
) -> tuple[OperatingPoint, OperatingPoint]:
    point = _point_worth(*primals)
    d_log_snr = tangents[0] * (1 + 1 / point.snr)
    return point, OperatingPoint(d_log_snr, d_log_snr * (1 + point.snr))
