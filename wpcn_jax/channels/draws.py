"""The keys that follow from a seed, and the gains that are drawn with them, block by block.

Both are part of the result format. Each block is keyed by its index and each node by its own, so
the draws do not depend on the number of devices, and points that differ in powers, path loss or
nodes share them. So is each topology, which is drawn whole.
"""

import functools
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.channels import gains
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.core.fields import Table
from wpcn_jax.numerics.compiling import jit_whole

_SCHEME_INDEX = 2**32 - 1
"""It lies above the indices of all blocks and topologies."""


def key_of(seed: ArrayLike) -> Array:
    """`jax.random.key`, whatever JAX's default generator and seed offset are."""
    return key_from(jnp.array([0, 1], jnp.uint32) * jnp.asarray(seed, jnp.uint32))


def key_from(data: Any) -> Array:
    """The key with these two words, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def scheme_key(seed: ArrayLike, index: ArrayLike) -> Array:
    """The key that a scheme gets for a block or a topology. No channel is drawn from it."""
    return jax.random.fold_in(jax.random.fold_in(key_of(seed), np.uint32(_SCHEME_INDEX)), index)


def fixed_draws() -> AbstractContextManager[None]:
    """A block in which JAX draws random numbers as the result format requires.

    JAX reads the setting when it compiles, so this goes round the whole call.
    """
    return jax.threefry_partitionable(True)


BLOCK_EPOCHS = 2**15
"""Part of the result format: another size would give other draws."""


FIRST_TOPOLOGY = 2**31
"""Their indices lie above those of all blocks."""


FIRST_REPLICA = FIRST_TOPOLOGY + 2**30


Links = tuple[Table, Table | None]
"""Downlink and uplink gains before the path loss. No uplink means a reciprocal channel.

An array's downlink is its complex channels, with the antennas on a third axis.
"""


class BlockShape(NamedTuple):
    """The sizes and switches that fix the compiled code of a draw."""

    nodes: int
    block_epochs: int
    shadowed: bool
    reciprocal: bool
    antennas: int | None = None

    def block(self, source: "Source", index: ArrayLike) -> Links:
        return self.links(source, jax.random.fold_in(key_of(source.seed), index))

    def links(self, source: "Source", key: Array) -> Links:
        shadow_key, down_key, up_key = jax.random.split(key, 3)
        size, dtype = (self.block_epochs, self.nodes), source.dtype
        shadow = jnp.ones((1, 1), dtype)
        if self.shadowed:  # Obstacles shade both directions alike.
            shadow = gains.lognormal(shadow_key, *size, 0, dtype, shadowing_db=source.shadowing_db)

        if self.antennas:
            down, up = (self._array(source, key) for key in (down_key, up_key))
            return scaled((down, None if self.reciprocal else total_gains(up)), shadow)

        def link(key: Array) -> Table:
            return shadow * source.fading.draw(key, *size, dtype)

        return link(down_key), None if self.reciprocal else link(up_key)

    def _array(self, source: "Source", key: Array) -> Array:
        size = (self.block_epochs, self.nodes, self.antennas or 1, 0, source.dtype)
        k_factor = source.fading.array_k_factor
        k_factor = 0 if k_factor is None else k_factor
        given = {
            "angle_deg": source.angle_deg,
            "correlation": vars(source.fading).get("correlation"),
        }
        return gains.array(key, *size, k_factor=k_factor, **given)


def scaled(links: Links, gain: Any) -> Links:
    """The links times a power gain, which is `(epochs, nodes)` or has one epoch."""
    down, up = links
    factor = gain if down.ndim == 2 else (gain**0.5)[..., None].astype(down.dtype)
    return down * factor, None if up is None else up * gain


def total_gains(down: Array) -> Table:
    return down if down.ndim == 2 else (down.real**2 + down.imag**2).sum(axis=-1)


class Source(NamedTuple):
    """The values that a draw depends on."""

    seed: ArrayLike
    fading: Fading
    shadowing_db: Float[np.ndarray, " nodes"]
    angle_deg: Any

    @property
    def dtype(self) -> np.dtype:
        return self.shadowing_db.dtype

    def padded(self, nodes: int) -> Self:
        """The source for this many nodes. The first keep their draws, as each has its own key."""
        extra = nodes - len(self.shadowing_db)
        return jax.tree.map(lambda v: np.pad(v, (0, extra), "edge") if v.ndim else v, self)


@functools.partial(jit_whole, static_argnums=(0, 1))
def all_blocks(shape: BlockShape, epochs: int, source: Source) -> Links:
    indices = jnp.arange(-(-epochs // shape.block_epochs), dtype=jnp.int32)
    blocks = jax.lax.map(functools.partial(shape.block, source), indices)
    return jax.tree.map(lambda links: links.reshape(-1, *links.shape[2:])[:epochs], blocks)


@functools.partial(jit_whole, static_argnums=(0, 1))
def topologies(
    shape: BlockShape,
    random_angles: bool,
    source: Source,
    indices: Array,
    ring: tuple[float, float],
    law: dict[str, float],
) -> Links:
    def topology(index: Array) -> Links:
        place_key, fading_key = jax.random.split(jax.random.fold_in(key_of(source.seed), index))
        distances = gains.disc_distances(place_key, shape.nodes, *ring, source.dtype)
        mean = 10 ** (-gains.distance_loss_db(distances, **law) / 10)
        placed = source
        if random_angles:
            angles = gains.disc_angles(
                jax.random.fold_in(place_key, FIRST_TOPOLOGY), shape.nodes, mean.dtype
            )
            placed = source._replace(angle_deg=angles)
        return scaled(shape.links(placed, fading_key), mean[None])

    return jax.vmap(topology)(indices)


one_block = jit_whole(BlockShape.block, [0])
