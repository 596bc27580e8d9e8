"""Steering how XLA cuts a program into kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from wpcn_jax.numerics.arrays import Flag, Tree, Values, rows

LARGEST_COUNT, _MOST_FUSED_PARTS = 2**24, 8


def computed_once(values: Values) -> Values:
    """The same values, rounded once for all their readers.

    XLA repeats cheap arithmetic in each kernel that reads it, and may round it differently in
    each. A barrier stops that on a GPU. On a CPU only a costly step does, such as a division.
    """
    return jax.lax.optimization_barrier(_divided_by_one(values))


def stored(values: Values) -> Values:
    """The same values, which a CPU should store for their readers. A GPU is better off without."""
    return jax.lax.platform_dependent(values, cpu=_divided_by_one, default=lambda values: values)


def _divided_by_one(values: Values) -> Values:
    return values / jnp.where(jnp.isnan(values), 2, jnp.ones_like(values))


def by_rows(tree: Tree) -> Tree:
    """The same tables, laid out row by row.

    A GPU makes a transpose free by giving its result the other layout, and then keeps each table
    both ways round. Put this just inside the transposes at both ends of a computation.
    """

    def flat_for_a_moment(leaf: Values) -> Values:
        return jax.lax.optimization_barrier(leaf.ravel()).reshape(leaf.shape)

    def table_by_rows(leaf: Values) -> Values:
        # A CPU keeps its layouts anyway, and would pay for the hint with a copy.
        return jax.lax.platform_dependent(leaf, cpu=lambda leaf: leaf, default=flat_for_a_moment)

    return jax.tree.map(lambda leaf: table_by_rows(leaf) if leaf.ndim == 2 else leaf, tree)


def stack(parts: Sequence[Values]) -> Values:
    """`jnp.stack`, a few at a time. Given more, a CPU makes a kernel for each part."""
    starts = range(0, len(parts), _MOST_FUSED_PARTS)
    return jnp.concatenate([stored(jnp.stack(parts[at : at + _MOST_FUSED_PARTS])) for at in starts])


Advance = Callable[[Tree], Tree]


def while_loop(unfinished: Callable[[Tree], Flag], advance: Advance[Tree], start: Tree) -> Tree:
    """`lax.while_loop` with the state's scalars in one array, since each would be a kernel.

    They take the type of the first float, so a count is exact up to `LARGEST_COUNT`.
    """
    leaves, structure = jax.tree.flatten(start)
    dtype = next(leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))

    def pack(state: Tree) -> tuple[Values, list[Values]]:
        values = jax.tree.leaves(state)
        scalars = [value.astype(dtype) for value in values if value.ndim == 0]
        return stack(scalars), [value for value in values if value.ndim]

    def unpack(packed: tuple[Values, list[Values]]) -> Tree:
        scalars, arrays = iter(packed[0]), iter(packed[1])
        values = [next(arrays) if v.ndim else next(scalars).astype(v.dtype) for v in leaves]
        return jax.tree.unflatten(structure, values)

    goes_on, turn = (lambda p: unfinished(unpack(p))), (lambda p: pack(advance(unpack(p))))
    return unpack(jax.lax.while_loop(goes_on, turn, pack(start)))


def scan_ahead(
    step: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, given: Any, first: int = 0
) -> tuple[Tree, Any]:
    """`lax.scan` over the rows from `first` on, each of which is copied out one turn early.

    A CPU does not vectorise a kernel that finds its row by the loop's counter.
    """
    length = len(jax.tree.leaves(given)[0])

    def turn(state: tuple[Tree, Any], index: Values) -> tuple[tuple[Tree, Any], Any]:
        carried, result = step(*state)
        return (carried, rows(given, index)), result

    ahead = jnp.minimum(jnp.arange(first, length, dtype=jnp.int32) + 1, length - 1)
    (last, _), results = jax.lax.scan(turn, (start, rows(given, min(first, length - 1))), ahead)
    return last, results
