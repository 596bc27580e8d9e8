"""The upper bound on the throughput with batteries, by weak duality."""

import jax.numpy as jnp

from wpcn_jax.batteries import conditions
from wpcn_jax.batteries.conditions import Limits
from wpcn_jax.batteries.scaled import Scaled
from wpcn_jax.epochs import threshold_point
from wpcn_jax.model.duality import lowered, raised
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import Scalar, Values
from wpcn_jax.numerics.precision import quotient_or_zero


def proving_prices(scaled: Scaled, rough: Limits, allowance: Scalar) -> Limits:
    """Prices at which no amount earns more than it costs, made from any of 0 or more.

    The energy prices are the least that the rough time and storage prices allow. An error in a
    time price then costs no more than itself, whatever the SNR and the circuit power. Up to
    `allowance` of the bound may go into raising the time prices first.
    """
    spending, time = _spending_prices(scaled, rough.time + _time_margin(scaled, rough, allowance))
    never_full = scaled.capacity > scaled.most_income
    # Of the two prices that add up to nu, one is kept and the other takes up its error. The
    # lesser must be kept, since as a difference it would be noise. In a small battery, an error
    # costs least in the storage price.
    most_inflow = scaled.arrivals + scaled.harvest * scaled.duration[None]
    is_small = (scaled.capacity < jnp.minimum(most_inflow, 8)) & (rough.storage > 0)
    keeps_income = (
        (rough.income < rough.storage) | is_small | (scaled.capacity == 0)
    ) & ~never_full
    most = jnp.where(keeps_income, jnp.where(scaled.capacity > 0, rough.income, 0), spending.max())
    storage = jnp.where(keeps_income | never_full, 0, rough.storage)
    least = jnp.minimum(jnp.maximum(spending - storage, 0), most)
    income = pieces.run_clipped(pieces.Clipped(scaled.retention, -storage, least, most), True)
    needed = jnp.maximum(spending, scaled.retention * pieces.following(income))
    storage = jnp.where(keeps_income, needed - income, jnp.minimum(storage, needed))

    # What charging earns beyond the time price goes into that price, or into the budget's.
    earned = jnp.where(scaled.duration > 0, raised(sum_nodes(scaled.harvest * income)), 0)
    budgets = jnp.stack([0 * rough.budget, jnp.maximum((earned - time).max(), 0), rough.budget])
    times = jnp.maximum(time[None], earned[None] - budgets[:, None])
    worths = budgets * scaled.budget + (times * scaled.duration[None]).sum(axis=1)
    best = jnp.where(worths[0] <= raised(worths.min()), 0, jnp.argmin(worths))
    return Limits(income, storage, times[best], budgets[best])


def worth_of(limits: Limits, prices: Limits) -> Scalar:
    """The limits at their prices. For the supply and `proving_prices`, this is the bound."""
    of_links = sum_nodes(limits.income * prices.income + limits.storage * prices.storage)
    return (of_links + limits.time * prices.time).sum() + limits.budget * prices.budget


def sending_at(per_weight: Values, circuit_cost: Values) -> tuple[OperatingPoint, Values, Values]:
    """The operating point at which a node earns exactly the time price.

    `per_weight` is m, that price over the node's weight.

    With u = m + v, the equation in u is that of a node whose time is free, in v. So it overflows
    at no time price. The results are the point v, that node's circuit cost, and exp(-m).
    """
    discount = jnp.exp(-per_weight)
    cost = circuit_cost * discount - jnp.expm1(-per_weight)
    return threshold_point(cost), cost, discount


def _time_margin(scaled: Scaled, rough: Limits, allowance: Scalar) -> PerEpoch:
    """What a node would earn beyond the time price, as far as the allowance covers it.

    At a low SNR, the energy price would have to rise by the square root of that.
    """
    first = conditions.energy_value(scaled, jnp.zeros_like(scaled.snr_gain))
    snr = jnp.clip(quotient_or_zero(first, rough.income + rough.storage) - 1, 0, 1)
    earned = scaled.weights * OperatingPoint.of_snr(snr).time_value(
        scaled.snr_gain * scaled.circuit
    )
    margin = jnp.clip(max_nodes(earned) - rough.time, 0, allowance)
    return margin * jnp.minimum(quotient_or_zero(allowance, (margin * scaled.duration).sum()), 1)


def _spending_prices(scaled: Scaled, time: PerEpoch) -> tuple[PerLink, PerEpoch]:
    """The least nu at which no node earns more than the time price, and what they then earn."""
    snr_gain = jnp.where(scaled.duration[None] > 0, scaled.snr_gain, 0)
    per_weight = quotient_or_zero(time[None], scaled.weights)
    point, cost, discount = sending_at(per_weight, snr_gain * scaled.circuit)
    point = lowered(point)
    excess = max_nodes(jnp.where(snr_gain > 0, scaled.weights * point.time_value(cost), 0))
    spending = conditions.energy_value(scaled._replace(snr_gain=snr_gain), point.snr) * discount
    return spending, time + jnp.maximum(excess, 0)
