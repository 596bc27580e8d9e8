"""Shapes, and the array operations that need care in precision or speed."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
PerEpoch = Float[Array, " epochs"]
PerNode = Float[Array, " nodes"]
Table = Float[Array, "epochs nodes"]
# Inside the library the nodes come first: with the long axis last, a CPU vectorises every step.
PerLink = Float[Array, "nodes epochs"]
Values = Float[Array, "..."]

Tree = TypeVar("Tree")

_MOST_UNROLLED_NODES = 16


def epsilon(like: Values) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiniest(like: Values) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def resolution(like: Values) -> float:
    """The relative difference below which a long sum's rounding hides the truth."""
    return epsilon(like) ** 0.8


def constant(value: float, like: Values) -> Scalar:
    """`jnp.where` would put a bare Python float into a float32 program as a float64."""
    return jnp.asarray(value, like.dtype)


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf of a pytree."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def computed_once(values: Values) -> Values:
    """The same values, rounded once for all their readers.

    XLA repeats cheap arithmetic in each kernel that reads it, and may round it differently in
    each. A barrier stops that on a GPU. On a CPU only a costly step does, such as a division.
    """
    opaque_one = jnp.where(jnp.isnan(values), 2, jnp.ones_like(values))
    return jax.lax.optimization_barrier(values / opaque_one)


def _fold_nodes(combine: Callable[[Array, Array], Array], values: Values) -> Values:
    """Reduce the node axis by elementwise steps, which XLA fuses and its reductions do not."""
    while (half := len(values) // 2) > _MOST_UNROLLED_NODES // 2:
        paired = combine(values[:half], values[half : 2 * half])
        values = jnp.concatenate([paired, values[2 * half :]])
    return functools.reduce(combine, (values[node] for node in range(len(values))))


def sum_nodes(values: PerLink) -> PerEpoch:
    return _fold_nodes(jnp.add, values)


@jax.custom_jvp
def sum_columns(values: Table) -> PerEpoch:
    """`sum_nodes` in the user's layout. XLA would store a table before it transposed it."""
    if values.shape[1] > _MOST_UNROLLED_NODES:
        return values.sum(axis=1)
    return functools.reduce(jnp.add, (values[:, node] for node in range(values.shape[1])))


# Reverse mode turns this sum into a broadcast, and the slices above into a pad for each node.
sum_columns.defjvps(lambda tangent, *_: tangent.sum(axis=1))


def max_nodes(values: PerLink) -> PerEpoch:
    return _fold_nodes(jnp.maximum, values)


@jax.custom_jvp
def quotient(numerator: Values, denominator: Values) -> Values:
    """Division whose derivative never squares the denominator: (4e-21)^2 is 0 in float32."""
    return numerator / denominator


@quotient.defjvp
def _quotient_jvp(
    primals: tuple[Values, Values], tangents: tuple[Values, Values]
) -> tuple[Values, Values]:
    ratio = quotient(*primals)
    return ratio, quotient(tangents[0] - ratio * tangents[1], primals[1])


def quotient_or_zero(numerator: Values, denominator: Values) -> Values:
    """`quotient`, with 0 for the value and the derivative where the denominator is 0."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, quotient(numerator, jnp.where(vanishes, 1, denominator)))
