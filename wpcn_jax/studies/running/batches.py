"""Which points are streamed together, and by which compiled code."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np

from wpcn_jax.model.structure import Structure
from wpcn_jax.schemes.streamed import Streamed
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.running.draws import BLOCK_EPOCHS, Layout, Source
from wpcn_jax.studies.running.shards import POINTS_IN_BATCH, Kernel

_GAINS_SIDE_BY_SIDE = 2**22
"""It bounds the memory."""
_BLOCKS_FILLING_AN_ACCELERATOR = 32
_NANOSECONDS_IN_BATCH = 20e9
"""On two quick cores. It bounds what a killed run loses."""


def batches(points: Iterable[Point]) -> Iterator[list[Point]]:
    """Group the points that share their compiled code and their draws."""
    groups: dict[object, list[Point]] = {}
    for point in points:
        values, fading = jax.tree.flatten(Source.of(point, np.dtype(float)))
        draws = (point.epochs, fading, *(value.tobytes() for value in values))
        scheme = point.chosen_scheme
        leaves, kinds = jax.tree.flatten((scheme, point.curve, point.epoch_measures))
        shared = (id(leaf) for leaf in jax.tree.leaves(scheme) if np.ndim(leaf))
        arguments = (kinds, *map(np.shape, leaves), *shared)
        groups.setdefault((kernel_for(point), arguments, draws), []).append(point)
    for group in groups.values():
        room = min(POINTS_IN_BATCH, int(_NANOSECONDS_IN_BATCH // _nanoseconds(group[0])))
        count = -(-len(group) // max(room, 1))
        size = -(-len(group) // count)
        yield from (group[start : start + size] for start in range(0, len(group), size))


def kernel_for(point: Point, backend: str | None = None) -> Kernel:
    """A CPU is quickest on one full block, which fits its cache. Smaller ones go side by side."""
    layout, on_cpu = Layout.of(point), (backend or jax.default_backend()) == "cpu"
    epochs = BLOCK_EPOCHS * (1 if on_cpu else _BLOCKS_FILLING_AN_ACCELERATOR)
    room = min(epochs, _GAINS_SIDE_BY_SIDE // point.links) // layout.block_epochs
    blocks = _power_of_two_up_to(min(room, point.epochs // layout.block_epochs))
    points = _power_of_two_up_to(min(room // blocks, POINTS_IN_BATCH))
    return Kernel(layout, _structure(point), blocks, points)


def _structure(point: Point) -> Structure:
    has_circuit = any(point.circuit_power)
    scheme = point.chosen_scheme
    alike = not has_circuit and len(set(point.node_weights)) == 1
    structure = Structure(
        alike and isinstance(scheme, Streamed) and scheme._merges_nodes, has_circuit
    )
    return structure.for_harvest(point.harvester != "linear", bool(point.antennas))


def _nanoseconds(point: Point) -> int:
    """A rough cost. A clock would not do: every host must form the same batches."""
    if _structure(point).shared_snr:
        return point.epochs * (60 + 4 * point.nodes)
    return point.epochs * point.links * (400 if point.harvester == "linear" else 4000)


def _power_of_two_up_to(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)
