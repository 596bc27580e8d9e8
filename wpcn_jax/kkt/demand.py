"""From a response to the energy that it demands, and to the shares that spend the budget."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.core.allocation import Shares
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.fields import EpochFlags, PerEpoch, PerLink, sum_nodes
from wpcn_jax.kkt.response import Response
from wpcn_jax.kkt.thresholds import Epochs
from wpcn_jax.numerics.arrays import Scalar, constant
from wpcn_jax.numerics.kernels import computed_once, stored
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero, resolution, tiniest
from wpcn_jax.numerics.reductions import sum_together, sums_and_maxima
from wpcn_jax.numerics.search import Demand


class Spending(NamedTuple):
    """What each epoch asks for at a price if it radiates, and the slope and error of that."""

    price: Scalar
    energy: PerEpoch
    slope: PerEpoch
    error: PerEpoch

    @classmethod
    def of(cls, epochs: Epochs, response: Response) -> Self:
        slope = energy_slope(epochs, response)
        return cls(response.price, response.energy(epochs), slope, response.error)

    def demand_near(self, epochs: Epochs, price: Scalar) -> Demand:
        """The demand at a nearby price, along the slopes. It costs nothing for each node."""
        change = price - self.price
        energy = jnp.maximum(self.energy + self.slope * change, 0)
        demand = self._replace(price=price, energy=energy).demand(epochs)
        # The energy is roughly a power of the price, so this is the size of the next term.
        neglected = jnp.abs(demand.slope * change * change / self.price) + tiniest(price)
        return demand._replace(error=demand.error + jnp.where(change == 0, 0, neglected))

    def demand(self, epochs: Epochs) -> Demand:
        threshold, active = epochs.threshold, epochs.is_active(self.price)
        probability = jnp.where(active, epochs.model.probability, constant(0, threshold))
        energy, steady = probability * self.energy, 1 - self.flexible_part(epochs)
        error = weighed_error(probability, self.error)
        terms = energy, energy * steady, probability * self.slope, error
        if not epochs.model.structure.has_circuit_power:
            # With several nodes, these terms are too long for one kernel.
            sums = sums_and_maxima(terms) if epochs.is_lone else sum_together(*terms)
            amount, least, slope, error = sums
            return Demand.smooth(amount, slope, error)._replace(least=least)
        # With a circuit, an epoch starts at a positive SNR, so its energy jumps at its threshold.
        silent_thresholds = jnp.where(active, 0, threshold)
        minus_active_ones = jnp.where(active, -threshold, constant(-jnp.inf, threshold))
        sums = sums_and_maxima(terms, (silent_thresholds, minus_active_ones))
        amount, least, slope, error, below, minus_above = sums
        return Demand(amount, least, slope, error, jump_below=below, jump_above=-minus_above)

    def flexible_part(self, epochs: Epochs) -> PerEpoch:
        """The part of its energy that an epoch gives up if the price rises by a rounding error.

        At its threshold that is all. Elsewhere it matters only at SNRs so low that no
        representable price spends the budget.
        """
        change = self.slope * (resolution(self.price) * self.price)
        along_slope = jnp.where(-change < self.energy, -change / self.energy, 1)
        return jnp.where(at_threshold(epochs, self.price), 1, along_slope)


def demand_of(epochs: Epochs, response: Response) -> Demand:
    return Spending.of(epochs, response).demand(epochs)


def weighed_error(probability: PerEpoch | float, error: PerEpoch) -> PerEpoch:
    """Each epoch's part in the demand's error. One of no weight must settle too."""
    return (probability + epsilon(error) ** 2) * error


def energy_slope(epochs: Epochs, response: Response) -> PerEpoch:
    """The derivative of each epoch's energy by the price, between jumps of its best action."""
    charging, action = epochs.charging, response.action
    power_fraction = charging.power_fraction(action)
    slope = response.tau0_slope * power_fraction * power_fraction
    if not epochs.has_choice:
        return slope
    # A higher price lowers the SNRs, which makes a harvested joule worth more.
    rise = response.energy(epochs)[None] * (1 / epochs.consumption(response.point))
    values = epochs.model.weights * response.point.energy_value
    return slope - response.tau0 * epochs.choice.profit_curvature(action, values, rise)


def at_threshold(epochs: Epochs, price: Scalar) -> EpochFlags:
    return epochs.threshold <= price * (1 + resolution(price))


def shares_at(epochs: Epochs, response: Response) -> Shares:
    """The shares when each active epoch uses all of its response."""
    return _unless_silent(epochs, response, response.tau0, response.tau(epochs))


def partly_used(model: Coefficients, shares: Shares, used: PerEpoch) -> Shares:
    """This fraction of each epoch's shares: at a lower power if it may, or else idling."""
    radiates = used * shares.tau0 > 0
    tau = jnp.where(radiates[None], used[None] * shares.tau, model.split(jnp.ones_like(used)))
    power = jnp.where(radiates, shares.power_fraction, 0)
    less = Shares(power, used * shares.tau0, tau, shares.extra)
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
    wants_none = (model.circuit_cost > 0) | (model.weights == 0)
    without_circuit = jnp.where(wants_none, 0, epochs.charging.gain(response.action))
    claims = jnp.where(at_threshold(epochs, response.price)[None], without_circuit, claims)
    marginal = at_threshold(epochs, response.price) & (sum_nodes(without_circuit) == 0)
    tau += _in_proportion(jnp.where(marginal, 0, spare), claims)
    shares = _unless_silent(epochs, response, tau0, tau)
    # A rectifier would harvest less at a lower power, so there the spare time stays idle.
    if not model.is_linear_in_power:
        return shares
    return _at_lower_power(shares, jnp.where(marginal, spare, 0))


def _unless_silent(epochs: Epochs, response: Response, tau0: PerEpoch, tau: PerLink) -> Shares:
    tau0 = computed_once(jnp.where(epochs.is_active(response.price), tau0, 0))
    radiates = tau0 > 0
    power_fraction = epochs.charging.power_fraction(response.action) * radiates.astype(tau0.dtype)
    # A silent epoch's time is worthless. The paper divides it by the gains, and so do we.
    tau = jnp.where(radiates[None], tau, epochs.model.split(jnp.ones_like(tau0)))
    return Shares(power_fraction, tau0, computed_once(tau), epochs.charging.extra(response.action))


def _at_lower_power(shares: Shares, spare: PerEpoch) -> Shares:
    """The same shares, but the charging takes the spare time for the same energy."""
    tau0 = jnp.where(shares.tau0 > 0, shares.tau0 + spare, 0)
    dimming = jnp.where(tau0 > shares.tau0, quotient_or_zero(shares.tau0, tau0), 1)
    return Shares(stored(shares.power_fraction * dimming), stored(tau0), *shares[2:])


def _in_proportion(time: PerEpoch, claims: PerLink) -> PerLink:
    if len(claims) == 1:
        return time[None]
    return claims * stored(quotient_or_zero(time, sum_nodes(claims)))[None]
