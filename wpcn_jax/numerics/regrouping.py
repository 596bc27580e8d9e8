"""Many independent loops of very different lengths, without waiting for the longest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from wpcn_jax.numerics.arrays import Count, Tree, select
from wpcn_jax.numerics.devices import tuning

_LEFT_FOR_LATER = 4
"""A group ends when one loop in so many is left. Those of all groups are then grouped anew."""


def until_finished(
    advance: Callable[[Any, Tree], Tree],
    unfinished: Callable[[Tree], Bool[Array, " loops"]],
    data: Any,
    start: Tree,
    width: int,
) -> Tree:
    """Advance each loop until it ends, `width` at a time. Loops lie on every leaf's last axis.

    `unfinished` must become false in the end, so it holds the cap on steps.
    """
    loops = len(unfinished(start))

    def run(data: Any, state: Tree, spared: Count) -> Tree:
        def step(state: Tree) -> Tree:
            return select(unfinished(state), advance(data, state), state)

        return jax.lax.while_loop(
            lambda s: unfinished(s).sum(dtype=jnp.int32) > spared, step, state
        )

    if loops <= width:
        return run(data, start, jnp.int32(0))

    def regroup(state: Tree) -> Tree:
        going = unfinished(state)
        count = going.sum(dtype=jnp.int32)
        # The last group is filled with copies of a real loop, which only repeat its work.
        place = jnp.where(going, jnp.cumsum(going, dtype=jnp.int32) - 1, loops + width)
        order = jnp.full(loops + width, jnp.argmax(going), jnp.int32)
        order = order.at[place].set(jnp.arange(loops, dtype=jnp.int32), mode="drop")
        spared = jnp.where(count > width, jnp.int32(width // _LEFT_FOR_LATER), jnp.int32(0))

        def group(number: Count, state: Tree) -> Tree:
            index = jax.lax.dynamic_slice_in_dim(order, number * width, width)
            part = jax.tree.map(
                lambda leaf: leaf.at[..., index].get(mode="promise_in_bounds"), (data, state)
            )
            return jax.tree.map(
                lambda leaf, new: leaf.at[..., index].set(new, mode="promise_in_bounds"),
                state,
                run(part[0], part[1], spared),
            )

        return jax.lax.fori_loop(jnp.int32(0), (count + width - 1) // width, group, state)

    return jax.lax.while_loop(lambda state: unfinished(state).any(), regroup, start)


def group_width(cache_friendly: int) -> int:
    """How many loops to advance at once, from the number that fits a CPU's cache."""
    return cache_friendly * tuning().loops_factor
