"""One pass over a point's epochs: block after block, spread over every device."""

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

from wpcn_jax.model.structure import Structure
from wpcn_jax.numerics.arrays import Count
from wpcn_jax.studies.draws import Fading, Network, Source, fixed_draws
from wpcn_jax.studies.sums import Sums, block_sums

_AXIS = "devices"
_GAINS_PER_CALL = 2**22
"""On each device. A call cannot be interrupted, and adds its blocks in the working precision."""


class Kernel(NamedTuple):
    """What fixes the compiled code. `together` blocks are computed side by side on a device."""

    fading: Fading
    structure: Structure
    joint: bool
    together: int = 1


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
    networks: Network,
    trials: Float[np.ndarray, " points"],
    on_progress: Callable[[float], None],
) -> Sums:
    """Each point's sums over its first `epochs` epochs, as means in float64."""
    size = kernel.fading.block_epochs
    last, tail = divmod(epochs - 1, size)
    rounds = max(_GAINS_PER_CALL // (size * kernel.fading.nodes * len(trials)), 1)
    stride = min(rounds, 64) * kernel.together * jax.device_count()
    compiled = sharded(kernel, mesh_of(jax.devices()))
    total = None
    for first in range(0, last + 1, stride):
        stop = min(first + stride, last + 1)
        span = Span(*map(np.int32, (first, stop, last, tail + 1)))
        with fixed_draws():
            on_devices = compiled(source, networks, trials, span)
        # Gathered apart: under JAX 0.12, a collective inside the kernel hangs between CPU hosts.
        parts = multihost_utils.process_allgather(on_devices, True)
        part = _reduced(jax.tree.map(lambda a: np.asarray(a, float), parts))
        total = part if total is None else total.joined(part, np)
        on_progress(stop / (last + 1))
    assert total is not None
    return total._replace(totals=jax.tree.map(lambda a: a * (size / epochs), total.totals))


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


@functools.cache
def sharded(kernel: Kernel, mesh: Mesh) -> Callable[[Source, Network, np.ndarray, Span], Sums]:
    """The compiled call. It returns each device's sums, stacked."""

    def on_device(source: Source, networks: Network, trials: Array, span: Span) -> Sums:
        def block(index: Count) -> Sums:
            links = kernel.fading.block(source, index)
            position = jnp.arange(kernel.fading.block_epochs, dtype=jnp.int32)
            counted = (index < span.stop) & ((index < span.last) | (position < span.tail))

            def point(network: Network, trial: Array) -> Sums:
                return block_sums(
                    network.problem(links), counted, kernel.structure, kernel.joint, trial
                )

            return jax.vmap(point)(networks, trials)

        def add(state: tuple[Count, Sums]) -> tuple[Count, Sums]:
            index, total = state
            if kernel.together == 1:
                part = block(index)
            else:
                parts = jax.vmap(block)(index + jnp.arange(kernel.together, dtype=jnp.int32))
                part = _reduced(parts)
            return index + mesh.size * kernel.together, total.joined(part)

        start = jnp.asarray(span.first) + jax.lax.axis_index(_AXIS) * kernel.together
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(block, start))
        blank = blank._replace(jump_above=blank.jump_above + jnp.inf)
        blank = jax.lax.pcast(blank, _AXIS, to="varying")
        # Devices may loop a different number of times, so no collective can go inside.
        _, total = jax.lax.while_loop(lambda state: state[0] < span.stop, add, (start, blank))
        return jax.tree.map(lambda values: values[None], total)

    everywhere, by_device = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=everywhere, out_specs=by_device))


def _reduced(parts: Sums) -> Sums:
    """Join sums that are stacked along a first axis."""
    totals = jax.tree.map(lambda values: values.sum(axis=0), parts.totals)
    return Sums(totals, parts.jump_below.max(axis=0), parts.jump_above.min(axis=0))
