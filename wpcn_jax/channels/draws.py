"""The keys that follow from a seed, and the gains that are drawn with them, block by block.

Both are part of the result format. Each block is keyed by its index and each node by its own, so
the draws do not depend on the number of devices, and points that differ in powers, path loss or
nodes share them. So is each topology or run, which is drawn whole. Under Sobol sampling, epoch i is
point i // 32 of replicate i % 32, and so is the placement of topology i.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.channels import gains, sobol
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.channels.variates import Inverted, Randomness
from wpcn_jax.core.fields import Table
from wpcn_jax.numerics.arrays import Flag, rows
from wpcn_jax.numerics.compiling import jit_whole

_SCHEME_INDEX, _SOBOL_INDEX, _ORDER_INDEX = np.uint32(2**32 - 1) - np.arange(3, dtype=np.uint32)
"""They lie above the indices of all blocks and topologies."""


def key_of(seed: ArrayLike) -> Array:
    """`jax.random.key`, whatever JAX's default generator and seed offset are."""
    return key_from(jnp.array([0, 1], jnp.uint32) * jnp.asarray(seed, jnp.uint32))


def key_from(data: Any) -> Array:
    """The key with these two words, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _key_at(seed: ArrayLike, index: ArrayLike) -> Array:
    return jax.random.fold_in(key_of(seed), index)


def scheme_key(seed: ArrayLike, index: ArrayLike) -> Array:
    """The key that a scheme gets for a block or a topology. No channel is drawn from it."""
    return jax.random.fold_in(_key_at(seed, _SCHEME_INDEX), index)


def further_seed(seed: int, run: int) -> int:
    """The seed of a further run, which only the error bars rest on."""
    return int(np.random.SeedSequence([seed, run]).generate_state(1)[0])


def fixed_draws() -> AbstractContextManager[None]:
    """A block in which JAX draws random numbers as the result format requires.

    JAX reads the setting when it compiles, so this goes round the whole call.
    """
    return jax.threefry_partitionable(True)


BLOCK_EPOCHS = 2**15
"""Part of the result format: another size would give other draws."""


FIRST_TOPOLOGY = 2**31
"""Their indices lie above those of all blocks."""


Links = tuple[Table, Table | None]
"""Downlink and uplink gains before the path loss. No uplink means a reciprocal channel.

An array's downlink is its complex channels, with the antennas on a third axis.
"""


class BlockShape(NamedTuple):
    """The sizes and switches that fix the compiled code of a draw.

    Attributes:
        replicates: Of the Sobol points. 0 draws independent epochs.
    """

    nodes: int
    block_epochs: int
    shadowed: bool
    reciprocal: bool
    antennas: int | None = None
    replicates: int = 0

    def block(self, source: "Source", index: ArrayLike) -> Links:
        key = _key_at(source.seed, _SOBOL_INDEX if self.replicates else index)
        return self.links(source, key, index)

    def links(self, source: "Source", key: Array, block: ArrayLike = 0) -> Links:
        shadow_key, down_key, up_key = self._split(source, key, block)
        size, dtype = (self.block_epochs, self.nodes), source.dtype
        shadow = jnp.ones((1, 1), dtype)
        if self.shadowed:  # Obstacles shade both directions alike.
            shadow = gains.lognormal(shadow_key, *size, 0, dtype, shadowing_db=source.shadowing_db)

        if self.antennas:
            up = None if self.reciprocal else total_gains(self._array(source, up_key))
            return scaled((self._array(source, down_key), up), shadow)

        def link(key: Randomness) -> Table:
            return shadow * source.fading.draw(key, *size, dtype)

        return link(down_key), None if self.reciprocal else link(up_key)

    def _split(self, source: "Source", key: Array, block: ArrayLike) -> Sequence[Randomness]:
        """What the shadowing, the downlink and the uplink are drawn from."""
        if not self.replicates:
            return [*jax.random.split(key, 3)]
        link = 2 * self.antennas if self.antennas else source.fading.dimensions or 0
        ends = np.cumsum([self.shadowed, link, 0 if self.reciprocal else link])
        count = -(-self.block_epochs // self.replicates)
        indices = jnp.asarray(block, jnp.uint32) * count + jnp.arange(count, dtype=jnp.uint32)
        dimensions = self.nodes * max(int(ends[-1]), 1)
        points = sobol.uniforms(key, indices, dimensions, source.dtype, self.replicates)
        by_node = Inverted.of(points, self.nodes).uniforms[..., : self.block_epochs]
        return [*map(Inverted, jnp.split(by_node, ends[:-1], axis=1))]

    def _array(self, source: "Source", key: Randomness) -> Array:
        size = (self.block_epochs, self.nodes, self.antennas or 1, 0, source.dtype)
        k_factor = source.fading.array_k_factor
        k_factor = 0 if k_factor is None else k_factor
        given = {"angle_deg": source.angle_deg, "correlation": source.fading.memory}
        return gains.array(key, *size, k_factor=k_factor, **given)


def _shuffled(links: Links, key: Array) -> Links:
    """Sobol epochs in a random order, for code that sees them all and may read their order."""
    return rows(links, sobol.shuffle(key, len(links[0])))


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


@partial(jit_whole, static_argnums=(0, 1))
def all_blocks(shape: BlockShape, epochs: int, source: Source) -> Links:
    indices = jnp.arange(-(-epochs // shape.block_epochs), dtype=jnp.int32)
    blocks = jax.lax.map(partial(shape.block, source), indices)
    links = jax.tree.map(lambda links: links.reshape(-1, *links.shape[2:])[:epochs], blocks)
    return _shuffled(links, _key_at(source.seed, _ORDER_INDEX)) if shape.replicates else links


Placing = tuple[bool, bool]
"""Whether the nodes' angles are random, and whether their places are Sobol points."""
Disc = tuple[tuple[float, float] | None, dict[str, float]]
"""The two radii of its ring, and its path-loss law."""


@partial(jit_whole, static_argnums=(0, 1))
def topologies(
    shape: BlockShape, placing: Placing, source: Source, indices: Array, disc: Disc, shuffles: Flag
) -> Links:
    """The gains of these topologies with their path loss. With no `ring`, they are plain runs."""
    (random_angles, is_sobol), (ring, law) = placing, disc

    def places(index: Array, key: Array) -> Sequence[Randomness]:
        """What the distances and the angles are drawn from."""
        if not is_sobol:
            return key, jax.random.fold_in(key, FIRST_TOPOLOGY)
        point, replicate = jnp.divmod(index, sobol.REPLICATES)
        dimensions = shape.nodes * (2 if shape.antennas else 1)
        key = _key_at(source.seed, _SOBOL_INDEX)
        points = sobol.uniforms(key, point[None], dimensions, source.dtype)
        by_node = Inverted.of(points[..., replicate], shape.nodes).uniforms
        return Inverted(by_node[:, :1]), Inverted(by_node[:, -1:])

    def topology(index: Array) -> Links:
        key = _key_at(source.seed, index + np.uint32(FIRST_TOPOLOGY))
        place_key, fading_key = jax.random.split(key)

        def links(source: Source) -> Links:
            drawn = shape.links(source, fading_key)
            order_key = jax.random.fold_in(key, _ORDER_INDEX)
            if not shape.replicates:
                return drawn
            return jax.lax.cond(shuffles, lambda: _shuffled(drawn, order_key), lambda: drawn)

        if ring is None:
            return links(source)
        distance_key, angle_key = places(index, place_key)
        distances = gains.disc_distances(distance_key, shape.nodes, *ring, source.dtype)
        mean = 10 ** (-gains.distance_loss_db(distances, **law) / 10)
        placed = source
        if random_angles:
            angles = gains.disc_angles(angle_key, shape.nodes, mean.dtype)
            placed = source._replace(angle_deg=angles)
        return scaled(links(placed), mean[None])

    return jax.vmap(topology)(indices)
