"""The root of one node's equation, `time_value(gain + circuit_cost) + price = 0`, on many links.

As it stands, it gives the best SNR of a lone node. With no gain, and minus the time price over
the weight in place of the price, it is the equation of one node among many.
"""

import jax
import jax.numpy as jnp

from wpcn_jax.core.duality import SERIES_BELOW, OperatingPoint
from wpcn_jax.numerics.arrays import Values, select
from wpcn_jax.numerics.precision import quotient_or_zero, tiniest

_WITHIN_FLOAT32 = 1e35


def rough_snr(gain: Values, circuit_cost: Values, price: Values, repairs: int = 1) -> Values:
    """An SNR near the root. That needs only float32, which is twice as fast."""
    narrow = (_within_range(v).astype(jnp.float32) for v in (gain - price + circuit_cost, price))
    surplus, price = narrow
    # In the SNR s the equation is (1 + s) log(1 + s) - s + price s = surplus. Bernstein's bound
    # s^2 / (2 + 2 s / 3) on its first two terms makes it a quadratic.
    scale = 1 / (3 + 2 * price)
    middle = (surplus - 3 * price) * scale
    radius = jnp.sqrt(_within_range(middle * middle + 6 * surplus * scale))
    snr = middle + jnp.maximum(radius, jnp.abs(middle))
    for _ in range(repairs):  # The bound is loose for a large SNR. This is Halley's method in s.
        u = jnp.log(1 + snr)
        excess = (1 + snr) * u - snr + price * snr - surplus
        slope = u + price - excess / (2 * (u + price) * (1 + snr))
        above, below = select(snr > 0.05, (snr * slope - excess, slope), (snr, jnp.ones_like(snr)))
        snr = above / below
    return above.astype(circuit_cost.dtype) / below.astype(circuit_cost.dtype)


def node_step(point: OperatingPoint, gain: Values, circuit_cost: Values, price: Values) -> Values:
    """How far to raise u.

    This is Newton's method on a parabola instead of a line. It converges cubically and from any
    start, also where the slope vanishes: at the branch point of Lambert's W.
    """
    both = gain + circuit_cost
    # Near u = 0, subtract the price from the gain before any product has rounded it.
    near_zero = point.time_value_without_circuit + both * point.snr * point.energy_value
    near_zero -= gain - price + circuit_cost
    residual = jnp.where(point.log_snr < SERIES_BELOW, near_zero, point.time_value(both) + price)
    slope = point.time_value_slope(both)
    radius = jnp.sqrt(jnp.maximum(slope * slope - 2 * residual * (1 - slope), 0))
    return -2 * residual / (slope + radius + tiniest(slope))


@jax.custom_jvp
def threshold_point(circuit_cost: Values) -> OperatingPoint:
    """The SNR at which a node makes the most of its energy when time is free."""
    zero = jnp.zeros((), circuit_cost.dtype)
    # The guess is close enough for one cubic step to reach full precision.
    point = OperatingPoint.of_snr(rough_snr(zero, circuit_cost, zero, repairs=2))
    return OperatingPoint.of_log_snr(point.log_snr + node_step(point, zero, circuit_cost, zero))


@threshold_point.defjvp
def _threshold_point_jvp(primals: tuple, tangents: tuple) -> tuple[OperatingPoint, OperatingPoint]:
    point = threshold_point(*primals)
    d_log_snr = quotient_or_zero(tangents[0], point.snr + primals[0])
    return point, OperatingPoint(d_log_snr, d_log_snr * (1 + point.snr))


def _within_range(values: Values) -> Values:
    return jnp.minimum(jnp.maximum(values, 0), _WITHIN_FLOAT32)
