"""From a point to its problem: the network's fields, and the gains that are drawn or read."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from wpcn_jax.channels import draws, gains, sobol
from wpcn_jax.channels.draws import BLOCK_EPOCHS, BlockShape, Links, Source, fixed_draws, scaled
from wpcn_jax.core.coefficients import Coefficients, Structure
from wpcn_jax.core.fields import BY_NODE, Part
from wpcn_jax.core.input_warnings import WarningKind, ignoring
from wpcn_jax.core.models import Model
from wpcn_jax.core.problem import Problem
from wpcn_jax.keys import typed_fields
from wpcn_jax.numerics.arrays import Scalar, rows
from wpcn_jax.numerics.precision import working_precision
from wpcn_jax.numerics.pytrees import Pytree, static
from wpcn_jax.studies.data_files import DataFiles
from wpcn_jax.studies.point import Point


class Network(Pytree):
    """The values that turn a draw into a problem. Those of several points stack on a first axis.

    Attributes:
        fields: The problem's, but for its gains.
    """

    model: Model = static()
    mean_gain: Float[np.ndarray, "*points nodes"]
    fields: dict[str, Any]

    @classmethod
    def of(cls, point: Point, dtype: np.dtype, data_files: DataFiles | None = None) -> Self:
        # A file's gains, and those of a topology, already hold their path loss.
        loss = np.asarray(point.path_loss_db or 0.0)
        if point.distances is not None:
            loss = np.asarray(gains.distance_loss_db(point.distances, **point.path_loss_law))
        model, fields = point.network_model, dict[str, Any]()
        # A gap that divides every SNR is a noise that many times as strong.
        settings = vars(point) | {"p_max": point.peak_power, "noise": point.noise * point.snr_gap}
        for name, field in typed_fields(model.problem).items():
            value = settings[name]
            value = field.default if value is None else value
            if data_files and name in point.traces:
                fields[name] = data_files.array(name, point).astype(dtype)
            elif field.kind is not Part and value is not None:
                is_spread = field.axes and (name in Problem.FIELDS or not field.may_be_scalar)
                given = np.array(value, dtype).squeeze()
                fields[name] = np.full(point.nodes, given) if is_spread else given
        fields |= jax.tree.map(lambda value: value.astype(dtype), point.parts)
        return cls(model, np.full(point.nodes, 10 ** (-loss / 10), dtype), fields)

    def padded(self, nodes: int) -> "Network":
        """The network with this many nodes. The new ones are like the last, but have no gain."""
        own, declared = len(self.mean_gain), self.model.problem.FIELDS
        if nodes == own:
            return self
        alike = partial(np.pad, pad_width=(0, nodes - own), mode="edge")
        by_node = (name for name in self.fields if declared[name].axes == BY_NODE)
        fields = self.fields | {n: alike(np.broadcast_to(self.fields[n], own)) for n in by_node}
        return Network(self.model, np.pad(self.mean_gain, (0, nodes - own)), fields)

    def problem(self, links: Links, ignored: Iterable[WarningKind] = WarningKind) -> Problem:
        """The problem under these gains. In a sweep, what it would warn of was judged before."""
        down, up = scaled(links, self.mean_gain[None])
        uplink = {} if up is None else {"uplink_gains": up}
        with ignoring(*ignored):
            return self.model.problem(down, **self.fields, **uplink)

    def mean_epoch(self, structure: Structure, nodes: Scalar | None = None) -> Coefficients:
        """One epoch without fading. An array has one antenna, which stands for each of them."""
        no_fading = jnp.ones((1, 1), self.mean_gain.dtype)
        if self.model.has_phases:
            no_fading = jax.lax.complex(no_fading, 0 * no_fading)[..., None]
        return Coefficients.of(self.problem((no_fading, None)), structure, nodes)


def block_shape_of(point: Point) -> BlockShape:
    # Blocks are independent of each other, so correlated epochs are drawn as one.
    size = point.epochs if point.correlation else min(point.distinct_epochs, BLOCK_EPOCHS)
    if point.accuracy and not point.in_memory_because:  # One program for all its sizes.
        size = BLOCK_EPOCHS
    # A run or a topology is one replicate by itself.
    replicates = 1 if point.is_in_disc or point.runs else sobol.REPLICATES
    replicates *= point.is_sobol and point.fading.is_random
    shadowed = any(point.shadowing_db)
    return BlockShape(point.nodes, size, shadowed, point.reciprocal, point.antennas, replicates)


def source_of(point: Point, dtype: np.dtype) -> Source:
    angles = (point.angle_deg or gains.spread_angles(point.nodes)) if point.antennas else 0
    fading = jax.tree.map(lambda value: value.astype(dtype), point.fading)
    by_node = (np.full(point.nodes, values, dtype) for values in (point.shadowing_db, angles))
    return Source(np.uint32(point.seed), fading, *by_node)


def problem_of(point: Point, data_files: DataFiles | None = None) -> Problem:
    return Network.of(point, working_precision(), data_files).problem(links_of(point, data_files))


def links_of(point: Point, data_files: DataFiles | None = None) -> Links:
    """All the epochs of a file or a first topology, or the very draws that a sweep streams."""
    if point.file and data_files:
        return data_files.array("gains", point), None  # type: ignore[return-value]
    if point.is_in_disc or point.runs:
        return rows(topologies_of(point, 0, 1), 0)
    source = source_of(point, working_precision())
    with fixed_draws():
        return draws.all_blocks(block_shape_of(point), point.distinct_epochs, source)


def topologies_of(point: Point, first: int, count: int) -> Links:
    """The gains of these runs, or of these topologies with their path loss, stacked."""
    dtype = working_precision()
    shape = block_shape_of(point)._replace(block_epochs=point.distinct_epochs)
    switches = not point.angle_deg, point.is_sobol
    indices = np.arange(first, first + count, dtype=np.uint32)
    ring = (point.radius, point.min_distance) if point.is_in_disc else None
    geometry = jax.tree.map(dtype.type, (ring, point.path_loss_law))
    source, may_read_order = source_of(point, dtype), bool(point.user_values)
    with fixed_draws():
        return draws.topologies(shape, switches, source, indices, geometry, may_read_order)
