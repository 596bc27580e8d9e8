"""Which points are streamed together, and by which compiled code."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from wpcn_jax.core.coefficients import Structure
from wpcn_jax.keys import all_settings
from wpcn_jax.numerics.devices import tuning
from wpcn_jax.studies.accuracy import likely_epochs
from wpcn_jax.studies.network import block_shape_of, source_of
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.shards import POINTS_IN_BATCH, Kernel

_NANOSECONDS_IN_BATCH = 20e9
"""It bounds what a killed run loses."""
_NANOSECONDS_TO_COMPILE = 2e9


class Batch(NamedTuple):
    """Points that are solved together. Without a kernel, it is one point that is held in memory."""

    points: list[Point]
    kernel: Kernel | None = None


def batches(points: Sequence[Point]) -> Iterator[Batch]:
    """Group the points that share their compiled code and their draws."""
    groups: dict[tuple[Kernel, object], list[Point]] = {}
    for point, nodes in zip(points, _padded_nodes(points), strict=True):
        values, fading = jax.tree.flatten(source_of(point, np.dtype(float)).padded(nodes))
        draws = (point.epochs, fading, *(value.tobytes() for value in values))
        shared = (id(leaf) for leaf in jax.tree.leaves(point.chosen_scheme) if np.ndim(leaf))
        key = kernel_for(point, nodes), (_arguments(point), draws, *shared)
        groups.setdefault(key, []).append(point)
    for (kernel, _), group in groups.items():
        cost = nanoseconds(group[0], kernel.shape.nodes)
        count = -(-len(group) // max(min(POINTS_IN_BATCH, int(_NANOSECONDS_IN_BATCH // cost)), 1))
        size = -(-len(group) // count)
        yield from (Batch(group[at : at + size], kernel) for at in range(0, len(group), size))


def kernel_for(point: Point, nodes: int | None = None) -> Kernel:
    """The kernel for a point: how many blocks, and then points, fill a turn of the device."""
    nodes = nodes or point.nodes
    shape = block_shape_of(point)._replace(nodes=nodes)
    epochs = min(tuning().epochs_per_turn, tuning().gains_per_turn // _links(point, nodes))
    room = epochs // shape.block_epochs
    blocks = _power_of_two_up_to(min(room, likely_epochs(point) // shape.block_epochs))
    points = _power_of_two_up_to(min(room // blocks, POINTS_IN_BATCH))
    # A user's code is promised whole blocks. Merged nodes gain from pieces only in short passes.
    structure, piece = structure_of(point), tuning().epochs_per_piece
    is_whole = point.user_values or (structure.shared_snr and not point.accuracy)
    is_whole = is_whole or blocks * shape.block_epochs <= piece
    return Kernel(shape, structure, blocks, points, None if is_whole else piece)


def _padded_nodes(points: Sequence[Point]) -> list[int]:
    """Each point's nodes, raised to those of a like point where that costs less than compiling."""
    if len({point.nodes for point in points}) < 2:
        return [point.nodes for point in points]
    kinds: dict[object, dict[int, list[Point]]] = {}
    for point in points:
        # A user's code must see the nodes that it was given.
        kind = kernel_for(point, point.nodes if point.user_values else 1), _arguments(point)
        kinds.setdefault(kind, {}).setdefault(point.nodes, []).append(point)
    padded: dict[Point, int] = {}
    for by_nodes in kinds.values():
        shared = max(by_nodes)
        for nodes, alike in sorted(by_nodes.items(), reverse=True):
            added = sum(nanoseconds(p, shared) - nanoseconds(p, nodes) for p in alike)
            shared = shared if added < _NANOSECONDS_TO_COMPILE else nodes
            padded |= dict.fromkeys(alike, shared)
    return [padded[point] for point in points]


def _arguments(point: Point) -> tuple[object, ...]:
    """The kinds and the shapes of the values that the point gives its kernel."""
    leaves, kinds = jax.tree.flatten((point.chosen_scheme, point.parts, point.epoch_measures))
    own = (key for key, _ in point.changed if all_settings()[key].model)
    return point.model, point.network_model, kinds, *own, *map(np.shape, leaves)


def structure_of(point: Point) -> Structure:
    model, may_merge = point.network_model, point.chosen_scheme.traits.merges_nodes
    return Structure.of_nodes(model, point.circuit_power, point.node_weights, may_merge)


def nanoseconds(point: Point, nodes: int) -> float:
    """A point's estimated cost. A clock would not do: every host must form the same batches."""
    general = _links(point, nodes) * (100 if point.network_model.is_linear_in_power else 4000)
    per_epoch = 60 + 4 * nodes if structure_of(point).shared_snr else general
    return likely_epochs(point) * per_epoch / tuning().speed


def _links(point: Point, nodes: int) -> int:
    """`point.links`, once the point is padded to this many nodes."""
    return point.links // point.nodes * nodes


def _power_of_two_up_to(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)
