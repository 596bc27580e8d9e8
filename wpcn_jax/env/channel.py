"""An episode's fading. Ours is drawn one epoch at a time, so that a state holds no table of gains.

A user's is drawn whole at the start, since its epochs may depend on each other.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from wpcn_jax.channels import gains
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.model.fields import Numbers
from wpcn_jax.model.shapes import PerNode
from wpcn_jax.numerics.arrays import Count
from wpcn_jax.numerics.batching import in_every_instance
from wpcn_jax.numerics.compiling import tracing_anew, version_of
from wpcn_jax.numerics.pytrees import Parameters

Links = Float[Array, "links nodes"]
"""One row for a reciprocal channel, and otherwise the downlink and the uplink."""
Scattered = Float[Array, "links parts nodes"] | None
"""What a fading remembers: the in-phase and quadrature parts, or all the epochs of a user's."""
Episode = Float[Array, "links epochs nodes"]
Seed = UInt32[Array, "2"]
"""The data of an episode's key."""

_STRIDE = 0x85EBCA6B
"""Odd, so that no two indices share a key."""


@dataclasses.dataclass(frozen=True, eq=False)
class Disc(Parameters):
    """Nodes that each episode places anew. The mean gains are those at the `reference` distance."""

    radius: Any
    min_distance: Any
    reference: Any
    exponent: Any

    def factors(self, key: PRNGKeyArray, like: PerNode) -> PerNode:
        distances = gains.disc_distances(key, len(like), self.radius, self.min_distance, like.dtype)
        return (distances / self.reference) ** -self.exponent


@dataclasses.dataclass(frozen=True, eq=False)
class Channel(Parameters):
    """The random factors on the mean gains. Its fields are a study's keys.

    Attributes:
        version: What a user's fading did when it was traced, so that an edit compiles anew.
    """

    fading: Fading
    reciprocal: bool = True
    shadowing_db: Numbers | None = None
    disc: Disc | None = None
    version: object = dataclasses.field(default=None, metadata={"static": True})

    def versioned(self, epochs: int, like: PerNode) -> Self:
        if not self.fading._is_user_code:
            return self
        version = version_of(
            jax.jit(Channel._episode), self, np.zeros(2, np.uint32), self.at_rest(epochs, like)
        )
        return dataclasses.replace(self, version=version)

    def at_rest(self, epochs: int, like: PerNode) -> Scattered:
        """What to give `draw` for an episode's first epoch."""
        parts = epochs if self.fading._is_user_code else 2 * (self._correlation is not None)
        return jnp.zeros((self._links, parts, len(like)), like.dtype) if parts else None

    def draw(
        self, seed: Seed, index: Count, scattered: Scattered, like: PerNode
    ) -> tuple[Links, Scattered]:
        """The factors of this epoch of the episode, and what the next epoch needs."""
        key, size = _key_at(seed, index), (self._links, len(like))
        common = jnp.ones_like(like)
        if self.disc is not None:
            common = self.disc.factors(_key_at(seed, jnp.int32(-1)), like)
        if self.shadowing_db is not None:  # Obstacles shade both directions alike.
            key, own = jax.random.split(key)
            spread = self.shadowing_db
            common *= gains.lognormal(own, 1, len(like), 0, like.dtype, shadowing_db=spread)[0]
        if scattered is None:
            keys = [key] if self.reciprocal else jax.random.split(key)
            fades = jnp.stack([self.fading.draw_epoch(key, len(like), like.dtype) for key in keys])
            return fades * common[None], None
        if self.fading._is_user_code:
            kept = scattered
            table = jax.lax.cond(
                in_every_instance(index != 0),
                lambda: kept,
                lambda: jnp.where(index == 0, self._episode(seed, kept), kept),
            )
            return table[:, index] * common[None], table
        correlation = jnp.where(index == 0, 0, self._correlation)[None, None]
        noise = jax.random.normal(key, (size[0], 2, size[1]), like.dtype)
        scattered = correlation * scattered + gains.innovation(noise, correlation)
        k_factor = self.fading.array_k_factor
        k_factor = jnp.asarray(0 if k_factor is None else k_factor, like.dtype).reshape(1, -1)
        fades = gains.rician_power(scattered[:, 0], scattered[:, 1], k_factor)
        return fades * common[None], scattered

    def _episode(self, seed: Seed, like: Episode) -> Episode:
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), self._links)
        with tracing_anew():
            return jnp.stack(
                [self.fading.draw(k, like.shape[1], like.shape[2], like.dtype) for k in keys]
            )

    @property
    def _links(self) -> int:
        return 1 if self.reciprocal else 2

    @property
    def _correlation(self) -> Any:
        return vars(self.fading).get("correlation")


def _key_at(seed: Seed, index: Count) -> PRNGKeyArray:
    """A key for each index. Philox needs keys only to differ, so this spares `fold_in`'s hash.

    The index is spread over the first word, since small seeds differ only in the second. A CPU
    runs Philox as one kernel, and JAX's default generator as a loop of several. The four-word
    Threefry is one kernel too, but takes minutes where a fading splits its key.
    """
    offset = (index + 2).astype(jnp.uint32) * np.array([_STRIDE, 0], np.uint32)
    return jax.random.wrap_key_data(seed + offset, impl="philox4x32")
