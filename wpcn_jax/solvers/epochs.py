"""Every epoch's threshold, and the time shares that follow from its SNRs."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wpcn_jax.model.allocation import Shares
from wpcn_jax.model.arrays import (
    PerEpoch,
    PerLink,
    Scalar,
    computed_once,
    epsilon,
    quotient_or_zero,
    sum_nodes,
)
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.duality import Level
from wpcn_jax.solvers import roots


class Usage(NamedTuple):
    """The time that an epoch uses at full power. Both parts are 0 in a silent epoch."""

    energy: PerEpoch
    tau: PerLink


class Epochs(NamedTuple):
    """A problem's epochs, with what does not depend on the price.

    Attributes:
        gain: 0 for a node whose rate is worth nothing.
        weights: 1 for such a node, so that they can divide.
        rest: The level of a silent or marginal epoch.
        threshold: The price at which each epoch falls silent.
        sag: The two coefficients of a lower bound on the price of time.
    """

    model: Coefficients
    gain: PerLink
    weights: Float[Array, "nodes 1"]
    rest: Level
    threshold: PerEpoch
    sag: tuple[PerEpoch, PerEpoch]

    @classmethod
    def of(cls, model: Coefficients, rest: Level | None = None) -> Self:
        """`rest` depends on the costs alone, so it can be reused when the weights change."""
        valued = model.weights > 0
        gain = jnp.where(valued, model.gain, 0)
        if rest is None and model.has_cost:
            rest = roots.threshold_level(model.cost)
        elif rest is None:
            rest = Level(jnp.zeros_like(gain), jnp.zeros_like(gain))
        weights = jnp.where(valued, model.weights, 1)
        value = gain * rest.decay
        sag = sum_nodes(jnp.sqrt(weights) * value), 1 + sum_nodes(value)
        # The search tries prices equal to a threshold, so its last bit decides an epoch's state.
        return cls(model, gain, weights, rest, computed_once(sum_nodes(weights * value)), sag)

    def sample(self, size: int) -> Self:
        """An evenly spaced sample of the epochs."""
        stride = len(self.threshold) // size
        gain, cost, chances, *rest = jax.tree.map(
            lambda values: values[..., : size * stride : stride],
            (self.gain, self.model.cost, self.model.probabilities, *self[3:]),
        )
        chances = None if chances is None else quotient_or_zero(chances, chances.sum())
        model = dataclasses.replace(self.model, gain=gain, cost=cost, probabilities=chances)
        return type(self)(model, gain, self.weights, *rest)

    @property
    def is_lone(self) -> bool:
        return len(self.gain) == 1

    def is_active(self, price: Scalar) -> Bool[Array, " epochs"]:
        return self.threshold > price

    def usage(self, snr: PerLink, price: Scalar) -> Usage:
        energy, tau = self.usage_if_active(snr)
        active = self.is_active(price)
        return Usage(jnp.where(active, energy, 0), jnp.where(active[None], tau, 0))

    def usage_if_active(self, snr: PerLink) -> Usage:
        if self.is_lone:  # The same, with one division instead of two.
            scale = 1 / (self._draw(snr) + self.gain)
            return Usage((self._draw(snr) * scale)[0], self.gain * scale)
        load = self.gain * self.endurance(snr)
        energy = 1 / (1 + sum_nodes(load))
        return Usage(energy, load * energy[None])

    def shares(self, spending: Usage, saving: Usage, fraction: Scalar) -> Shares:
        """A mix of the answers to two adjacent prices, with `fraction` of the lower one.

        The problem is convex in these variables, so the mix is feasible and loses nothing.
        """
        energy = computed_once(fraction * spending.energy + (1 - fraction) * saving.energy)
        tau = fraction * spending.tau + (1 - fraction) * saving.tau
        radiates = energy > 0
        spare = jnp.where(saving.energy > 0, 0, 1 - fraction)
        # Spare time is worth something to a node without a circuit. If there is none, the base
        # station takes it and lowers its power: the epoch is marginal.
        takers = jnp.where(self.model.cost > 0, 0, self.gain)
        taken = sum_nodes(takers)
        if self.is_lone:
            tau += jnp.where(takers > 0, spare[None], 0)
        else:
            tau += takers * quotient_or_zero(spare, taken)[None]
        # A silent epoch's time is worthless. The paper divides it by the gains, and so do we.
        idle = self.model.split(jnp.ones_like(energy))
        tau = computed_once(jnp.where(radiates[None], tau, idle))
        if not self.model.has_cost:
            return Shares(radiates.astype(energy.dtype), energy, tau)
        tau0 = computed_once(jnp.where(radiates & (taken == 0), energy + spare, energy))
        drive = jnp.where(tau0 > energy, energy / tau0, radiates.astype(energy.dtype))
        return Shares(drive, tau0, tau)

    def endurance(self, snr: PerLink) -> PerLink:
        """The time for which a node can send on one unit of harvest."""
        return 1 / self._draw(snr)

    def flatness(self, snr: PerLink) -> PerLink:
        """How far u moves when the value of a node's time rises by 1."""
        return (1 + snr) * self.endurance(snr)

    def _draw(self, snr: PerLink) -> PerLink:
        """A node's power as an SNR. At exactly 0 it would ask for endless time."""
        return jnp.maximum(snr + self.model.cost, epsilon(snr) ** 2)
