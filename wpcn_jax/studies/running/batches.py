"""Which points are streamed together, and by which compiled code."""

from collections.abc import Iterable, Iterator

import jax

from wpcn_jax.model.structure import Structure
from wpcn_jax.schemes.fixed_power import SHARES, best_shares
from wpcn_jax.studies.definition.point import Point
from wpcn_jax.studies.running.draws import BLOCK_EPOCHS, Fading
from wpcn_jax.studies.running.shards import MOST_POINTS, Kernel

_DRAWN_FROM = ("seed", "epochs", "k_factor", "m", "shadowing_db", "angle_deg")
_GAINS_SIDE_BY_SIDE = 2**22
"""It bounds the memory."""
_BLOCKS_FILLING_AN_ACCELERATOR = 32
_NANOSECONDS_IN_BATCH = 20e9
"""On two quick cores. It bounds what a killed run loses."""


def batches(points: Iterable[Point]) -> Iterator[list[Point]]:
    """Group the points that share their compiled code and their draws."""
    groups: dict[object, list[Point]] = {}
    for point in points:
        draws = tuple(getattr(point, key) for key in _DRAWN_FROM)
        arguments = (point.outage_rate is None, point.harvester, len(point.received or ()))
        groups.setdefault((kernel_for(point), arguments, draws), []).append(point)
    for group in groups.values():
        room = min(MOST_POINTS, int(_NANOSECONDS_IN_BATCH // _nanoseconds(group[0])))
        count = -(-len(group) // max(room, 1))
        size = -(-len(group) // count)
        yield from (group[start : start + size] for start in range(0, len(group), size))


def kernel_for(point: Point, backend: str | None = None) -> Kernel:
    """A CPU is quickest on one full block, which fits its cache. Smaller ones go side by side."""
    fading, on_cpu = Fading.of(point), (backend or jax.default_backend()) == "cpu"
    epochs = BLOCK_EPOCHS * (1 if on_cpu else _BLOCKS_FILLING_AN_ACCELERATOR)
    room = min(epochs, _GAINS_SIDE_BY_SIDE // point.links) // fading.block_epochs
    blocks = _power_of_two_up_to(min(room, point.epochs // fading.block_epochs))
    points = _power_of_two_up_to(min(room // blocks, MOST_POINTS))
    return Kernel(fading, _structure(point), point.scheme, blocks, points)


def _structure(point: Point) -> Structure:
    has_circuit = any(point.circuit_power)
    alike = not has_circuit and len(set(point.node_weights)) == 1
    # Only the best shares give like nodes one SNR.
    structure = Structure(alike and SHARES.get(point.scheme) in (None, best_shares), has_circuit)
    return structure.for_harvest(point.harvester != "linear", bool(point.antennas))


def _nanoseconds(point: Point) -> int:
    """A rough cost. A clock would not do: every host must form the same batches."""
    if _structure(point).shared_snr:
        return point.epochs * (60 + 4 * point.nodes)
    return point.epochs * point.links * (400 if point.harvester == "linear" else 4000)


def _power_of_two_up_to(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)
