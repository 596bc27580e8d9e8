"""From a response to the power and the time shares."""

import jax.numpy as jnp

from wpcn_jax.epochs.demand import Spending, at_threshold
from wpcn_jax.epochs.response import Response
from wpcn_jax.epochs.thresholds import Epochs
from wpcn_jax.model.allocation import Shares
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.shapes import PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.kernels import computed_once, stored
from wpcn_jax.numerics.precision import quotient_or_zero, resolution
from wpcn_jax.numerics.search import Demand


def shares_at(epochs: Epochs, response: Response) -> Shares:
    """The shares when each active epoch uses all of its response."""
    return _unless_silent(epochs, response, response.tau0, response.tau(epochs))


def partly_used(model: Coefficients, shares: Shares, used: PerEpoch) -> Shares:
    """This fraction of each epoch's shares: at a lower power if it may, or else idling."""
    radiates = used * shares.tau0 > 0
    less = shares._replace(
        power_fraction=jnp.where(radiates, shares.power_fraction, 0),
        tau0=used * shares.tau0,
        tau=jnp.where(radiates[None], used[None] * shares.tau, model.split(jnp.ones_like(used))),
    )
    return _at_lower_power(less, 1 - used) if model.is_linear_in_power else less


def shares_within_budget(epochs: Epochs, response: Response, demand: Demand) -> Shares:
    """The shares that spend the budget.

    All epochs keep the same part of their flexible energy, and pass on the time that is spare.

    That one rule covers marginal epochs, ties, and SNRs so low that no price is exactly right.
    """
    model, flexible = epochs.model, stored(Spending.of(epochs, response).flexible_part(epochs))
    kept = quotient_or_zero(model.budget - demand.least, demand.amount - demand.least)
    kept = jnp.clip(kept, 0, 1)
    # This is below 1 only if the search was cut short.
    affordable = model.affordable(demand.least * (1 - 2 * resolution(kept)))
    # Neither is taken from the other, since either can be far below a rounding error.
    used = affordable * (1 - flexible + kept * flexible)
    spare = affordable * (1 - kept) * flexible + (1 - affordable)
    tau0, tau = used * response.tau0, used[None] * response.tau(epochs)
    claims = response.time_claims(epochs)
    if not model.structure.has_circuit_power:
        return _unless_silent(epochs, response, tau0, tau + _in_proportion(spare, claims))

    # At the threshold only a node without a circuit wants time. With none, the epoch is marginal.
    without_circuit = jnp.where(
        (model.circuit_cost > 0) | (model.weights == 0), 0, epochs.charging.gain(response.action)
    )
    claims = jnp.where(at_threshold(epochs, response.price)[None], without_circuit, claims)
    marginal = at_threshold(epochs, response.price) & (sum_nodes(without_circuit) == 0)
    tau += _in_proportion(jnp.where(marginal, 0, spare), claims)
    shares = _unless_silent(epochs, response, tau0, tau)
    # A rectifier would harvest less at a lower power, so there the spare time stays idle.
    return (
        _at_lower_power(shares, jnp.where(marginal, spare, 0))
        if model.is_linear_in_power
        else shares
    )


def _unless_silent(epochs: Epochs, response: Response, tau0: PerEpoch, tau: PerLink) -> Shares:
    tau0 = computed_once(jnp.where(epochs.is_active(response.price), tau0, 0))
    radiates = tau0 > 0
    power_fraction = epochs.charging.power_fraction(response.action) * radiates.astype(tau0.dtype)
    # A silent epoch's time is worthless. The paper divides it by the gains, and so do we.
    tau = jnp.where(radiates[None], tau, epochs.model.split(jnp.ones_like(tau0)))
    return Shares(power_fraction, tau0, computed_once(tau), epochs.charging.beam(response.action))


def _at_lower_power(shares: Shares, spare: PerEpoch) -> Shares:
    """The same shares, but the charging takes the spare time for the same energy."""
    tau0 = jnp.where(shares.tau0 > 0, shares.tau0 + spare, 0)
    dimming = jnp.where(tau0 > shares.tau0, quotient_or_zero(shares.tau0, tau0), 1)
    return shares._replace(
        power_fraction=stored(shares.power_fraction * dimming), tau0=stored(tau0)
    )


def _in_proportion(time: PerEpoch, claims: PerLink) -> PerLink:
    if len(claims) == 1:
        return time[None]
    return claims * stored(quotient_or_zero(time, sum_nodes(claims)))[None]
