"""The epochs' demand for energy: at the price of their roots, and at prices nearby."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from wpcn_jax.model.arrays import (
    PerEpoch,
    PerLink,
    Scalar,
    computed_once,
    constant,
    epsilon,
    quotient_or_zero,
    resolution,
    sum_nodes,
)
from wpcn_jax.solvers.epochs import Epochs
from wpcn_jax.solvers.search import Demand


class Tangent(NamedTuple):
    """Each epoch's energy and its slope at a price, or at its threshold if that is lower."""

    epochs: Epochs
    price: Scalar
    energy: PerEpoch
    slope: PerEpoch
    error: Scalar

    @classmethod
    def at(cls, epochs: Epochs, snr: PerLink, price: Scalar, error: Scalar | None = None) -> Self:
        """`error` is that of roots which have not settled yet."""
        energy, tau = epochs.usage_if_active(snr)
        drift = energy[None] * epochs.flatness(snr)
        slope = -sum_nodes(tau * drift * drift / epochs.weights)
        if not epochs.is_lone:  # `bulge` reads it too.
            slope = computed_once(slope)
        return cls(epochs, price, energy, slope, jnp.zeros_like(price) if error is None else error)

    def demand(self) -> Demand:
        energy, slope = self._mean(self.energy), self._mean(self.slope)
        if not self.epochs.model.has_cost:
            return Demand.smooth(energy, slope, self.error)
        threshold, active = self.epochs.threshold, self.epochs.is_active(self.price)
        below = jnp.where(active, 0, threshold).max()
        above = jnp.where(active, threshold, constant(jnp.inf, threshold)).min()
        return Demand(energy, slope, self.error, below, above)

    def moved_to(self, price: Scalar) -> Self:
        """The tangent at a nearby price, without touching a root."""
        _, change, bending = self._towards(price)
        misplaced = bending * jnp.abs(change)
        # The SNRs stay behind, so only the very next price is as exact as the tangent's own.
        is_next = jnp.abs(price - self.price) <= 2 * epsilon(price) * price
        stale = jnp.where(is_next, 0, constant(resolution(price), price))
        misplaced = jnp.where(is_next, (bending > resolution(price)).astype(price.dtype), misplaced)
        moved = self._replace(price=price, energy=self.energy + jnp.where(is_next, 0, change))
        relative = quotient_or_zero(moved._mean(misplaced), jnp.abs(moved._mean(moved.energy)))
        return moved._replace(error=self.error + stale + relative)

    def bulge(self, price: Scalar) -> PerEpoch:
        """What new SNRs will add to the price of time at a nearby price. It saves a pass."""
        move, change, bending = self._towards(price)
        return jnp.where(bending < 0.5, -change * move / 2, 0)

    def _towards(self, price: Scalar) -> tuple[PerEpoch, PerEpoch, PerEpoch]:
        """The move in price, the change in energy, and the next term's size relative to that."""
        move = price - jnp.minimum(self.price, self.epochs.threshold)
        change = self.slope * move
        bending = jnp.abs(change) / (self.energy * (1 - self.energy) + resolution(price))
        return move, change, bending

    def _mean(self, values: PerEpoch) -> Scalar:
        """Silent epochs count as 0."""
        return self.epochs.model.mean(jnp.where(self.epochs.is_active(self.price), values, 0))
