"""The mean energy that a response asks for, as the search sees it."""

import jax.numpy as jnp

from wpcn_jax.epochs.response import Response
from wpcn_jax.epochs.thresholds import Epochs
from wpcn_jax.model.shapes import EpochFlags, PerEpoch
from wpcn_jax.numerics.arrays import constant
from wpcn_jax.numerics.precision import epsilon, resolution
from wpcn_jax.numerics.reductions import max_together, sum_together
from wpcn_jax.numerics.search import Demand


def demand_of(epochs: Epochs, response: Response) -> Demand:
    threshold, active = epochs.threshold, epochs.is_active(response.price)
    probability = jnp.where(active, epochs.model.probability, constant(0, threshold))
    energy = response.energy(epochs)
    amount, least, slope, error = sum_together(
        probability * energy,
        probability * energy * (1 - flexible_part(epochs, response)),
        probability * energy_slope(epochs, response),
        # An epoch of no weight must settle too.
        (probability + epsilon(threshold) ** 2) * response.error,
        cheap=epochs.is_lone,
    )
    demand = Demand.smooth(amount, slope, error)._replace(least=least)
    if not epochs.model.structure.has_circuit_power:
        return demand
    # With a circuit, an epoch starts at a positive SNR, so its energy jumps at its threshold.
    below, minus_above = max_together(
        jnp.where(active, 0, threshold),
        jnp.where(active, -threshold, constant(-jnp.inf, threshold)),
    )
    return demand._replace(jump_below=below, jump_above=-minus_above)


def energy_slope(epochs: Epochs, response: Response) -> PerEpoch:
    """By the price, at a fixed action."""
    power_fraction = epochs.charging.power_fraction(response.action)
    return response.tau0_slope(epochs) * power_fraction * power_fraction


def flexible_part(epochs: Epochs, response: Response) -> PerEpoch:
    """The part of its energy that an epoch gives up if the price rises by a rounding error.

    At its threshold that is all. Elsewhere it matters only at SNRs so low that no representable
    price spends the budget.
    """
    change = energy_slope(epochs, response) * (resolution(response.price) * response.price)
    along_slope = jnp.minimum(-change / response.energy(epochs), 1)
    return jnp.where(at_threshold(epochs, response), 1, along_slope)


def at_threshold(epochs: Epochs, response: Response) -> EpochFlags:
    return epochs.threshold <= response.price * (1 + resolution(response.price))
