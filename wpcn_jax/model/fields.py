"""What all kinds of problem share: they are immutable pytrees of checked arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from wpcn_jax.model import validation
from wpcn_jax.numerics.arrays import Flag, brief, is_traced

Numbers = ArrayLike | Sequence[Any]


class Fields:
    """The base of every problem: an immutable pytree of checked arrays.

    `RULES` lists the arrays, of which the first sets the sizes and the precision.
    """

    RULES: ClassVar[Mapping[str, validation.Rule]]
    FIELDS: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    @property
    def epochs(self) -> int:
        """The number of epochs."""
        return self._size("epochs")

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self._size("nodes")

    @property
    def dtype(self) -> np.dtype:
        """The real floating-point type that it is solved in."""
        return jnp.finfo(getattr(self, self.FIELDS[0]).dtype).dtype

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, validated like any new problem.

        Args:
            **changes: New values, under the names of the constructor's arguments.

        Returns:
            The new problem. This one is unchanged.
        """
        if unknown := set(changes) - set(self.FIELDS):
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        problem = object.__new__(type(self))
        fields = problem._set(vars(self) | changes)
        problem._warn_if_unlikely(fields, {*changes, *["nodes"] * (problem.nodes != self.nodes)})
        return problem

    def __repr__(self) -> str:
        shown = (f"{name}={brief(v)}" for name, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        key = jax.tree_util.GetAttrKey
        return [(key(name), getattr(self, name)) for name in self.FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        # No validation: a gradient, a batch or a set of `in_axes` is a problem too.
        problem = object.__new__(cls)
        vars(problem).update(zip(cls.FIELDS, leaves, strict=True))
        return problem

    def _build(self, *values: Any) -> None:
        fields = self._set(dict(zip(self.FIELDS, values, strict=True)))
        self._warn_if_unlikely(fields, {"nodes", *self.FIELDS})

    def _set(self, given: dict[str, Any]) -> dict[str, Any]:
        """Validate and store the arrays, and return them as they were given."""
        fields = {
            name: rule.as_array(name, given[name])
            for name, rule in self.RULES.items()
            if given[name] is not None or not rule.optional
        }
        validation.check_shapes(fields, self.RULES)
        dtype = _precision_of(fields[self.FIELDS[0]])
        for name, rule in self.RULES.items():
            vars(self)[name] = _checked(name, rule, fields[name], dtype) if name in fields else None
        return fields

    def _warn_if_unlikely(self, fields: dict[str, Any], new: set[str]) -> None:
        """Warn of what is valid but unlikely, among the fields and sizes that are new."""

    def _size(self, axis: str) -> int:
        """Counted from the end, since a batch has more axes in front."""
        axes = self.RULES[self.FIELDS[0]].axes
        return getattr(self, self.FIELDS[0]).shape[axes.index(axis) - len(axes)]


def arrays_of(problem: Fields) -> dict[str, Any]:
    return {name: value for name in problem.RULES if (value := getattr(problem, name)) is not None}


def holds_valid_arrays(problem: Fields) -> Flag:
    return validation.holds_valid_values(arrays_of(problem), problem.RULES)


def check_unbatched(problem: Fields) -> None:
    validation.check_shapes(arrays_of(problem), problem.RULES)


def _precision_of(first: Any) -> np.dtype:
    narrow = jnp.issubdtype(first.dtype, jnp.inexact) and jnp.finfo(first.dtype).bits <= 32
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def _checked(name: str, rule: validation.Rule, value: Any, dtype: np.dtype) -> Array:
    dtype = np.result_type(dtype, np.complex64) if rule.is_complex else dtype
    if is_traced(value):
        return value.astype(dtype)
    # Constants stay concrete inside `jit`, so that `solve` can choose its path from them.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        if value.dtype != dtype or getattr(value, "weak_type", True):
            value = value.astype(dtype)
        validation.check_values(name, rule, value)
        return value if isinstance(value, jax.Array) else jax.device_put(value)
