"""The gradient ascent's steps on each epoch's power level or beam.

Each epoch moves along its own gradient by its own step length. That grows while the gradient keeps
its direction and halves when it turns, so a level also settles on a corner of its curve.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wpcn_jax.epochs import Levels, charging_of
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.harvest import Antennas, Rectifiers
from wpcn_jax.model.shapes import Beams, PerEpoch, PerLink, sum_nodes
from wpcn_jax.numerics.arrays import Scalar
from wpcn_jax.numerics.precision import epsilon, quotient_or_zero

Settings = Float[Array, "settings epochs"]
"""A level's logarithm, or a beam's real and then imaginary weights. The paper's model has none."""

_LONGEST_STEP = 0.1
_GROWTH, _SHRINKAGE = 1.1, 0.5
_LOWEST_LEVEL = 1e-5
"""Relative to the budget."""


class Steering(NamedTuple):
    """The settings, with the direction and the length of their last step."""

    settings: Settings
    direction: Settings
    length: PerEpoch

    @classmethod
    def first(cls, model: Coefficients) -> Self:
        """The peak power, along a beam that reaches every node."""
        settings = jnp.zeros((int(model.harvest is not None), model.epochs), model.gain.dtype)
        if isinstance(model.harvest, Antennas):
            beam = charging_of(model).broad_action().weights  # type: ignore[attr-defined]
            settings = jnp.concatenate([beam.real, beam.imag])
        return cls(settings, 0 * settings, jnp.full_like(model.gain[0], _LONGEST_STEP))

    def level_and_beam(self, model: Coefficients) -> tuple[PerEpoch, Beams | None]:
        peak = jnp.ones_like(self.length)
        if isinstance(model.harvest, Antennas):
            return peak, jax.lax.complex(*jnp.split(_unit(self.settings), 2))
        return peak if model.harvest is None else jnp.exp(self.settings[0]), None

    def settled(self, model: Coefficients) -> tuple[PerEpoch, Beams | None]:
        """The level and the beam, with a level that hovers about a corner moved onto it."""
        level, beam = self.level_and_beam(model)
        if not isinstance(model.harvest, Rectifiers):
            return level, beam
        reach = level * jnp.minimum(2 * self.length, 1e-4)
        return Levels(model.harvest).level_within(level - reach, level + reach), None

    def gain(self, model: Coefficients) -> PerLink:
        """Each link's gain for a unit of charging time, at the present level or beam."""
        if model.harvest is None:
            return model.gain
        return model.harvest.gain(*self.level_and_beam(model))

    def log_growth(self, model: Coefficients, before: "Steering") -> PerLink | float:
        """How far the logarithm of each link's gain has risen, up to 1 either way."""
        if model.harvest is None:
            return 0.0
        ratio = quotient_or_zero(self.gain(model), before.gain(model))
        return jnp.where(ratio > 0, jnp.clip(jnp.log(ratio), -1, 1), 0)

    def moved(self, model: Coefficients, profit: Callable[["Steering"], Scalar]) -> Self:
        """One step up `profit`, which is a sum over the epochs."""
        if model.harvest is None:
            return self
        direction = _unit(jax.grad(lambda s: profit(self._replace(settings=s)))(self.settings))
        turns = sum_nodes(direction * self.direction) < 0
        length = self.length * jnp.where(turns, _SHRINKAGE, jnp.full_like(self.length, _GROWTH))
        # A beam leaves an unused node a tiny weight, whose jitter would shake its SNR and the gap.
        shortest = epsilon(length) ** (0.9 if isinstance(model.harvest, Antennas) else 0.7)
        length = jnp.clip(length, shortest, _LONGEST_STEP)
        settings = self.settings + length[None] * direction
        if isinstance(model.harvest, Antennas):
            return type(self)(_unit(settings), direction, length)
        lowest = jnp.log(_LOWEST_LEVEL * jnp.minimum(model.budget, 1))
        return type(self)(jnp.clip(settings, lowest, 0), direction, length)


def _unit(vectors: Settings) -> Settings:
    vectors = quotient_or_zero(vectors, jax.lax.stop_gradient(jnp.abs(vectors).max(axis=0))[None])
    return quotient_or_zero(vectors, jnp.sqrt(sum_nodes(vectors * vectors))[None])
