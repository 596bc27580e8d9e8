"""One pass over the epochs of a batch of points: the sums of each block, on every device."""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.channels.draws import BlockShape, Links, Source, fixed_draws, scheme_key, total_gains
from wpcn_jax.channels.sobol import REPLICATES
from wpcn_jax.core import audit, objective
from wpcn_jax.core.allocation import Allocation
from wpcn_jax.core.coefficients import Coefficients, Fades, Structure
from wpcn_jax.core.fields import EpochFlags, sum_nodes_once
from wpcn_jax.core.measures import EpochMeasures
from wpcn_jax.core.problem import Problem
from wpcn_jax.numerics.arrays import (
    Count,
    Scalar,
    rows,
    select,
    stacked,
    zero_padded,
    zeros_unless,
)
from wpcn_jax.numerics.batching import side_by_side
from wpcn_jax.numerics.compiling import jit_whole
from wpcn_jax.numerics.devices import in_threads, tuning, useful_threads
from wpcn_jax.numerics.precision import quotient_or_zero
from wpcn_jax.numerics.pytrees import scalars_of, with_scalars
from wpcn_jax.schemes.streamed import Block, Streamed
from wpcn_jax.studies.network import Network
from wpcn_jax.studies.point import Point
from wpcn_jax.studies.replicates import OnProgress


class Drawn(NamedTuple):
    """A block's draws, which all the points of a batch share.

    Attributes:
        fades: The factors on the mean gains. They are 0 in the epochs that are not `counted`.
        links: The gains as they were drawn, for users' code.
        counted: False for the epochs past the point's end.
        keys: The scheme's key for each part that was drawn separately.
        indices: Those parts' own, if the epochs within one may depend on each other.
    """

    fades: Fades
    links: Links
    counted: EpochFlags
    keys: jax.Array
    indices: jax.Array | None

    def piece(self, number: Count, length: int | None) -> "Drawn":
        """One of the stretches of this length, filled up with epochs that are not counted."""
        if length is None:
            return self

        def cut(axis: int, values: Array) -> Array:
            widths = [(0, 0)] * values.ndim
            widths[axis] = (0, -values.shape[axis] % length)
            filled = jnp.pad(values, widths)
            return jax.lax.dynamic_slice_in_dim(filled, number * length, length, axis % values.ndim)

        fades, counted = jax.tree.map(partial(cut, -1), (self.fades, self.counted))
        links = jax.tree.map(partial(cut, 0), self.links)
        return self._replace(fades=fades, links=links, counted=counted)

    def by_replicate(self, values: Float[Array, "rows epochs"]) -> Float[Array, "rows replicates"]:
        """What each replicate adds to the means. They take the epochs in turn, or whole blocks."""
        if self.indices is None:
            parts = zero_padded(values, -values.shape[1] % REPLICATES)
            parts = parts.reshape(len(values), -1, REPLICATES)
        else:
            sums = values.reshape(len(values), len(self.indices), -1).sum(axis=2, keepdims=True)
            replicate = jnp.arange(REPLICATES, dtype=jnp.int32)[None, None]
            parts = jnp.where(self.indices[None, :, None] % REPLICATES == replicate, sums, 0)
        return parts.sum(axis=1) / values.shape[1]


class MeasuredSums(NamedTuple):
    """What only a search's last passes need.

    Attributes:
        value: The scheme's own objective.
        bound: The bound on it, without its term for the budget.
        energy, rates, by_epoch: What each replicate adds to the means of the energy, of the nodes'
            rates, and of the `EpochMeasures`.
        broken: Those of `audit.broken_epochs`.
    """

    value: Scalar
    bound: Scalar
    energy: Float[Array, "1 replicates"]
    rates: Float[Array, "nodes replicates"]
    by_epoch: dict[str, Float[Array, "1 replicates"]]
    broken: Float[Array, " faults"]


class Totals(NamedTuple):
    """Means over the epochs, in the units of `Coefficients`. Slopes are by the searched value."""

    energy: Scalar
    energy_slope: Scalar
    slope_of_jumps: Scalar
    measures: MeasuredSums


class Sums(NamedTuple):
    totals: Totals
    jump_below: Scalar
    jump_above: Scalar

    def joined(self, other: Self, numpy: ModuleType = jnp) -> Self:
        below = numpy.maximum(self.jump_below, other.jump_below)
        above = numpy.minimum(self.jump_above, other.jump_above)
        return type(self)(jax.tree.map(lambda a, b: a + b, self.totals, other.totals), below, above)


def block_sums(request: "Request", drawn: Drawn, mean: Coefficients, each: "PointValues") -> Sums:
    """A block's sums at a point's trial price, divided by its size.

    `mean` is the network in one epoch without fading. Only a measured pass has measures.
    """
    shared_snr, measured = mean.structure.shared_snr, jnp.asarray(request.measured)

    def coefficients() -> Coefficients:  # Formed wherever they are read, so as not to be stored.
        return mean.faded(drawn.fades).replace(budget=jnp.zeros_like(mean.budget))

    core = coefficients()
    if shared_snr:  # These tables lie node by node, unlike a user's.
        core = core.merged(sum_nodes_once(core.gain))
    problem = partial(each.network.problem, drawn.links)
    block = Block(core, drawn.counted, problem, drawn.keys, measured)
    scheme = with_scalars(request.scheme, each.parameters)
    optimum, demand, slope_of_jumps = scheme.decide_block(block, each.trial)

    def measure() -> MeasuredSums:
        best = optimum()
        shares, rates = best.shares, best.rates
        if shared_snr:  # `model.split`. As a product, the means need no table of the nodes' rates.
            per_gain = quotient_or_zero(rates, core.gain)
            rates = coefficients().gain * per_gain
            means = mean.gain * drawn.by_replicate(drawn.fades.both * per_gain)
        else:  # They are already 0 there, but a CPU sums the result of a `where` sooner.
            means = drawn.by_replicate(jnp.where(shares.tau0[None] == 0, 0, rates))

        def decision() -> tuple[Problem, Allocation]:
            tau = coefficients().split(shares.tau[0]) if shared_snr else shares.tau
            problem = block.problem()
            return problem, shares._replace(tau=tau).in_watts(problem)

        own = each.measures(rates * objective.BITS_PER_NAT, decision, mean.nodes)
        own = {n: drawn.by_replicate(jnp.where(drawn.counted, v, 0)[None]) for n, v in own.items()}
        energy = drawn.by_replicate(audit.radiated(shares)[None])
        broken = audit.broken_epochs(block.problem(), shares)
        return MeasuredSums(best.value, best.bound, energy, means, own, broken)

    slopes = demand.slope, jnp.asarray(slope_of_jumps, each.trial.dtype)
    totals = Totals(demand.amount, *slopes, zeros_unless(measured, measure))
    return Sums(totals, demand.jump_below, demand.jump_above)


POINTS_IN_BATCH = 128
"""At most. Its arrays always have this length, so that one program serves all batches."""

_AXIS = "devices"
_MOST_TURNS_PER_CALL = 64
"""A call adds them up in the working precision."""


class Kernel(NamedTuple):
    """What fixes the compiled code. A device takes this many blocks and points at once.

    Attributes:
        piece: How many of those epochs it decides at once, a multiple of the replicates, or all.
    """

    shape: BlockShape
    structure: Structure
    blocks: int = 1
    points: int = 1
    piece: int | None = None

    @property
    def decided_at_once(self) -> int:
        return self.piece or self.blocks * self.shape.block_epochs


class PointValues(NamedTuple):
    """What differs between the points of a batch, which stack on a first axis.

    Attributes:
        nodes: The point's own number of them. The network may be padded with more.
        parameters: The scheme's leaves that are single numbers. The points share its arrays.
    """

    network: Network
    nodes: Any
    parameters: list[Any]
    measures: EpochMeasures
    trial: Any

    @classmethod
    def of(cls, point: Point, shape: BlockShape, dtype: np.dtype) -> Self:
        numbers = point.nodes, scalars_of(point.chosen_scheme), point.epoch_measures, 0
        network = Network.of(point, dtype).padded(shape.nodes)
        return cls(network, *jax.tree.map(lambda v: np.asarray(v, dtype), numbers))


class Request(NamedTuple):
    """A pass for the first `points` of a batch but the `skipped` ones, each at its trial price."""

    scheme: Streamed
    each: PointValues
    points: np.int32
    measured: np.bool_
    skipped: np.int32 = np.int32(0)

    @classmethod
    def of(cls, points: Sequence[Point], shape: BlockShape, dtype: np.dtype) -> Self:
        each = stacked([PointValues.of(p, shape, dtype) for p in points])
        scheme: Any = with_scalars(points[0].chosen_scheme, rows(each.parameters, 0))
        filled = rows(each, np.arange(POINTS_IN_BATCH) % len(points))
        return cls(scheme, filled, np.int32(len(points)), np.True_)


class Span(NamedTuple):
    """The blocks from `first` up to `stop`. The point ends after `tail` epochs of block `last`.

    Epochs are never counted on a device, where 32 bits would overflow.
    """

    first: ArrayLike
    stop: ArrayLike
    last: ArrayLike
    tail: ArrayLike


def mean_over(
    epochs: int, kernel: Kernel, source: Source, request: Request, on_progress: OnProgress
) -> Sums:
    """Each point's sums over its first `epochs` epochs, as means in float64."""
    size = kernel.shape.block_epochs
    last, tail = divmod(epochs - 1, size)
    gains_per_turn = size * kernel.blocks * kernel.shape.nodes * (kernel.shape.antennas or 1)
    at_once, threads = kernel.blocks * jax.device_count(), useful_threads(gains_per_turn)
    turns = tuning().gains_per_call // (gains_per_turn * max(int(request.points), 1))
    turns = min(turns, _MOST_TURNS_PER_CALL, -(-(last + 1) // (at_once * threads)))
    stride = max(turns, 1) * at_once
    compiled, firsts = sharded(kernel, mesh_of(jax.devices())), range(0, last + 1, stride)

    # Threads for which there are too few blocks divide the points, unless starting them is slower.
    is_quick = kernel.structure.shared_snr and epochs <= (kernel.piece or size)
    parts = 1 if is_quick else max(threads // len(firsts), 1)
    share = kernel.points * max(-(-int(request.points) // (kernel.points * parts)), 1)
    calls = [*itertools.product(firsts, range(0, max(int(request.points), 1), share))]

    def call(work: tuple[int, int]) -> Sums:
        first, skipped = work
        span = Span(*map(np.int32, (first, min(first + stride, last + 1), last, tail + 1)))
        stop = np.int32(min(skipped + share, int(request.points)))
        with fixed_draws():
            return compiled(source, request._replace(points=stop, skipped=np.int32(skipped)), span)

    found: list[Sums] = []
    for done, on_devices in enumerate(in_threads(call, calls, min(threads, len(calls))), 1):
        # Gathered apart: under JAX 0.12, a collective inside the kernel hangs between CPU hosts.
        sums = jax.tree.map(np.float64, multihost_utils.process_allgather(on_devices, True))
        found += (rows(sums, device) for device in range(jax.device_count()))
        found = [functools.reduce(partial(Sums.joined, numpy=np), found)]
        on_progress(done / len(calls))
    means = jax.tree.map(lambda sums: sums * (kernel.decided_at_once / epochs), found[0].totals)
    return found[0]._replace(totals=means)


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


@functools.cache
def sharded(kernel: Kernel, mesh: Mesh) -> Callable[[Source, Request, Span], Sums]:
    """The compiled call. It returns each device's sums, stacked."""
    specs: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec(_AXIS)}
    on_device = partial(_on_device, kernel, mesh.size)
    return jit_whole(jax.shard_map(on_device, mesh=mesh, **specs, check_vma=False))


def _on_device(kernel: Kernel, devices: int, source: Source, request: Request, span: Span) -> Sums:
    """One device's sums. Each block is drawn once, and all points read it from the cache."""
    means = jax.vmap(lambda p: p.network.mean_epoch(kernel.structure, p.nodes))(request.each)
    groups = means, request.each
    groups = jax.tree.map(lambda v: v.reshape(-1, kernel.points, *v.shape[1:]), groups)

    def draw(first: Count) -> Drawn:
        indices = first + jnp.arange(kernel.blocks, dtype=jnp.int32)
        index, position = indices[:, None], jnp.arange(kernel.shape.block_epochs, dtype=jnp.int32)
        is_within = (index < span.last) | (position[None] < span.tail)
        counted = ((index < span.stop) & is_within).ravel()
        blocks = side_by_side(partial(kernel.shape.block, source), indices)
        down, up = links = jax.tree.map(lambda parts: jax.lax.collapse(parts, 0, 2), blocks)
        gains = total_gains(down)
        up = gains if up is None else up
        # An epoch past the end has no gain, so it is silent and adds nothing to any sum.
        fades = gains.T * up.T, jnp.moveaxis(down, 0, -1)
        both, down = select(counted, fades, jax.tree.map(jnp.zeros_like, fades))
        keys = jax.vmap(scheme_key, (None, 0))(source.seed, indices)
        is_tied = source.fading.dimensions is None
        return Drawn(Fades(both, down, up.T), links, counted, keys, indices if is_tied else None)

    @jax.jit  # So that it is traced once.
    def group_sums(group: tuple[Coefficients, PointValues], drawn: Drawn) -> Sums:
        return side_by_side(partial(block_sums, request, drawn), *group)

    def add_piece(whole: Drawn, number: Count, total: Sums) -> Sums:
        drawn = whole.piece(number, kernel.piece)

        def add_group(index: Count, state: tuple[Any, Sums]) -> tuple[Any, Sums]:
            # The group comes in the state: a CPU does not vectorise a kernel that looks it up.
            group, total = state
            part = rows(total, index).joined(group_sums(group, drawn))
            total = jax.tree.map(lambda values, new: values.at[index].set(new), total, part)
            return rows(groups, index + 1), total

        first = jnp.asarray(request.skipped) // kernel.points
        stop = (jnp.asarray(request.points) + kernel.points - 1) // kernel.points
        return jax.lax.fori_loop(first, stop, add_group, (rows(groups, first), total))[1]

    def add_blocks(state: tuple[Count, Sums]) -> tuple[Count, Sums]:
        first, total = state
        drawn = draw(first)
        pieces = -(-drawn.counted.sum(dtype=jnp.int32) // kernel.decided_at_once)
        total = jax.lax.fori_loop(jnp.int32(0), pieces, partial(add_piece, drawn), total)
        return first + devices * kernel.blocks, total

    start = jnp.asarray(span.first) + jax.lax.axis_index(_AXIS) * kernel.blocks
    first = rows(groups, 0)
    shapes = jax.eval_shape(lambda n: group_sums(first, draw(n).piece(n, kernel.piece)), start)
    blank = jax.tree.map(lambda a: jnp.zeros((len(groups[1].trial), *a.shape), a.dtype), shapes)
    blank = blank._replace(jump_above=blank.jump_above + jnp.inf)
    # Devices may loop a different number of times, so no collective can go inside.
    _, total = jax.lax.while_loop(lambda state: state[0] < span.stop, add_blocks, (start, blank))
    return jax.tree.map(lambda values: values.reshape(1, -1, *values.shape[2:]), total)
