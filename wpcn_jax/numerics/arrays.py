"""Shapes, and choices between whole pytrees."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Values = Float[Array, "..."]

Tree = TypeVar("Tree")


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def constant(value: float, like: Values) -> Scalar:
    """`jnp.where` would put a bare Python float into a float32 program as a float64."""
    return jnp.asarray(value, like.dtype)


def select(condition: Bool[Array, "..."], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf of a pytree."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def nan_unless(valid: Flag, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, constant(jnp.nan, leaf)), tree)
