"""A base for frozen dataclasses whose fields are the parameters of a compiled program."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.numerics.arrays import Tree, Values

_STATIC_TYPES = (int, bool, str, "int", "bool", "str")

Static = tuple[tuple[str, Any], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """A frozen dataclass that is a pytree, as is every subclass.

    A field is static if it holds text, is annotated `int` or `bool`, or has the metadata
    `{"static": True}`. The others are leaves, so a new value needs no new compilation.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Static]:
        leaves, static = [], []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_declared = field.type in _STATIC_TYPES or field.metadata.get("static")
            if is_declared or isinstance(value, str):
                static.append((field.name, value))
            else:
                leaves.append((jax.tree_util.GetAttrKey(field.name), value))
        for name in vars(self).keys() - self.__dataclass_fields__.keys() - {"label", "models"}:
            # A copy has only the fields, so it would silently take the class's value.
            if not isinstance(
                getattr(type(self), name, property()), property | functools.cached_property
            ):
                raise ValueError(
                    f"{name} is set on this {type(self).__name__}, but JAX sees only its fields. "
                    "Make it an annotated field of a frozen dataclass."
                )
        return leaves, tuple(static)

    @classmethod
    def tree_unflatten(cls, static: Static, leaves: Iterable[Any]) -> Self:
        value = object.__new__(cls)  # No validation: a gradient or a batch is one of these too.
        vars(value).update(static)
        names = [field.name for field in dataclasses.fields(cls) if field.name not in vars(value)]
        vars(value).update(zip(names, leaves, strict=True))
        return value


def scalars_of(tree: Any) -> list[Any]:
    """The leaves that are single numbers."""
    return [leaf for leaf in jax.tree.leaves(tree) if np.ndim(leaf) == 0]


def with_scalars(tree: Tree, scalars: Iterable[Any]) -> Tree:
    """The tree with these values in place of `scalars_of(tree)`."""
    values = iter(scalars)
    return jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else next(values), tree)


@dataclasses.dataclass(frozen=True, eq=False)
class Packing:
    """How a pytree of one dtype lies in a single vector.

    A call to `jit` costs about a microsecond for each array, and tens to compare two structures.
    Equal packings are one object, so as a static argument they cost nothing.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return _packing(structure, tuple(leaf.shape for leaf in leaves))

    def unpacked(self, vector: Values) -> Any:
        """The tree that `packed` made into this vector, or into the end of it."""
        sizes = [math.prod(shape) for shape in self.shapes]
        parts = jax.lax.split(vector[len(vector) - sum(sizes) :], sizes)
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))


_packing = functools.lru_cache(256)(Packing)


def packed(tree: Any) -> Values:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
