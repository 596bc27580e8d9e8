"""Shapes, and choices between whole pytrees."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Values = Float[Array, "..."]

Tree = TypeVar("Tree")


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def constant(value: float, like: Values) -> Scalar:
    """A number in another array's dtype. `jnp.where` would make a bare float a float64."""
    return jnp.asarray(value, like.dtype)


def select(condition: Bool[Array, "..."], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf of a pytree. The condition lies along their last axes."""

    def where(first: Any, second: Any) -> Any:
        rank = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(condition)
        return jnp.where(
            condition[(None,) * rank] if jnp.ndim(condition) and rank > 0 else condition,
            first,
            second,
        )

    return jax.tree.map(where, if_true, if_false)


def rows(tree: Tree, index: ArrayLike | slice | None) -> Tree:
    """That part of every leaf's first axis. None adds a first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Trees of one structure as one in NumPy, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def end_to_end(tree: Tree) -> Tree:
    """The parts on every leaf's first axis, joined along its last."""
    return jax.tree.map(lambda parts: jax.lax.collapse(jnp.moveaxis(parts, 0, -2), -2), tree)


def nan_unless(valid: Flag, tree: Tree) -> Tree:
    return select(valid, tree, jax.tree.map(lambda leaf: constant(jnp.nan, leaf), tree))


def zeros_unless(wanted: Flag, compute: Callable[[], Tree]) -> Tree:
    """`compute()`, which does not run at all unless it is wanted."""
    compute = jax.jit(compute)  # So that it is traced once.
    return jax.lax.cond(wanted, compute, lambda: jax.tree.map(jnp.zeros_like, compute()))


def without_derivative(function: Callable[..., Tree], refusal: str) -> Callable[..., Tree]:
    """The same function, which refuses to be differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(refusal)

    refusing = jax.custom_jvp(function)
    refusing.defjvp(refuse)
    return refusing


def brief(value: Any) -> str:
    """A few numbers in full, and many by their shape."""
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if is_traced(value) or value.ndim > 1 or value.size > 8:
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:g}".format})
