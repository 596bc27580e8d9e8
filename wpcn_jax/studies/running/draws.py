"""A point's channel gains, drawn block by block from its seed.

Each block is keyed by its index and each node by its own, so the draws do not depend on the
number of devices, and points that differ in powers, path loss or nodes share them. So is each
topology, which is drawn whole.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.batteries.problem import BATTERY_RULES
from wpcn_jax.channels import gains
from wpcn_jax.channels.fadings import Fading
from wpcn_jax.channels.seeds import fixed_draws, key_of
from wpcn_jax.model.coefficients import Coefficients
from wpcn_jax.model.compatibility import model_with
from wpcn_jax.model.curves import Harvester
from wpcn_jax.model.doubts import Doubt, ignoring
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.shapes import Table
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Scalar, rows
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.planar import Planar
from wpcn_jax.problems import PROBLEM_CLASSES
from wpcn_jax.studies.definition.data_files import DataFiles
from wpcn_jax.studies.definition.point import Point

BLOCK_EPOCHS = 2**15
"""Part of the result format: another size would give other draws."""

_FIRST_TOPOLOGY = 2**31
"""Their indices lie above those of all blocks."""
_FIRST_REPLICA = _FIRST_TOPOLOGY + 2**30
_NODE_SETTINGS = ("circuit_power", "efficiency", "node_weights")

Links = tuple[Table, Table | None]
"""Downlink and uplink gains before the path loss. No uplink means a reciprocal channel.

An array's downlink is its complex channels, with the antennas on a third axis.
"""


class Layout(NamedTuple):
    """The sizes and switches that fix the compiled code of a draw."""

    nodes: int
    block_epochs: int
    shadowed: bool
    reciprocal: bool
    antennas: int | None = None

    @classmethod
    def of(cls, point: Point) -> Self:
        # Blocks are independent of each other, so correlated epochs are drawn as one.
        size = point.epochs if point.correlation else min(point.distinct_epochs, BLOCK_EPOCHS)
        return cls(point.nodes, size, any(point.shadowing_db), point.reciprocal, point.antennas)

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


def scaled(links: Links, gain: Array) -> Links:
    """The links times a power gain, which is `(epochs, nodes)` or has one epoch."""
    down, up = links
    factor = gain if down.ndim == 2 else jnp.sqrt(gain)[..., None].astype(down.dtype)
    return down * factor, None if up is None else up * gain


def total_gains(down: Array) -> Table:
    return down if down.ndim == 2 else Planar.of(down).power().sum(axis=-1)


class Source(NamedTuple):
    """The values that a draw depends on."""

    seed: ArrayLike
    fading: Fading
    shadowing_db: Float[np.ndarray, " nodes"]
    angle_deg: Any

    @classmethod
    def of(cls, point: Point, dtype: np.dtype) -> Self:
        angles = (point.angle_deg or gains.spread_angles(point.nodes)) if point.antennas else 0
        by_node = point.shadowing_db, angles
        fading = jax.tree.map(lambda value: value.astype(dtype), point.fading)
        return cls(
            np.uint32(point.seed), fading, *(np.full(point.nodes, v, dtype) for v in by_node)
        )

    @property
    def dtype(self) -> np.dtype:
        return self.shadowing_db.dtype

    def padded(self, nodes: int) -> Self:
        """The source for this many nodes. The first keep their draws, as each has its own key."""
        extra = nodes - len(self.shadowing_db)
        return jax.tree.map(lambda v: np.pad(v, (0, extra), "edge") if v.ndim else v, self)


class Network(NamedTuple):
    """The values that turn a draw into a problem."""

    mean_gain: Float[np.ndarray, "*points nodes"]
    circuit_power: Float[np.ndarray, "*points nodes"]
    efficiency: Float[np.ndarray, "*points nodes"]
    node_weights: Float[np.ndarray, "*points nodes"]
    p_avg: Float[np.ndarray, "*points"]
    p_max: Float[np.ndarray, "*points"]
    noise: Float[np.ndarray, "*points"]
    harvester: Harvester | None
    battery: dict[str, np.ndarray] | None

    @classmethod
    def of(cls, point: Point, dtype: np.dtype, trace: np.ndarray | None = None) -> Self:
        """A point's network. `trace` holds the arrivals, if they come from a file."""
        # A file's gains, and those of a topology, already hold their path loss.
        loss = np.asarray(point.path_loss_db or 0.0)
        if point.distance is not None:
            loss = np.asarray(gains.distance_loss_db(point.distance, **point.path_loss_law))
        by_node = {"mean_gain": 10 ** (-loss / 10)}
        by_node |= {name: getattr(point, name) for name in _NODE_SETTINGS}
        powers = {"p_avg": point.p_avg, "p_max": point.peak_power, "noise": point.noise}
        given = {name: getattr(point, name) for name in BATTERY_RULES}
        battery = {n: np.squeeze(np.array(v, dtype)) for n, v in given.items() if v is not None}
        battery |= {} if trace is None else {"arrivals": trace.astype(dtype)}
        return cls(
            battery=battery or None,
            **{name: np.full(point.nodes, value, dtype) for name, value in by_node.items()},
            **{name: np.asarray(value, dtype) for name, value in powers.items()},
            harvester=jax.tree.map(lambda value: value.astype(dtype), point.curve),
        )

    def padded(self, nodes: int) -> Self:
        """The network with this many nodes. The new ones are like the last, but have no gain."""
        extra = 0, nodes - len(self.mean_gain)
        alike: Any = {name: np.pad(getattr(self, name), extra, "edge") for name in _NODE_SETTINGS}
        return self._replace(mean_gain=np.pad(self.mean_gain, extra), **alike)

    def problem(self, links: Links) -> Problem:
        settings = self._asdict()
        down, up = scaled(links, settings.pop("mean_gain")[None])
        model = model_with(self.harvester is not None, down.ndim > 2, self.battery is not None)
        if battery := settings.pop("battery"):
            del settings["harvester"]
            settings |= battery
        # The reader has judged a file's gains, and the sweep the harvester's range.
        with ignoring(*Doubt):
            return PROBLEM_CLASSES[model](down, uplink_gains=up, **settings)

    def mean_epoch(
        self, structure: Structure, has_array: bool, nodes: Scalar | None = None
    ) -> Coefficients:
        """One epoch without fading. An array has one antenna, which stands for each of them."""
        no_fading = jnp.ones((1, 1), self.mean_gain.dtype)
        if has_array:
            no_fading = jax.lax.complex(no_fading, 0 * no_fading)[..., None]
        return Coefficients.of(self.problem((no_fading, None)), structure, nodes)


def working_precision() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def problem_of(point: Point, data_files: DataFiles | None = None) -> Problem:
    trace = data_files.arrivals(point) if data_files else None
    return Network.of(point, working_precision(), trace).problem(links_of(point, data_files))


def links_of(point: Point, data_files: DataFiles | None = None) -> Links:
    """All the epochs of a file or a first topology, or the very draws that a sweep streams."""
    if point.file and data_files:
        return jnp.asarray(data_files.gains(point)), None
    if point.placement:
        return rows(topologies_of(point, 0, 1), 0)
    source = Source.of(point, working_precision())
    with fixed_draws():
        return _all_blocks(Layout.of(point), point.distinct_epochs, source)


def replica_of(point: Point, index: int, epochs: int) -> Links:
    """Another run of the point's fading, independent of its own and of the other replicas."""
    layout = Layout.of(point)._replace(block_epochs=epochs)
    with fixed_draws():
        return _block(
            layout, Source.of(point, working_precision()), np.uint32(_FIRST_REPLICA + index)
        )


_block = jit_whole(Layout.block, [0])


@functools.partial(jit_whole, static_argnums=(0, 1))
def _all_blocks(layout: Layout, epochs: int, source: Source) -> Links:
    indices = jnp.arange(-(-epochs // layout.block_epochs), dtype=jnp.int32)
    blocks = jax.lax.map(functools.partial(layout.block, source), indices)
    return jax.tree.map(lambda links: links.reshape(-1, *links.shape[2:])[:epochs], blocks)


def topologies_of(point: Point, first: int, count: int) -> Links:
    """The gains of these topologies with their path loss, stacked."""
    dtype = working_precision()
    layout = Layout.of(point)._replace(block_epochs=point.distinct_epochs)
    indices = _FIRST_TOPOLOGY + np.arange(first, first + count, dtype=np.uint32)
    geometry = ((point.radius, point.min_distance), point.path_loss_law)
    with fixed_draws():
        return _topologies(
            layout,
            not point.angle_deg,
            Source.of(point, dtype),
            indices,
            *jax.tree.map(dtype.type, geometry),
        )


@functools.partial(jit_whole, static_argnums=(0, 1))
def _topologies(
    layout: Layout,
    random_angles: bool,
    source: Source,
    indices: Array,
    ring: tuple[float, float],
    law: dict[str, float],
) -> Links:
    def topology(index: Array) -> Links:
        place_key, fading_key = jax.random.split(jax.random.fold_in(key_of(source.seed), index))
        distances = gains.disc_distances(place_key, layout.nodes, *ring, source.dtype)
        mean = 10 ** (-gains.distance_loss_db(distances, **law) / 10)
        placed = source
        if random_angles:
            angles = gains.disc_angles(
                jax.random.fold_in(place_key, _FIRST_TOPOLOGY), layout.nodes, mean.dtype
            )
            placed = source._replace(angle_deg=angles)
        return scaled(layout.links(placed, fading_key), mean[None])

    return jax.vmap(topology)(indices)
