"""The mean energy that a response asks for, as the search sees it."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.epochs.charging import Choice
from wpcn_jax.epochs.response import Response
from wpcn_jax.epochs.thresholds import Epochs
from wpcn_jax.model.shapes import EpochFlags, PerEpoch
from wpcn_jax.numerics.arrays import Scalar, constant
from wpcn_jax.numerics.precision import epsilon, resolution, tiniest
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
        terms = (
            probability * self.energy,
            probability * self.energy * (1 - self.flexible_part(epochs)),
            probability * self.slope,
            # An epoch of no weight must settle too.
            (probability + epsilon(threshold) ** 2) * self.error,
        )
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


def energy_slope(epochs: Epochs, response: Response) -> PerEpoch:
    """The derivative of each epoch's energy by the price, between jumps of its best action."""
    charging, action = epochs.charging, response.action
    power_fraction = charging.power_fraction(action)
    slope = response.tau0_slope * power_fraction * power_fraction
    if not isinstance(charging, Choice):
        return slope
    # A higher price lowers the SNRs, which makes a harvested joule worth more.
    rise = response.energy(epochs)[None] * (1 / epochs.consumption(response.point))
    values = epochs.model.weights * response.point.energy_value
    return slope - response.tau0 * charging.profit_curvature(action, values, rise)


def at_threshold(epochs: Epochs, price: Scalar) -> EpochFlags:
    return epochs.threshold <= price * (1 + resolution(price))
