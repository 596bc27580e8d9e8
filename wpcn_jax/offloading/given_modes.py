"""The optimum for given modes: one root for each epoch, the price of its time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import is_traced
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.kernels import stored
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.roots import falling_root
from wpcn_jax.offloading.problem import Coefficients, Problem
from wpcn_jax.offloading.sending import Offers, Plan, best_charging, first_price, least_price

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
    merged = Coefficients(
        jnp.stack([*gains, zero]), jnp.stack([*[zero] * len(gains), local]), weights
    )
    best = _node_by_node(merged, jnp.asarray([[True]] * len(gains) + [[False]]))
    per_gain = stored(quotient_or_zero(best.tau, merged.gain))
    return best._replace(
        tau=gain * sum(jnp.where(m[:, None], per_gain[g][None], 0) for g, m in enumerate(members))
    )


def _node_by_node(model: Coefficients, offloads: jax.Array) -> Allocated:
    price = jnp.exp(_log_price(model, offloads))
    offers = Offers.at(model, price)
    plan = Plan.of(model, offers, offloads, price)
    local, earnings, answered = jax.lax.stop_gradient((plan.local, plan.earnings, offers.price))
    # The least price only keeps the numbers finite, where nothing can be earned.
    bound = jnp.where(
        local + earnings > 0, answered + best_charging(local, earnings, answered)[0], 0
    )
    return Allocated(
        plan.tau0, jnp.where(offloads, offers.airtime * plan.tau0[None], 0), plan.worth, bound
    )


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
def _log_price_jvp(
    primals: tuple[Coefficients, jax.Array], tangents: tuple[Coefficients, jax.Array]
) -> tuple[PerEpoch, PerEpoch]:
    model, offloads = primals
    log_price = _log_price(model, offloads)
    plan, change = jax.jvp(lambda m: _plan_at(m, offloads, log_price), (model,), tangents[:1])
    return log_price, jnp.where(plan.worth > 0, -change.excess / plan.excess_slope, 0)
