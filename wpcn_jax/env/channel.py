"""An episode's fading, drawn one epoch at a time, so that a state holds no table of gains."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from wpcn_jax.channels import gains
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.model.fields import Numbers
from wpcn_jax.model.shapes import PerNode
from wpcn_jax.numerics.arrays import Count
from wpcn_jax.numerics.pytrees import Parameters

Links = Float[Array, "links nodes"]
"""One row for a reciprocal channel, and otherwise the downlink and the uplink."""
Scattered = Float[Array, "links 2 nodes"] | None
"""The in-phase and quadrature parts that correlated fading remembers."""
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
    """The random factors on the mean gains. Its fields are a study's keys."""

    fading: Fading
    reciprocal: bool = True
    shadowing_db: Numbers | None = None
    disc: Disc | None = None

    def at_rest(self, like: PerNode) -> Scattered:
        """What to give `draw` for an episode's first epoch."""
        if self._correlation is None:
            return None
        return jnp.zeros((self._links, 2, len(like)), like.dtype)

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
        correlation = jnp.where(index == 0, 0, self._correlation)[None, None]
        noise = jax.random.normal(key, (size[0], 2, size[1]), like.dtype)
        scattered = correlation * scattered + gains.innovation(noise, correlation)
        k_factor = self.fading.array_k_factor
        k_factor = jnp.asarray(0 if k_factor is None else k_factor, like.dtype).reshape(1, -1)
        fades = gains.rician_power(scattered[:, 0], scattered[:, 1], k_factor)
        return fades * common[None], scattered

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
