"""A point's channel gains, drawn block by block from its seed.

Each block is keyed by its index and each node by its own, so the draws do not depend on the
number of devices, and points that differ in powers, path loss or nodes share them.
"""

import functools
from contextlib import AbstractContextManager
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax import channels
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import Table
from wpcn_jax.studies.point import Point

BLOCK_EPOCHS = 2**15
"""Part of the result format: another size would give other draws."""

Links = tuple[Table, Table | None]
"""Downlink and uplink gains before the path loss. No uplink means a reciprocal channel."""


def key_of(seed: ArrayLike) -> Array:
    """`jax.random.key`, whatever JAX's default generator and seed offset are."""
    data = jnp.array([0, 1], jnp.uint32) * jnp.asarray(seed, jnp.uint32)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def fixed_draws() -> AbstractContextManager[None]:
    """Part of the result format. JAX reads it when it compiles, so it goes round the whole call."""
    return jax.threefry_partitionable(True)


class Fading(NamedTuple):
    """What fixes the compiled code of a draw."""

    model: str
    nodes: int
    block_epochs: int
    shadowed: bool
    reciprocal: bool

    @classmethod
    def of(cls, point: Point) -> Self:
        size = min(point.epochs, BLOCK_EPOCHS)
        return cls(point.model, point.nodes, size, any(point.shadowing_db), point.reciprocal)

    def block(self, source: "Source", index: ArrayLike) -> Links:
        key = jax.random.fold_in(key_of(source.seed), index)
        shadow_key, down_key, up_key = jax.random.split(key, 3)
        size = (self.block_epochs, self.nodes, 0, source.shape.dtype)
        shadow = jnp.ones((1, 1), source.shape.dtype)
        if self.shadowed:  # Obstacles shade both directions alike.
            shadow = channels.lognormal(shadow_key, *size, shadowing_db=source.shadowing_db)

        def link(key: Array) -> Table:
            if self.model == "rayleigh":
                return shadow * channels.rayleigh(key, *size)
            if self.model == "rician":
                return shadow * channels.rician(key, *size, k_factor=source.shape)
            if self.model == "nakagami":
                return shadow * channels.nakagami(key, *size, m=source.shape)
            return jnp.broadcast_to(shadow, size[:2])

        return link(down_key), None if self.reciprocal else link(up_key)


class Source(NamedTuple):
    """The values that a draw depends on. `shape` is the Rician K or the Nakagami m."""

    seed: ArrayLike
    shape: Float[np.ndarray, " nodes"]
    shadowing_db: Float[np.ndarray, " nodes"]

    @classmethod
    def of(cls, point: Point, dtype: np.dtype) -> Self:
        values = (point.k_factor or point.m or (0.0,), point.shadowing_db)
        return cls(np.uint32(point.seed), *(np.full(point.nodes, v, dtype) for v in values))


class Network(NamedTuple):
    """The values that turn a draw into a problem."""

    mean_gain: Float[np.ndarray, "*points nodes"]
    circuit_power: Float[np.ndarray, "*points nodes"]
    efficiency: Float[np.ndarray, "*points nodes"]
    node_weights: Float[np.ndarray, "*points nodes"]
    p_avg: Float[np.ndarray, "*points"]
    p_max: Float[np.ndarray, "*points"]
    noise: Float[np.ndarray, "*points"]

    @classmethod
    def of(cls, point: Point, dtype: np.dtype) -> Self:
        loss = np.asarray(point.path_loss_db)
        if point.distance is not None:
            law = {
                "exponent": point.path_loss_exponent,
                "reference_loss_db": point.reference_loss_db,
            }
            given = {name: value for name, value in law.items() if value is not None}
            loss = np.asarray(channels.distance_loss_db(point.distance, **given))
        by_node = (10 ** (-loss / 10), point.circuit_power, point.efficiency, point.node_weights)
        powers = (point.p_avg, point.peak_power, point.noise)
        return cls(
            *(np.full(point.nodes, value, dtype) for value in by_node),
            *(np.asarray(value, dtype) for value in powers),
        )

    def problem(self, links: Links) -> Problem:
        settings = self._asdict()
        mean = settings.pop("mean_gain")[None]
        down, up = links
        return Problem(down * mean, uplink_gains=None if up is None else up * mean, **settings)


def working_precision() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def problem_of(point: Point) -> Problem:
    """The point with all its epochs in memory: the very draws that a sweep streams."""
    dtype = working_precision()
    with fixed_draws():
        links = _all_blocks(Fading.of(point), point.epochs, Source.of(point, dtype))
    return Network.of(point, dtype).problem(links)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _all_blocks(fading: Fading, epochs: int, source: Source) -> Links:
    indices = jnp.arange(-(-epochs // fading.block_epochs), dtype=jnp.int32)
    blocks = jax.lax.map(functools.partial(fading.block, source), indices)
    return jax.tree.map(lambda gains: gains.reshape(-1, fading.nodes)[:epochs], blocks)
