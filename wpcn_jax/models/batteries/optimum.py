"""The optimum with batteries: made feasible, proved by a bound, and differentiated."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Int

from wpcn_jax.core.duality import OperatingPoint, lowered, raised
from wpcn_jax.core.fields import LinkFlags, PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.kkt.node import threshold_point
from wpcn_jax.models.batteries import interior
from wpcn_jax.models.batteries.newton import (
    Amounts,
    Limits,
    NewtonSystem,
    energy_value,
    residuals,
    supply,
)
from wpcn_jax.models.batteries.scaled import Plan, Scaled, levels, nats
from wpcn_jax.numerics import pieces
from wpcn_jax.numerics.arrays import (
    Count,
    Flag,
    Scalar,
    Values,
    or_one,
    select,
    straight_through,
)
from wpcn_jax.numerics.batching import few_at_a_time, shard_by_shard
from wpcn_jax.numerics.precision import epsilon, factor_within, quotient_or_zero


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
    keeps_income = (rough.income < rough.storage) | is_small | (scaled.capacity == 0)
    keeps_income &= ~never_full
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
    first = energy_value(scaled, jnp.zeros_like(scaled.snr_gain))
    snr = jnp.clip(quotient_or_zero(first, rough.income + rough.storage) - 1, 0, 1)
    cost = scaled.snr_gain * scaled.circuit
    earned = scaled.weights * OperatingPoint.of_snr(snr).time_value(cost)
    margin = jnp.clip(max_nodes(earned) - rough.time, 0, allowance)
    return margin * jnp.minimum(quotient_or_zero(allowance, (margin * scaled.duration).sum()), 1)


def _spending_prices(scaled: Scaled, time: PerEpoch) -> tuple[PerLink, PerEpoch]:
    """The least nu at which no node earns more than the time price, and what they then earn."""
    snr_gain = jnp.where(scaled.duration[None] > 0, scaled.snr_gain, 0)
    per_weight = quotient_or_zero(time[None], scaled.weights)
    point, cost, discount = sending_at(per_weight, snr_gain * scaled.circuit)
    point = lowered(point)
    excess = max_nodes(jnp.where(snr_gain > 0, scaled.weights * point.time_value(cost), 0))
    spending = energy_value(scaled._replace(snr_gain=snr_gain), point.snr) * discount
    return spending, time + jnp.maximum(excess, 0)


_LINKS_AT_ONCE = 2048
"""On a CPU, a larger group of instances is slower for each."""


class BestPlan(NamedTuple):
    """A feasible plan, and prices that prove how good it is.

    Attributes:
        value: The plan's weighted nats over all epochs.
        bound: No plan exceeds this.
        ended: Whether the search ended by itself.
    """

    plan: Plan
    prices: Limits
    value: Scalar
    bound: Scalar
    ended: Flag
    steps: Count


def find(scaled: Scaled, tolerance: float, max_steps: int) -> BestPlan:
    posed, value_unit = _strictly_feasible(scaled)
    point, ended, steps = _central_point(posed, tolerance, max_steps, 0)
    amounts = point.amounts
    plan = Plan(amounts.charging, amounts.sending * posed.airtime, amounts.spent(posed))
    prices = Limits(*(price * value_unit for price in point.prices))
    return measured(scaled, plan, prices, tolerance, ended, steps)


def measured(
    scaled: Scaled, plan: Plan, prices: Limits, tolerance: float, ended: Flag, steps: Count
) -> BestPlan:
    """A feasible plan with its bound, from a nearly optimal plan and prices of 0 or more.

    It keeps their derivatives.
    """
    fixed, rough_plan, rough = stop_gradient((scaled, plan, prices))
    rough = rough._replace(storage=jnp.where(_may_hold_energy(fixed), rough.storage, 0))
    earned = _earned(fixed, rough_plan)
    allowance = tolerance / 8 * earned.sum()
    proving = proving_prices(fixed, rough, allowance)
    most = worth_of(supply(fixed), proving)
    feasible = _feasible(fixed, rough_plan, earned, allowance)
    # They move as their smooth counterparts do, wherever they are not 0.
    moving = jax.tree.map(lambda a, b: jnp.where(a > 0, b, 0), (feasible, proving), (plan, prices))
    plan, prices = straight_through((feasible, proving), moving)
    return BestPlan(plan, prices, _value(scaled, plan, prices), most, ended, steps)


def _strictly_feasible(scaled: Scaled) -> tuple[Scaled, Scalar]:
    """The same problem with room inside every limit, and with its value near 1 in each epoch.

    A limit of 0 gets a stand-in, and whatever it forbids is made worthless instead. The second
    result is the unit of value, which is 0 if nothing can be earned.
    """
    fixed = stop_gradient(scaled)
    lasts, has_budget = fixed.duration > 0, fixed.budget > 0
    holds = _may_hold_energy(fixed)
    earns = holds & lasts[None] & (fixed.weights > 0)
    # Past a node's last chance to send, energy of its own keeps the search from drawing any there.
    order = _order(fixed)
    last = jnp.where(earns & (fixed.snr_gain > 0), order, -1).max(axis=1, keepdims=True)
    roomy = 16 * jnp.maximum(fixed.most_income, 1)
    capacity = jnp.where(fixed.capacity < roomy, scaled.capacity, roomy)
    airtime = 1 / (1 + fixed.circuit)
    posed = scaled._replace(
        airtime=airtime,
        circuit=scaled.circuit * airtime,
        harvest=jnp.where(holds & lasts[None] & has_budget, scaled.harvest, 0),
        arrivals=jnp.where(holds & (order <= last), scaled.arrivals, 1),
        retention=jnp.where(holds, scaled.retention, 0),
        snr_gain=jnp.where(earns, scaled.snr_gain / airtime, 0),
        capacity=jnp.where(fixed.capacity > 0, capacity, 1),
        weights=jnp.where(fixed.weights > 0, scaled.weights, 1) * airtime,
        duration=jnp.where(lasts, scaled.duration, 1),
        budget=jnp.where(has_budget, scaled.budget, 1),
    )
    first = interior.first_amounts(posed)
    earned = sum_nodes(posed.weights * nats(posed, first.sending, first.spent(posed)))
    unit = stop_gradient(earned.mean())
    return posed._replace(weights=posed.weights / or_one(unit)), unit


def _order(scaled: Scaled) -> Int[Array, "1 epochs"]:
    return pieces.interleaved(jnp.arange(len(scaled.duration), dtype=jnp.int32))[None]


def _may_hold_energy(scaled: Scaled) -> LinkFlags:
    may_charge = (scaled.duration > 0) & (scaled.budget > 0)
    receives = ((scaled.harvest > 0) & may_charge[None]) | (scaled.arrivals > 0)
    order = _order(scaled)
    first = jnp.where(receives, order, order.size).min(axis=1, keepdims=True)
    return (receives | ((order > first) & (scaled.retention > 0))) & (scaled.capacity > 0)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _central_point(posed: Scaled, tolerance: float, max_steps: int, order: int) -> tuple:
    """The search's end, inside a derivative of this order."""
    search = partial(interior.search, tolerance=tolerance, max_steps=max_steps)
    return shard_by_shard(few_at_a_time(search, _LINKS_AT_ONCE // posed.harvest.size))(posed)


@_central_point.defjvp
def _central_point_jvp(tolerance: float, max_steps: int, order: int, *given: tuple) -> tuple:
    """The point's derivative: the Newton step that undoes the change of the residuals."""
    if order == 2:  # The damping's own derivatives would swamp it.
        fault = "With batteries, only first and second derivatives are accurate"
        raise NotImplementedError(f"{fault}. Take finite differences of the second.")
    primals, tangents = given
    found = point, *verdict = _central_point(*primals, tolerance, max_steps, order + 1)
    _, changes = jax.jvp(lambda posed: residuals(posed, point), primals, tangents)
    none = Amounts(*map(jnp.zeros_like, point.amounts))
    # This share balances the error of the damping with that of the rounding.
    damped = dict.fromkeys(("charging", "sending", "left", "radiated"), epsilon(point.snr) ** 0.5)
    step = NewtonSystem.at(primals[0], point, damped).step(changes, none)
    return found, (step, *map(jax.custom_derivatives.zero_from_primal, verdict))


def _earned(scaled: Scaled, plan: Plan) -> PerLink:
    may_send = _may_hold_energy(scaled) & (scaled.duration[None] > 0)
    return jnp.where(may_send, scaled.weights * nats(scaled, plan.sending, plan.spent), 0)


def _feasible(scaled: Scaled, planned: Plan, earned: PerLink, allowance: Scalar) -> Plan:
    """The plan without its negligible shares, and cut back to what the limits allow."""
    charging, sending, spent = planned
    per_energy = quotient_or_zero(*(v.sum(axis=1, keepdims=True) for v in (earned, spent)))
    harvested = jnp.where(scaled.duration > 0, charging * sum_nodes(scaled.harvest * per_energy), 0)
    charging = jnp.where(_matters(harvested, allowance), charging, 0)
    sending, spent = select(_matters(earned, allowance), (sending, spent), (0 * spent,) * 2)
    shrink = factor_within(scaled.duration, charging + sum_nodes(sending))
    charging, sending, spent = charging * shrink, sending * shrink[None], spent * shrink[None]
    charging *= factor_within(scaled.budget, charging.sum())
    affordable = factor_within(levels(scaled, charging, spent), spent)
    # Time is cut with the energy, or the circuit would take all of a shortfall from the signal.
    return Plan(charging, sending * affordable, spent * affordable)


def _matters(worth: Values, allowance: Scalar) -> Bool[Array, "..."]:
    """Whether each entry counts. An interior point has tiny ones in place of zeros.

    Together they are worth no more than the allowance.
    """
    fair, generous = allowance / worth.size, 1000 * allowance / worth.size
    is_enough = jnp.where(worth > generous, 0, worth).sum() <= allowance
    return worth > jnp.where(is_enough, generous, fair)


@jax.custom_jvp
def _value(scaled: Scaled, plan: Plan, prices: Limits) -> Scalar:
    return sum_nodes(scaled.weights * nats(scaled, plan.sending, plan.spent)).sum()


@_value.defjvp
def _value_jvp(primals: tuple[Scaled, Plan, Limits], tangents: tuple) -> tuple[Scalar, Scalar]:
    """The value's derivative by the envelope theorem, with the plan and the prices held."""
    scaled, plan, prices = primals
    left = levels(scaled, plan.charging, plan.spent) - plan.spent

    def lagrangian(scaled: Scaled) -> Scalar:
        earned = scaled.weights * nats(scaled, plan.sending, plan.spent)
        kept = scaled.retention * pieces.preceding(left)
        inflow = scaled.arrivals + scaled.harvest * plan.charging[None] + kept
        return sum_nodes(earned).sum() + worth_of(supply(scaled)._replace(income=inflow), prices)

    return _value(*primals), jax.jvp(lagrangian, (scaled,), tangents[:1])[1]
