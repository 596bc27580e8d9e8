"""Many instances at once, where JAX's own `vmap` would waste work or fail."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from wpcn_jax.numerics.arrays import Count, Flag, Tree, select
from wpcn_jax.numerics.devices import tuning

Function = TypeVar("Function", bound=Callable[..., Any])


@jax.custom_batching.custom_vmap
def in_every_instance(flag: Flag) -> Flag:
    """One flag for a whole batch: on a batched flag, `cond` would run both of its sides."""
    return flag


@in_every_instance.def_vmap
def _in_every_instance_of_batch(_: int, __: list[bool], flags: jax.Array) -> tuple[Flag, bool]:
    return in_every_instance(flags.all()), False


def side_by_side(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`vmap`, but a batch of one runs plainly: a batched loop copies its state on every turn."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    results = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: leaf[None], results)


def shard_by_shard(function: Function) -> Function:
    """Under `vmap` over an explicitly sharded axis, let each device run its own instances.

    JAX cannot type a loop's state along such an axis. This also spares the devices a vote on
    every turn of the loop. It has no reverse derivative: stop that, or use a `custom_jvp`.
    """

    def rule(compiled: Any, _: int, batched: tuple[Any, ...], arguments: Any) -> Any:
        mapped = jax.vmap(compiled, jax.tree.map(lambda flag: 0 if flag else None, batched))
        first = jax.tree.leaves(arguments)[jax.tree.leaves(batched).index(True)]
        if (axes := jax.typeof(first).sharding.spec[0]) is None:
            return shard_by_shard(mapped)(*arguments)  # An outer batch may be the sharded one.
        specs = jax.tree.map(lambda flag: jax.P(axes) if flag else jax.P(), batched)
        sharded = jax.shard_map(mapped, in_specs=specs, out_specs=jax.P(axes), check_vma=False)
        return sharded(*arguments)

    return _batched_by(rule, function)


def few_at_a_time(function: Function, most: int) -> Function:
    """Under `vmap`, let a CPU take the instances in groups of at most this many.

    A group fits the cache, and its loops do not wait for the slowest instance of the whole batch.
    It has no reverse derivative.
    """

    def rule(compiled: Any, count: int, batched: tuple[Any, ...], arguments: Any) -> Any:
        def spread(is_batched: bool, leaf: jax.Array) -> jax.Array:
            return leaf if is_batched else jax.lax.broadcast(leaf, (count,))

        # A last, smaller group would be compiled as well.
        size = max(size for size in range(1, max(most, 1) + 1) if count % size == 0)
        width = size if size > 1 else None
        in_groups = partial(jax.lax.map, lambda one: compiled(*one), batch_size=width)
        given = jax.tree.map(spread, batched, arguments)
        at_once = jax.vmap(lambda one: compiled(*one))
        return jax.lax.platform_dependent(given, cpu=in_groups, default=at_once)

    return _batched_by(rule, function)


def _batched_by(rule: Callable[..., Any], function: Function) -> Function:
    """The function with a rule of its own for `vmap`, all of whose results are batches."""
    compiled = jax.jit(function)  # So that the rule does not trace it again.

    @(with_rule := jax.custom_batching.custom_vmap(compiled)).def_vmap
    def _(count: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        results = rule(compiled, count, tuple(batched), arguments)
        return results, jax.tree.map(lambda _: True, results)

    return cast(Function, with_rule)


_LEFT_FOR_LATER = 4
"""A group ends when one loop in so many is left. Those of all groups are then grouped anew."""


Unfinished = Callable[[Tree], Bool[Array, " loops"]]

Turn = Callable[[Any, Tree], Tree]


def until_finished(
    advance: Turn[Tree], unfinished: Unfinished[Tree], data: Any, start: Tree, width: int
) -> Tree:
    """Advance each loop until it ends, `width` at a time. Loops lie on every leaf's last axis.

    `unfinished` must become false in the end, so it holds the cap on steps.
    """
    loops = len(unfinished(start))

    def run(data: Any, state: Tree, spared: Count) -> Tree:
        def step(state: Tree) -> Tree:
            return select(unfinished(state), advance(data, state), state)

        return jax.lax.while_loop(lambda s: unfinished(s).sum(dtype="int32") > spared, step, state)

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
            mode = "promise_in_bounds"
            own, part = jax.tree.map(lambda leaf: leaf.at[..., index].get(mode=mode), (data, state))
            moved = run(own, part, spared)
            return jax.tree.map(lambda v, new: v.at[..., index].set(new, mode=mode), state, moved)

        return jax.lax.fori_loop(jnp.int32(0), (count + width - 1) // width, group, state)

    return jax.lax.while_loop(lambda state: unfinished(state).any(), regroup, start)


def group_width(cache_friendly: int) -> int:
    """How many loops to advance at once, from the number that fits a CPU's cache."""
    return cache_friendly * tuning().loops_factor
