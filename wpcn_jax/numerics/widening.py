"""Work in float64 for arrays in float32, derivatives included, whatever JAX's x64 setting is.

A float64 array cannot live in a program that JAX transforms with x64 off. So the work is one
primitive with float32 ends, and each of its rules transforms the Python function inside.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from wpcn_jax.numerics.arrays import Tree

Flat = Callable[..., Sequence[Array]]

_WIDER: dict[Any, Any] = {np.dtype("f4"): np.dtype("f8"), np.dtype("c8"): np.dtype("c16")}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}


def with_float64_derivatives(
    function: Callable[..., Tree], *arguments: Any, exact: Callable[..., Tree] | None = None
) -> Tree:
    """`function(*arguments)`, with the derivatives that it or an `exact` one has in float64."""
    leaves, structure = jax.tree.flatten(arguments)
    is_narrow = leaves[0].dtype in _WIDER
    if not (is_narrow or exact):
        return function(*arguments)

    @jax.jit
    def real_outputs(*arrays: Array) -> list[Array]:
        found = (exact or function)(*jax.tree.unflatten(structure, arrays))
        return [*filter(_is_inexact, jax.tree.leaves(found))]

    call = jax.custom_jvp(lambda *arrays: function(*jax.tree.unflatten(structure, arrays)))

    @call.defjvp
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Tree, Tree]:
        wide = partial(_in_float64.bind, function=real_outputs)
        changes = iter(jax.jvp(wide if is_narrow else real_outputs, primals, tangents)[1])
        found, zero = call(*primals), jax.custom_derivatives.zero_from_primal
        return found, jax.tree.map(lambda v: next(changes) if _is_inexact(v) else zero(v), found)

    return call(*leaves)


def in_float64(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)` and its derivatives in float64, rounded to the arguments' dtype."""
    leaves, structure = jax.tree.flatten(arguments)
    if leaves[0].dtype not in _WIDER:
        return function(*arguments)
    kinds = []  # The result's dtypes, once it has been traced.

    @jax.jit
    def as_floats(*arrays: Array) -> list[Array]:
        found = function(*jax.tree.unflatten(structure, arrays))
        kinds.append(jax.tree.map(lambda leaf: _NARROWER.get(leaf.dtype, leaf.dtype), found))
        return [v if _is_inexact(v) else v.astype(np.float64) for v in jax.tree.leaves(found)]

    narrow = iter(_in_float64.bind(*leaves, function=as_floats))
    return jax.tree.map(lambda kind: next(narrow).astype(kind), kinds[0])


def _is_inexact(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _run(*arrays: Array, function: Flat) -> list[Array]:
    found = function(*(array.astype(_WIDER[array.dtype]) for array in arrays))
    return [array.astype(_NARROWER[array.dtype]) for array in found]


def _shapes(*arrays: Any, function: Flat) -> Any:
    return jax.make_jaxpr(partial(_run, function=function))(*arrays).out_avals


def _with_x64(rule: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, function: Flat) -> Any:
        with jax.enable_x64(True):
            return rule(*arguments, function=function)

    return call


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], function: Flat) -> tuple[Any, Any]:
    count = len(primals)
    forward = jax.jit(lambda *arrays: jax.jvp(function, arrays[:count], arrays[count:])[1])
    changes = _in_float64.bind(*primals, *map(ad.instantiate_zeros, tangents), function=forward)
    return _in_float64.bind(*primals, function=function), changes


def _transposed(cotangents: Sequence[Any], *arrays: Any, function: Flat) -> list[Array | None]:
    is_linear, count = [*map(ad.is_undefined_primal, arrays)], len(arrays)
    given = [ad.zeros_like_aval(v.aval) if is_linear[i] else v for i, v in enumerate(arrays)]

    @jax.jit
    def backward(*values: Array) -> list[Array]:
        def of_linear(*parts: Array) -> Sequence[Array]:
            rest = iter(parts)
            return function(*(next(rest) if is_linear[i] else values[i] for i in range(count)))

        _, pull_back = jax.vjp(of_linear, *(values[i] for i in range(count) if is_linear[i]))
        return [*pull_back([*values[count:]])]

    pulls = map(ad.instantiate_zeros, cotangents)
    found = iter(_in_float64.bind(*given, *pulls, function=backward))
    return [next(found) if linear else None for linear in is_linear]


def _batched(_: Any, arrays: Sequence[Array], axes: Sequence[Any], function: Flat) -> Any:
    axis = None if all(axis is None for axis in axes) else 0
    mapped = function if axis is None else jax.vmap(function, tuple(axes))
    return (found := _in_float64.bind(*arrays, function=mapped)), [axis] * len(found)


_in_float64 = Primitive("in_float64")
_in_float64.multiple_results = True
_in_float64.def_impl(_with_x64(_run))
_in_float64.def_abstract_eval(_with_x64(_shapes))
mlir.register_lowering(_in_float64, _with_x64(mlir.lower_fun(_run)))
ad.primitive_jvps[_in_float64] = _jvp
ad.primitive_transposes[_in_float64] = _transposed
batching.fancy_primitive_batchers[_in_float64] = _batched
