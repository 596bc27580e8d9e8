"""How every epoch answers a price of energy: its SNRs and its time shares."""

import dataclasses
import math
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
    max_nodes,
    quotient_or_zero,
    resolution,
    sum_nodes,
    tiniest,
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
        sag: The two coefficients of `_least_time_price`.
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

    def every(self, stride: int) -> Self:
        """An evenly spaced sample of the epochs."""
        gain, cost, chances, *rest = jax.tree.map(
            lambda values: values[..., ::stride],
            (self.gain, self.model.cost, self.model.probabilities, *self[3:]),
        )
        chances = None if chances is None else quotient_or_zero(chances, chances.sum())
        model = dataclasses.replace(self.model, gain=gain, cost=cost, probabilities=chances)
        return type(self)(model, gain, self.weights, *rest)

    def is_active(self, price: Scalar) -> Bool[Array, " epochs"]:
        return self.threshold > price

    def first_guess(self, price: Scalar) -> Level:
        if self._is_lone:
            return Level.at(roots.first_guess(self.gain, self.model.cost, price))
        # Lift each node as a lone node without a circuit, but with this threshold, would rise.
        # Near the threshold, u goes as the inverse square root of the weight.
        lift = roots.first_guess(self.threshold, jnp.zeros_like(price), price)
        lift = (lift * quotient_or_zero(self.threshold, self.sag[0]))[None] / jnp.sqrt(self.weights)
        return Level.at(jnp.minimum(self.rest.u + lift, self._highest_u))

    def improve(self, level: Level, price: Scalar) -> tuple[Level, Scalar]:
        """One step towards the optimal SNRs, and the relative error that it leaves."""
        if self._is_lone:
            u = roots.step(level, self.gain, self.model.cost, price)
            error = roots.step_error(level, u, self.gain + self.model.cost)[0]
        else:
            u, error = self._joint_step(level, price)
        active = self.is_active(price)
        after = Level.at(jnp.where(active[None], u, self.rest.u))
        error = jnp.where(active, error, 0)
        if self._is_lone:
            return after, error.max()
        # Among thousands of epochs one always lags, but it holds little of the energy.
        energy = self.model.mean(self.usage(after.snr, price).energy)
        overall = self.model.mean(jnp.minimum(error, 1)) / energy + resolution(price)
        return after, jnp.fmin(error.max(), overall)

    def settle(self, price: Scalar, start: Level | None = None) -> Level:
        """The optimal SNRs at a price."""
        start = self.first_guess(price) if start is None else start
        return roots.settle(lambda level: self.improve(level, price), start)

    def usage(self, snr: PerLink, price: Scalar) -> Usage:
        energy, tau = self.usage_if_active(snr)
        active = self.is_active(price)
        return Usage(jnp.where(active, energy, 0), jnp.where(active[None], tau, 0))

    def usage_if_active(self, snr: PerLink) -> Usage:
        if self._is_lone:  # The same, with one division instead of two.
            scale = 1 / (self._draw(snr) + self.gain)
            return Usage((self._draw(snr) * scale)[0], self.gain * scale)
        load = self.gain / self._draw(snr)
        energy = 1 / (1 + sum_nodes(load))
        return Usage(energy, load * energy[None])

    def shares(self, spending: Usage, saving: Usage, fraction: Scalar) -> Shares:
        """A mix of the answers to two adjacent prices, with `fraction` of the lower one.

        The problem is convex in these variables, so the mix is feasible and loses nothing.
        """
        energy = fraction * spending.energy + (1 - fraction) * saving.energy
        tau = fraction * spending.tau + (1 - fraction) * saving.tau
        radiates = energy > 0
        spare = jnp.where(saving.energy > 0, 0, 1 - fraction)
        # Spare time is worth something to a node without a circuit. If there is none, the base
        # station takes it and lowers its power: the epoch is marginal.
        takers = jnp.where(self.model.cost > 0, 0, self.gain)
        taken = sum_nodes(takers)
        if self._is_lone:
            tau += jnp.where(takers > 0, spare[None], 0)
        else:
            tau += takers * quotient_or_zero(spare, taken)[None]
        tau0 = jnp.where(radiates & (taken == 0), energy + spare, energy)
        drive = jnp.where(tau0 > energy, energy / tau0, radiates.astype(energy.dtype))
        # A silent epoch's time is worthless. The paper divides it by the gains, and so do we.
        idle = self.model.split(jnp.ones_like(energy))
        return Shares(drive, tau0, jnp.where(radiates[None], tau, idle))

    def flatness(self, snr: PerLink) -> PerLink:
        """How far u moves when the value of a node's time rises by 1."""
        return (1 + snr) / self._draw(snr)

    @property
    def _is_lone(self) -> bool:
        return len(self.gain) == 1

    @property
    def _highest_u(self) -> float:
        # A node of tiny weight gets a huge SNR and no time, and exp(u) must stay a number.
        return -0.55 * math.log(tiniest(self.gain))

    def _draw(self, snr: PerLink) -> PerLink:
        """A node's power as an SNR. At exactly 0 it would ask for endless time."""
        return jnp.maximum(snr + self.model.cost, epsilon(snr) ** 2)

    def _joint_step(self, level: Level, price: Scalar) -> tuple[PerLink, PerEpoch]:
        """Price time at what the present SNRs earn, then move each node towards its best reply.

        What they earn is second-order close to the true price of time, and never above it.
        """
        energy, tau = self.usage_if_active(level.snr)
        load = self.gain / self._draw(level.snr)
        earned = (sum_nodes(self.weights * load * level.u) - price) / (1 + sum_nodes(load))
        time_price = jnp.maximum(earned, self._least_time_price(price))
        wanted = jnp.minimum(time_price[None] / self.weights, self._highest_u - 1)
        u = roots.step(level, jnp.zeros_like(price), self.model.cost, -wanted)
        u = jnp.minimum(u, self._highest_u)

        # Rounding in the price of time moves a node too, and further steps cannot cure that.
        moved = jnp.abs(u - level.u)
        flatness = self.flatness(level.snr)
        blur = (time_price + energy * price)[None] / self.weights * flatness
        noise = 8 * epsilon(u) * (1 + u + blur / (1 + moved * flatness))
        moved = jnp.maximum(moved - noise, 0)
        # A node's relative error reaches the energy in proportion to its share of the time.
        return u, max_nodes(moved * moved * (1 + tau * flatness * flatness))

    def _least_time_price(self, price: Scalar) -> PerEpoch:
        """A lower bound that is tight just below the threshold, where `earned` is slow to rise.

        No u exceeds its rest by more than m + sqrt(2 m), with m = time price / weight. That makes
        the epoch's equation a quadratic in sqrt(2 time price).
        """
        surplus = jnp.maximum(self.threshold - price, 0)
        linear, square = self.sag
        root = surplus / (linear + jnp.sqrt(linear * linear + 2 * square * surplus))
        return 2 * root * root
