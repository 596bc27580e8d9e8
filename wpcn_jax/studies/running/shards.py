"""One pass over the epochs of a batch of points: block after block, spread over every device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wpcn_jax.model.coefficients import Coefficients, Fades
from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Count, rows, select
from wpcn_jax.numerics.batching import side_by_side
from wpcn_jax.numerics.threads import in_threads, useful_threads
from wpcn_jax.studies.running.draws import Fading, Network, Source, fixed_draws, total_gains
from wpcn_jax.studies.running.sums import Sums, block_sums

MOST_POINTS = 128
"""In a batch. Its arrays always have this length, so that one program serves all batches."""

_AXIS = "devices"
_GAINS_PER_CALL = 2**25
"""On each device. A call cannot be interrupted, and adds its blocks in the working precision."""


class Kernel(NamedTuple):
    """What fixes the compiled code. A device takes this many blocks and points at once."""

    fading: Fading
    structure: Structure
    scheme: str
    blocks: int = 1
    points: int = 1


class Request(NamedTuple):
    """The first `points` of these networks, each at its trial price or backoff."""

    networks: Network
    trials: Float[np.ndarray, " points"]
    points: np.int32
    measured: np.bool_
    outage_rates: Float[np.ndarray, " points"] | None = None


class Span(NamedTuple):
    """The blocks from `first` up to `stop`. The point ends after `tail` epochs of block `last`.

    Epochs are never counted on a device, where 32 bits would overflow.
    """

    first: ArrayLike
    stop: ArrayLike
    last: ArrayLike
    tail: ArrayLike


def mean_over(
    epochs: int,
    kernel: Kernel,
    source: Source,
    request: Request,
    on_progress: Callable[[float], None],
) -> Sums:
    """Each point's sums over its first `epochs` epochs, as means in float64."""
    size = kernel.fading.block_epochs
    last, tail = divmod(epochs - 1, size)
    at_once, threads = kernel.blocks * jax.device_count(), useful_threads()
    rounds = _GAINS_PER_CALL // (
        size * kernel.fading.nodes * (kernel.fading.antennas or 1) * max(int(request.points), 1)
    )
    stride = max(min(rounds, 64, -(-(last + 1) // (at_once * threads))), 1) * at_once
    compiled, firsts = sharded(kernel, mesh_of(jax.devices())), range(0, last + 1, stride)

    def call(first: int) -> Sums:
        span = Span(*map(np.int32, (first, min(first + stride, last + 1), last, tail + 1)))
        with fixed_draws():
            return compiled(source, request, span)

    total = None
    for done, on_devices in enumerate(in_threads(call, firsts, min(threads, len(firsts))), 1):
        # Gathered apart: under JAX 0.12, a collective inside the kernel hangs between CPU hosts.
        parts = multihost_utils.process_allgather(on_devices, True)
        parts = jax.tree.map(lambda values: np.asarray(values, float), parts)
        for device in range(jax.device_count()):
            total = rows(parts, device) if total is None else total.joined(rows(parts, device), np)
        on_progress(done / len(firsts))
    assert total is not None
    return total._replace(
        totals=jax.tree.map(lambda a: a * (size * kernel.blocks / epochs), total.totals)
    )


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


@functools.cache
def sharded(kernel: Kernel, mesh: Mesh) -> Callable[[Source, Request, Span], Sums]:
    """The compiled call. It returns each device's sums, stacked."""
    everywhere, by_device = PartitionSpec(), PartitionSpec(_AXIS)
    on_device = functools.partial(_on_device, kernel, mesh.size)
    return jax.jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=everywhere, out_specs=by_device, check_vma=False
        )
    )


def _on_device(kernel: Kernel, devices: int, source: Source, request: Request, span: Span) -> Sums:
    """Each block is drawn once, and every point then reads it while it is in the cache."""
    means = jax.vmap(
        lambda network: network.mean_epoch(kernel.structure, bool(kernel.fading.antennas))
    )(request.networks)
    groups = jax.tree.map(
        lambda values: values.reshape(-1, kernel.points, *values.shape[1:]),
        (means, request.trials, request.outage_rates),
    )

    def block(index: Count) -> Fades:
        position = jnp.arange(kernel.fading.block_epochs, dtype=jnp.int32)
        counted = (index < span.stop) & ((index < span.last) | (position < span.tail))
        down, up = kernel.fading.block(source, index)
        gains = total_gains(down)
        up = gains if up is None else up
        # An epoch past the end has no gain, so it is silent and adds nothing to any sum.
        fades = gains.T * up.T, jnp.moveaxis(down, 0, -1)
        both, down = select(counted, fades, jax.tree.map(jnp.zeros_like, fades))
        return Fades(both, down, up.T)

    def draw(first: Count) -> Fades:
        blocks = side_by_side(block, first + jnp.arange(kernel.blocks, dtype=jnp.int32))
        return jax.tree.map(lambda parts: jnp.concatenate(list(parts), axis=-1), blocks)

    @jax.jit  # So that it is traced once.
    def group_sums(group: tuple[Coefficients, Array, Array | None], fades: Fades) -> Sums:
        def point(mean: Coefficients, trial: Array, outage_rate: Array | None) -> Sums:
            measured = jnp.asarray(request.measured)
            return block_sums(mean, fades, kernel.scheme, trial, measured, outage_rate)

        return side_by_side(point, *group)

    def add_blocks(state: tuple[Count, Sums]) -> tuple[Count, Sums]:
        first, total = state
        fades = draw(first)

        def add_group(index: Count, state: tuple[Any, Sums]) -> tuple[Any, Sums]:
            # The group comes in the state: a CPU does not vectorise a kernel that looks it up.
            group, total = state
            part = rows(total, index).joined(group_sums(group, fades))
            total = jax.tree.map(lambda values, new: values.at[index].set(new), total, part)
            return rows(groups, index + 1), total

        count = (jnp.asarray(request.points, jnp.int32) + kernel.points - 1) // kernel.points
        _, total = jax.lax.fori_loop(jnp.int32(0), count, add_group, (rows(groups, 0), total))
        return first + devices * kernel.blocks, total

    start = jnp.asarray(span.first) + jax.lax.axis_index(_AXIS) * kernel.blocks
    shapes = jax.eval_shape(lambda: group_sums(rows(groups, 0), draw(start)))
    blank = jax.tree.map(lambda a: jnp.zeros((len(groups[1]), *a.shape), a.dtype), shapes)
    blank = blank._replace(jump_above=blank.jump_above + jnp.inf)
    # Devices may loop a different number of times, so no collective can go inside.
    _, total = jax.lax.while_loop(lambda state: state[0] < span.stop, add_blocks, (start, blank))
    return jax.tree.map(lambda values: values.reshape(1, -1, *values.shape[2:]), total)
