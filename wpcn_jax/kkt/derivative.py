"""The optimum on the quickest model that is equivalent, with derivatives from its conditions.

With u = log(1 + SNR), the time price mu, and the gain and power of the best action:

    w time_value(u, c) = mu                       in each node
    sum(w gain exp(-u)) = price power + mu        in each epoch that radiates
    tau = gain charging / (SNR + c)               where charging = energy / power
    charging + sum(tau) = 1 (active) or mu = 0 (marginal)
    mean(energy) = budget (tight) or price = 0 (slack)

Their linearisation is solved epoch by epoch, around the one change of price that couples the
epochs. The rule is written in terms of its own outputs, so it holds to any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from wpcn_jax.core.allocation import Shares
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.duality import OperatingPoint
from wpcn_jax.core.fields import Extra, PerEpoch, PerLink, sum_nodes
from wpcn_jax.core.objective import worth
from wpcn_jax.kkt.charging import charging_of
from wpcn_jax.kkt.optimum import Find, Optimum
from wpcn_jax.numerics.arrays import Scalar, unpadded
from wpcn_jax.numerics.batching import in_every_instance, shard_by_shard
from wpcn_jax.numerics.kernels import by_rows, computed_once
from wpcn_jax.numerics.precision import quotient_or_zero


class _Change(NamedTuple):
    """How an epoch moves. `energy` is for an epoch that keeps using all its time."""

    log_snr: PerLink
    action: "_Effect"
    tau_at_fixed_charging: PerLink
    energy: PerEpoch


class _Effect(NamedTuple):
    """What an action gives and costs."""

    gain: PerLink
    power: PerEpoch
    extra: Extra

    @classmethod
    def of(cls, shares: Shares, model: Coefficients, *terms: Any) -> Self:
        """The effect of the shares' action.

        With the nodes' values and the price as `terms`, its derivative stays the best action.
        """
        charging = charging_of(model)
        action = charging.action_of(shares.power_fraction, shares.extra)
        action = charging.following(action, *terms) if terms else action
        power = jnp.zeros_like(shares.tau0) + charging.power_fraction(action)
        return cls(charging.gain(action), power, charging.extra(action))


Rule = Callable[[Coefficients, Scalar | None, Optimum], Optimum]
"""From a model, any given price and what was found for them, to the result with derivatives."""
Arguments = tuple[Coefficients, Scalar | None, Optimum]


@jax.custom_jvp
def with_derivatives(model: Coefficients, price: Scalar | None, found: Optimum) -> Optimum:
    """`found` with its derivatives. It is the optimum at this price, or else within the budget.

    Where each epoch has a price of its own, each has its profit as its `value`.
    """
    return found


@with_derivatives.defjvp
def _jvp(primals: Arguments, tangents: Arguments) -> tuple[Optimum, Optimum]:
    (model, *_), (d_model, d_price, _) = primals, tangents
    best = with_derivatives(*primals)
    power_fraction, tau0, tau, *_ = shares = best.shares
    energy, marginal = shares.energy, best.marginal
    radiates, point = energy > 0, OperatingPoint.of_log_snr(best.log_snr)
    values = model.weights * point.energy_value
    # Zero wherever a node takes no part, which spares every formula below its own guard.
    taking_part = radiates[None] & (model.weights > 0)
    any_slope = jnp.where(model.weights > 0, point.time_value_slope(model.circuit_cost), 0)
    time_value_slope = jnp.where(taking_part, any_slope, 0)
    charging = energy if model.is_linear_in_power else tau0
    effect = partial(_Effect.of, shares)
    _, d_held = jax.jvp(effect, (model,), (d_model,))

    def reweighted(values: PerEpoch) -> Scalar:
        change = d_model.probabilities
        return jnp.zeros_like(best.price) if change is None else (change * values).sum()

    def direct_gain(d_gain: PerLink, d: Coefficients) -> PerLink:
        change = point.energy_value * (charging[None] * d_gain - tau * d.circuit_cost)
        return jnp.where(taking_part, change, 0)

    def move(d_time_price: PerEpoch, d_price: Scalar, d: Coefficients) -> _Change:
        pull = d_time_price[None] - point.time_value(model.circuit_cost) * d.weights
        pull = quotient_or_zero(pull, model.weights) + point.energy_value * d.circuit_cost
        # A silent epoch's action follows the SNRs at its threshold.
        d_log_snr = quotient_or_zero(pull, any_slope)
        d_values = point.energy_value * d.weights - values * d_log_snr
        _, d_action = jax.jvp(effect, (model, values, best.price), (d, d_values, d_price))
        d_tau = quotient_or_zero(direct_gain(d_action.gain, d) - tau * d_log_snr, time_value_slope)
        d_energy = charging * d_action.power - energy * sum_nodes(d_tau)
        return _Change(d_log_snr, d_action, d_tau, d_energy)

    # What each epoch gains if its allocation stays put. By the envelope theorem, that is all.
    d_worth = worth(model, direct_gain(d_held.gain, d_model)) + worth(d_model, best.rates)
    d_worth -= best.price * charging * d_held.power
    time_price = worth(model, best.rates) - best.price * energy
    d_value = model.mean(d_worth) + reweighted(time_price) + best.price * d_model.budget

    d_budget, zero = d_model.budget - reweighted(energy), jnp.zeros_like(best.price)
    marginal_energy = model.mean(jnp.where(marginal, energy, 0))
    if d_price is None:
        # A marginal epoch pins the price to its threshold. Otherwise the budget does.
        pinned = quotient_or_zero(model.mean(jnp.where(marginal, d_worth, 0)), marginal_energy)
        at_fixed_price = model.mean(move(d_worth, zero, d_model).energy)
        slope = model.mean(move(-energy, zero + 1, jax.tree.map(jnp.zeros_like, model)).energy)
        tight = quotient_or_zero(d_budget - at_fixed_price, jnp.where(best.price > 0, slope, 0))
        d_price = jnp.where(marginal_energy > 0, pinned, tight)

    change = move(jnp.where(marginal, 0, d_worth - energy * d_price), d_price, d_model)
    # Marginal epochs take what the others leave of the budget, in proportion to their energy.
    left = d_budget - model.mean(jnp.where(marginal, charging * change.action.power, change.energy))
    of_marginal = quotient_or_zero(left, marginal_energy)
    growth = jnp.where(marginal, of_marginal, -sum_nodes(change.tau_at_fixed_charging))
    d_tau = change.tau_at_fixed_charging + tau * growth[None]
    d_tau0, d_power_fraction = charging * growth, jnp.where(radiates, change.action.power, 0)
    if model.is_linear_in_power:
        d_tau0 = jnp.where(marginal, -sum_nodes(d_tau), d_tau0)
        dimming = power_fraction * (growth - quotient_or_zero(d_tau0, tau0))
        d_power_fraction = jnp.where(marginal, dimming, 0)
    d_idle = jax.jvp(lambda model: model.split(jnp.ones_like(tau0)), (model,), (d_model,))[1]
    d_tau = jnp.where(radiates[None], d_tau, d_idle)
    d_shares = Shares(d_power_fraction, d_tau0, d_tau, change.action.extra)
    d_rates = jnp.where(radiates[None], d_tau * best.log_snr + tau * change.log_snr, 0)
    d_value = d_worth - energy * d_price if best.value.ndim else d_value
    tangent = jax.tree.map(jax.custom_derivatives.zero_from_primal, best)
    tangent = tangent._replace(shares=d_shares, price=d_price, log_snr=change.log_snr)
    return best, tangent._replace(rates=d_rates, value=d_value)


def find_simplified(
    find: Find, model: Coefficients, price: Scalar | None, rule: Rule = with_derivatives
) -> Optimum:
    """`find(model, price)` with exact derivatives, on the quickest model that is equivalent."""
    shared_snr, has_circuit_power, _ = model.structure

    def padded(model: Coefficients, price: Scalar | None) -> Optimum:
        longer, dilution = model.padded()
        best = unpadded(find(longer, price), model.epochs)
        return best._replace(value=best.value / dilution, bound=best.bound / dilution)

    def differentiable(find: Find, model: Coefficients) -> Optimum:
        return rule(model, price, shard_by_shard(find)(*stop_gradient((model, price))))

    if shared_snr:  # The circuits and the weights are constants, so the derivative merges too.
        return _split(model, differentiable(padded, model.merged()))

    def merged(model: Coefficients, price: Scalar | None) -> Optimum:
        return _split(model, padded(model.merged(), price))

    def general(model: Coefficients, price: Scalar | None) -> Optimum:
        gain, cost = by_rows((computed_once(model.gain), computed_once(model.circuit_cost)))
        cost = cost if has_circuit_power else jnp.zeros_like(cost)
        harvest = jax.tree.map(lambda v: computed_once(v) if v.ndim == 2 else v, model.harvest)
        harvest = by_rows(harvest)
        return by_rows(padded(model.replace(gain=gain, circuit_cost=cost, harvest=harvest), price))

    def either(model: Coefficients, price: Scalar | None) -> Optimum:
        equal_weights = model.node_weights.min() == model.node_weights.max()
        shared = equal_weights & (sum_nodes(model.circuit_cost).max() == 0)
        return jax.lax.cond(in_every_instance(shared), merged, general, model, price)

    return differentiable(either if shared_snr is None else general, model)


def _split(model: Coefficients, merged: Optimum) -> Optimum:
    tau, rates = model.split(merged.shares.tau[0]), model.split(merged.rates[0])
    log_snr = jnp.broadcast_to(merged.log_snr, tau.shape)
    return merged._replace(shares=merged.shares._replace(tau=tau), log_snr=log_snr, rates=rates)
