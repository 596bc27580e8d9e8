"""The one base of the values that JAX takes apart: problems, harvesters, schemes and fadings."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from wpcn_jax.numerics.arrays import Tree, Values, brief
from wpcn_jax.user_code import UserFunction

_STATIC_TYPES = (int, bool, str, "int", "bool", "str")

Static = tuple[tuple[str, Any], ...]

Value = TypeVar("Value", bound="Pytree")


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of a `Pytree` that is no leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(static,))
class Pytree:
    """A frozen dataclass that is a pytree, as is every subclass. Only a user's needs a decorator.

    A field is static if it holds text, is annotated `int` or `bool`, or has the metadata
    `{"static": True}`. The others are leaves, so a new value needs no new compilation.
    """

    _READ_OUTSIDE_JAX: ClassVar[tuple[str, ...]] = ()
    """The class attributes that an instance may override."""

    def __init_subclass__(cls, by_keyword: bool = False) -> None:
        if by_keyword or _is_ours(cls):
            dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=by_keyword)(cls)
        jax.tree_util.register_pytree_with_keys_class(cls)

    def __repr__(self) -> str:
        # The declared fields are settings, whose tables would swamp the rest.
        forms = {f.name: brief if f.metadata else repr for f in dataclass_fields(type(self))}
        shown = (f"{n}={f(v)}" for n, f in forms.items() if (v := getattr(self, n)) is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Static]:
        leaves, static, fields = [], [], _is_static_by_name(type(self))
        for name, is_static in fields.items():
            if isinstance(value := getattr(self, name), str) or is_static:
                static.append((name, value))
            else:
                leaves.append((jax.tree_util.GetAttrKey(name), value))
        for name in vars(self).keys() - fields.keys() if len(vars(self)) > len(fields) else ():
            # A copy has only the fields, so it would silently take the class's value.
            inherited = getattr(type(self), name, property())
            is_lost = not isinstance(inherited, property | functools.cached_property)
            if is_lost and name not in self._READ_OUTSIDE_JAX:
                fault = f"{name} is set on this {type(self).__name__}, but JAX sees only its fields"
                raise ValueError(f"{fault}. Make it an annotated field of a frozen dataclass.")
        return leaves, tuple(static)

    @classmethod
    def tree_unflatten(cls, static: Static, leaves: Iterable[Any]) -> Self:
        value = object.__new__(cls)  # No validation: a gradient or a batch is one of these too.
        vars(value).update(static)
        names = [name for name in _is_static_by_name(cls) if name not in vars(value)]
        vars(value).update(zip(names, leaves, strict=True))
        return value

    @staticmethod
    def _is_static(field: dataclasses.Field) -> bool:
        return field.type in _STATIC_TYPES or field.metadata.get("static", False)


def dataclass_fields(kind: type) -> list[dataclasses.Field]:
    """A class's fields in the order of its arguments."""
    return sorted(dataclasses.fields(kind), key=lambda field: field.kw_only is True)


def by_class(function: Callable[[Any], Tree]) -> Callable[[type], Tree]:
    """`functools.cache`, whose own types refuse a class."""
    return functools.cache(function)


@by_class
def _is_static_by_name(kind: type[Pytree]) -> dict[str, bool]:
    return {field.name: kind._is_static(field) for field in dataclass_fields(kind)}


def with_arrays(value: Value, arrays: Mapping[str, Any]) -> Value:
    """A copy with these fields, unchecked, since they were made from the value's own."""
    changed, names = object.__new__(type(value)), _is_static_by_name(type(value))
    vars(changed).update({name: arrays.get(name, getattr(value, name)) for name in names})
    return changed


def is_user_code(node: Any) -> bool:
    """Whether a pytree's node is a function or a value that was written outside this package."""
    return type(node) is UserFunction or (isinstance(node, Pytree) and not _is_ours(type(node)))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("wpcn_jax.")


def holds_user_code(tree: Any) -> bool:
    return any(map(is_user_code, jax.tree.leaves(tree, is_leaf=is_user_code)))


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
