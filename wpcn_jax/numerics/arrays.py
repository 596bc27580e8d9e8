"""Shapes, padding, and choices between whole pytrees."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Values = Float[Array, "..."]

Tree = TypeVar("Tree")


def is_traced(*values: Any) -> bool:
    """Whether any of these values, or of their leaves, is known only when the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_at_hand(*values: Any) -> bool:
    """Whether this process can read all of these values now."""
    leaves = jax.tree.leaves(values)
    return not is_traced(leaves) and all(getattr(v, "is_fully_addressable", True) for v in leaves)


def constant(value: float, like: Values) -> Scalar:
    """A number in another array's dtype. `jnp.where` would make a bare float a float64."""
    return jnp.asarray(value, like.dtype)


def or_one(values: Values) -> Values:
    """The values with 1 in place of those that are not above 0, as a divisor or a unit."""
    return jnp.where(values > 0, values, 1)


def select(condition: Bool[Array, "..."], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf of a pytree. The condition lies along their last axes."""

    def where(first: Any, second: Any) -> Any:
        rank = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(condition)
        flags = condition[(None,) * rank] if jnp.ndim(condition) and rank > 0 else condition
        return jnp.where(flags, first, second)

    return jax.tree.map(where, if_true, if_false)


def rows(tree: Tree, index: ArrayLike | slice | None) -> Tree:
    """That part of every leaf's first axis. None adds a first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Trees of one structure as one in NumPy, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenated(trees: Sequence[Tree]) -> Tree:
    """Trees of one structure as one in NumPy, joined along the first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def end_to_end(tree: Tree) -> Tree:
    """The parts on every leaf's first axis, joined along its last."""
    return jax.tree.map(lambda parts: jax.lax.collapse(jnp.moveaxis(parts, 0, -2), -2), tree)


def nan_unless(valid: Flag, tree: Tree) -> Tree:
    return select(valid, tree, jax.tree.map(lambda leaf: constant(jnp.nan, leaf), tree))


def straight_through(values: Tree, moving: Tree) -> Tree:
    """The values of the first tree, with the derivatives of the second."""
    return jax.tree.map(lambda a, b: a + (b - stop_gradient(b)), values, moving)


def zeros_unless(wanted: Flag, compute: Callable[[], Tree]) -> Tree:
    """`compute()`, which does not run at all unless it is wanted."""
    compute = jax.jit(compute)  # So that it is traced once.
    return jax.lax.cond(wanted, compute, lambda: jax.tree.map(jnp.zeros_like, compute()))


def without_derivative(function: Callable[..., Tree], refusal: str) -> Callable[..., Tree]:
    """The same function, which refuses to be differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(refusal)

    (refusing := jax.custom_jvp(function)).defjvp(refuse)
    return refusing


def brief(value: Any) -> str:
    """A few numbers in full, and many by their shape."""
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if is_traced(value) or value.ndim > 1 or value.size > 8:
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:g}".format})


EVEN_PARTS, _SHORTEST = 8, 4096
_SHORT_BUCKETS = (64, 256, 1024, 4096)


def padded_length(length: int) -> int:
    """A length that XLA splits evenly. It would mask every load and store, at twice the time."""
    return length if length < _SHORTEST else length + -length % EVEN_PARTS


def bucket_length(length: int) -> int:
    """The shared length to pad to. It adds at most 3,071, or an eighth where that is more."""
    if length <= _SHORT_BUCKETS[-1]:
        return next(bucket for bucket in _SHORT_BUCKETS if length <= bucket)
    return _rounded_up(length, least_step=2048)


def bucket_width(width: int, length: int) -> int:
    """The shared width for a table of this length. One column stays, as its code is quicker."""
    return _rounded_up(width, 4 if length <= _SHORT_BUCKETS[-1] else 2) if width > 1 else 1


def _rounded_up(count: int, least_step: int) -> int:
    step = max((1 << (count - 1).bit_length()) // 16, least_step)
    return count + -count % step


def zero_padded(tree: Tree, extra: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, extra)]), tree)


def unpadded(tree: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[..., :length] if leaf.ndim else leaf, tree)
