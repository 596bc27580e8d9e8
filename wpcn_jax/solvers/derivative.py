"""Derivatives of the optimum, from its optimality conditions and never from the search.

With u = log(1 + SNR) and the time price mu:

    w time_value(u, c) = mu                    in each node
    sum(w gain exp(-u)) = price + mu           in each epoch that radiates
    tau = gain energy / (SNR + c)
    energy + sum(tau) = 1 (active) or mu = 0 (marginal)
    mean(energy) = budget (tight) or price = 0 (slack)

Their linearisation is solved epoch by epoch, around the one change of price that couples the
epochs. The rule is written in terms of its own outputs, so it holds to any order.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax.model.allocation import Shares
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.objective import worth
from wpcn_jax.model.operating_point import OperatingPoint
from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.batching import shard_by_shard
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.solvers.optimum import Find, Optimum


class _Change(NamedTuple):
    """How an epoch moves. `energy` is for an epoch that stays at full power."""

    log_snr: PerLink
    tau_at_fixed_energy: PerLink
    energy: PerEpoch


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(find: Find, model: Coefficients, price: Scalar | None) -> Optimum:
    """`find(model, price)`, with exact derivatives."""
    return shard_by_shard(find)(model, price)


@differentiable.defjvp
def _jvp(
    find: Find,
    primals: tuple[Coefficients, Scalar | None],
    tangents: tuple[Coefficients, Scalar | None],
) -> tuple[Optimum, Optimum]:
    (model, _), (d_model, d_price) = primals, tangents
    best = differentiable(find, *primals)
    power_fraction, tau0, tau = best.shares
    energy, marginal = best.shares.energy, best.marginal
    radiates = energy > 0
    point = OperatingPoint.of_log_snr(best.log_snr)
    # Zero wherever a node takes no part, which spares every formula below its own guard.
    taking_part = radiates[None] & (model.weights > 0)
    time_value_slope = jnp.where(taking_part, point.time_value_slope(model.circuit_cost), 0)

    def reweighted(values: PerEpoch) -> Scalar:
        change = d_model.probabilities
        return jnp.zeros_like(best.price) if change is None else (change * values).sum()

    def direct_gain(d: Coefficients) -> PerLink:
        return jnp.where(
            taking_part, point.energy_value * (energy[None] * d.gain - tau * d.circuit_cost), 0
        )

    def move(d_time_price: PerEpoch, d: Coefficients) -> _Change:
        pull = d_time_price[None] - point.time_value(model.circuit_cost) * d.weights
        d_log_snr = quotient_or_zero(
            quotient_or_zero(pull, model.weights) + point.energy_value * d.circuit_cost,
            time_value_slope,
        )
        d_tau = quotient_or_zero(direct_gain(d) - tau * d_log_snr, time_value_slope)
        return _Change(d_log_snr, d_tau, -energy * sum_nodes(d_tau))

    # What each epoch gains if its allocation stays put. By the envelope theorem, that is all.
    d_worth = worth(model, direct_gain(d_model)) + worth(d_model, best.rates)
    time_price = worth(model, best.rates) - best.price * energy
    d_value = model.mean(d_worth) + reweighted(time_price) + best.price * d_model.budget

    d_budget = d_model.budget - reweighted(energy)
    marginal_energy = model.mean(jnp.where(marginal, energy, 0))
    if d_price is None:
        # A marginal epoch pins the price to its threshold. Otherwise the budget does.
        pinned = quotient_or_zero(model.mean(jnp.where(marginal, d_worth, 0)), marginal_energy)
        at_fixed_price = model.mean(move(d_worth, d_model).energy)
        slope = model.mean(move(-energy, jax.tree.map(jnp.zeros_like, model)).energy)
        tight = quotient_or_zero(d_budget - at_fixed_price, jnp.where(best.price > 0, slope, 0))
        d_price = jnp.where(marginal_energy > 0, pinned, tight)

    change = move(jnp.where(marginal, 0, d_worth - energy * d_price), d_model)
    # Marginal epochs take what the others leave of the budget, in proportion to their energy.
    left = d_budget - model.mean(jnp.where(marginal, 0, change.energy))
    growth = jnp.where(
        marginal, quotient_or_zero(left, marginal_energy), -sum_nodes(change.tau_at_fixed_energy)
    )
    d_tau = change.tau_at_fixed_energy + tau * growth[None]
    d_tau0 = jnp.where(marginal, -sum_nodes(d_tau), energy * growth)
    d_idle = jax.jvp(lambda model: model.split(jnp.ones_like(tau0)), (model,), (d_model,))[1]
    d_power_fraction = jnp.where(
        marginal, power_fraction * (growth - quotient_or_zero(d_tau0, tau0)), 0
    )
    return best, jax.tree.map(jax.custom_derivatives.zero_from_primal, best)._replace(
        shares=Shares(d_power_fraction, d_tau0, jnp.where(radiates[None], d_tau, d_idle)),
        price=d_price,
        log_snr=change.log_snr,
        rates=d_tau * best.log_snr + tau * change.log_snr,
        value=d_value,
    )
