"""Rules for `vmap`, where JAX's own would waste work or fail."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from wpcn_jax.numerics.arrays import Flag, Tree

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
    compiled = jax.jit(function)  # So that the rule does not trace it again.
    with_rule = jax.custom_batching.custom_vmap(compiled)

    @with_rule.def_vmap
    def rule(_: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        mapped = jax.vmap(compiled, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))
        flags, leaves = jax.tree.leaves(batched), jax.tree.leaves(arguments)
        sharding = jax.typeof(leaves[flags.index(True)]).sharding
        if (axes := sharding.spec[0]) is None:
            results = shard_by_shard(mapped)(*arguments)  # An outer batch may be the sharded one.
        else:
            specs = jax.tree.map(lambda flag: jax.P(axes) if flag else jax.P(), tuple(batched))
            sharded = jax.shard_map(mapped, in_specs=specs, out_specs=jax.P(axes), check_vma=False)
            results = sharded(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return cast(Function, with_rule)


def few_at_a_time(function: Function, most: int) -> Function:
    """Under `vmap`, let a CPU take the instances in groups of at most this many.

    A group fits the cache, and its loops do not wait for the slowest instance of the whole batch.
    It has no reverse derivative.
    """
    compiled = jax.jit(function)  # So that the rule does not trace it again.
    with_rule = jax.custom_batching.custom_vmap(compiled)

    @with_rule.def_vmap
    def rule(count: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def spread(is_batched: bool, leaf: jax.Array) -> jax.Array:
            return leaf if is_batched else jax.lax.broadcast(leaf, (count,))

        # A last, smaller group would be compiled as well.
        size = max(size for size in range(1, max(most, 1) + 1) if count % size == 0)
        results = jax.lax.platform_dependent(
            jax.tree.map(spread, tuple(batched), arguments),
            cpu=lambda given: jax.lax.map(
                lambda one: compiled(*one), given, batch_size=size if size > 1 else None
            ),
            default=lambda given: jax.vmap(compiled)(*given),
        )
        return results, jax.tree.map(lambda _: True, results)

    return cast(Function, with_rule)
