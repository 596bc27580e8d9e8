"""The optimum for given modes: what nodes do at a price of time, its root, and the bound."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import PerEpoch, PerLink, max_nodes, sum_nodes
from wpcn_jax.kkt.node import node_step
from wpcn_jax.models.offloading.problem import Coefficients, Problem
from wpcn_jax.numerics.arrays import Values, is_traced, or_one
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.elementary import cbrt, log
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero, tiniest
from wpcn_jax.numerics.search import falling_root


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
        counts, divisors = model.weights > 0, or_one(model.weights)
        point = _point_worth(time_price[None] / divisors)
        gain, per_snr = jnp.where(counts, model.gain, 0), 1 / point.snr
        answered = max_nodes(model.weights * point.time_value_without_circuit)
        earnings, airtime = model.weights * gain * point.energy_value, gain * per_snr
        slope = airtime * (1 + per_snr) * ((1 + per_snr) / divisors)
        return cls(earnings, airtime, slope, point.log_snr, jnp.maximum(answered, time_price))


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
        terms = *offers[:3], model.weights * offers.airtime * offers.log_snr
        sums = (stored(sum_nodes(jnp.where(offloads, term, 0))) for term in terms)
        earnings, airtime, slope, sent = sums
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
    computed = sum_nodes(jnp.where(offloads, 0, model.local))
    return computed / 3 + 0.7 * jnp.log1p(sent) + least_price(sent)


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
def _point_worth_jvp(primals: tuple, tangents: tuple) -> tuple[OperatingPoint, OperatingPoint]:
    point = _point_worth(*primals)
    d_log_snr = tangents[0] * (1 + 1 / point.snr)
    return point, OperatingPoint(d_log_snr, d_log_snr * (1 + point.snr))


Groups = tuple[int, ...] | None
"""A number for each node, the same where weights are known to be. None if few are."""

_MOST_GROUPS = 4


class Allocated(NamedTuple):
    tau0: PerEpoch
    tau: PerLink
    worth: PerEpoch
    bound: PerEpoch


def groups_of(problem: Problem) -> Groups:
    weights = np.ones(problem.nodes) if problem.node_weights is None else problem.node_weights
    if is_traced(weights):
        return None
    distinct, groups = np.unique(np.asarray(weights), return_inverse=True)
    return tuple(groups.tolist()) if len(distinct) <= min(problem.nodes / 2, _MOST_GROUPS) else None


def best_shares(model: Coefficients, offloads: jax.Array, groups: Groups = None) -> Allocated:
    """Offloading nodes of equal weight share one SNR, and so are solved for as one."""
    if groups is None:
        return _node_by_node(model, offloads)
    gain, members = jnp.where(offloads, model.gain, 0), np.equal.outer(np.unique(groups), groups)
    gains = [stored(sum_nodes(gain[np.flatnonzero(member)])) for member in members]
    local, zero = stored(sum_nodes(jnp.where(offloads, 0, model.local))), jnp.zeros_like(gains[0])
    # The last row stands for all the nodes that compute.
    weights = jnp.stack([model.weights[row] for row in (*members.argmax(axis=1), 0)])
    by_row = jnp.stack([*gains, zero]), jnp.stack([*[zero] * len(gains), local])
    merged = Coefficients(*by_row, weights)
    best = _node_by_node(merged, jnp.asarray([[True]] * len(gains) + [[False]]))
    per_gain = stored(quotient_or_zero(best.tau, merged.gain))
    own = sum(jnp.where(member[:, None], per_gain[g][None], 0) for g, member in enumerate(members))
    return best._replace(tau=gain * own)


def _node_by_node(model: Coefficients, offloads: jax.Array) -> Allocated:
    price = jnp.exp(_log_price(model, offloads))
    offers = Offers.at(model, price)
    plan = Plan.of(model, offers, offloads, price)
    local, earnings, answered = stop_gradient((plan.local, plan.earnings, offers.price))
    # The least price only keeps the numbers finite, where nothing can be earned.
    bound = answered + best_charging(local, earnings, answered)[0]
    bound = jnp.where(local + earnings > 0, bound, 0)
    tau = jnp.where(offloads, offers.airtime * plan.tau0[None], 0)
    return Allocated(plan.tau0, tau, plan.worth, bound)


def _plan_at(model: Coefficients, offloads: jax.Array, log_price: PerEpoch) -> Plan:
    price = jnp.exp(log_price)
    return Plan.of(model, Offers.at(model, price), offloads, price)


@jax.custom_jvp
@shard_by_shard
def _log_price(model: Coefficients, offloads: jax.Array) -> PerEpoch:
    def condition(log_price: PerEpoch) -> tuple[PerEpoch, PerEpoch]:
        plan = _plan_at(model, offloads, log_price)
        return plan.excess, plan.excess_slope

    guess = first_price(model, offloads)
    low = jnp.full_like(guess, math.log(least_price(guess)))
    # The price is at most the optimum, which is less than this.
    most = sum_nodes(model.local) + len(offloads) * jnp.log1p(sum_nodes(model.gain))
    high = jnp.where(guess > 2 * least_price(guess), jnp.log(2 * most), low)
    return falling_root(condition, low, high, jnp.log(guess))


@_log_price.defjvp
def _log_price_jvp(primals: tuple, tangents: tuple) -> tuple[PerEpoch, PerEpoch]:
    (model, offloads), log_price = primals, _log_price(*primals)
    plan, change = jax.jvp(lambda m: _plan_at(m, offloads, log_price), (model,), tangents[:1])
    return log_price, jnp.where(plan.worth > 0, -change.excess / plan.excess_slope, 0)
