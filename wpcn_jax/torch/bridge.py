"""A JAX solver as a PyTorch function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import torch

from wpcn_jax.model.curves import Harvester

_DIFFERENTIABLE = -3
"""All outputs before this one."""
_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Function(NamedTuple):
    """`run(problem, *further tensors, *settings)`, whose fields fill the named tuple `result`."""

    run: Callable[..., Any]
    problem: Any
    result: Any
    settings: tuple[Any, ...] = ()


class _Call(NamedTuple):
    """All that is fixed at compile time. `fields` is their tree, and `axes` mark the batch."""

    function: Function
    fields: Any
    axes: tuple[int | None, ...]


def call(function: Function, gains: torch.Tensor, fields: dict[str, Any], *further: Any) -> Any:
    """A field with one more axis in front is a batch. The further tensors never are."""
    if not isinstance(gains, torch.Tensor) or gains.dtype not in _TYPES:
        raise TypeError("gains must be a float32 or float64 tensor. Convert it with .float().")
    _check_device(gains.device.type)
    first, *others = function.problem.FIELDS
    if unknown := set(fields) - set(others):
        raise TypeError(f"Problem has no field {min(unknown)!r}. It has {', '.join(others)}.")
    given = {
        name: jax.tree.map(functools.partial(_like, gains, name), value, is_leaf=_is_one_array)
        for name, value in ({first: gains} | fields).items()
        if value is not None
    }
    named, structure = jax.tree.flatten_with_path(given)
    sizes, axes = {}, []
    for path, tensor in named:
        rule = function.problem.RULES.get(name := path[0].key)
        axes.append(0 if tensor.ndim > (len(rule.axes) if rule else given[name].AXES) else None)
        if axes[-1] == 0:
            sizes[jax.tree_util.keystr(path, simple=True, separator=".")] = len(tensor)
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The batch sizes differ: {sizes}. Make them equal.")
    if not sizes:
        arrays = jax.tree.map(_to_jax, given)
        if "harvester" in arrays:  # Built again, so that its values are checked.
            arrays["harvester"] = dataclasses.replace(arrays["harvester"])
        function.problem(**arrays)
    tensors = [*jax.tree.leaves(given), *(tensor.to(gains.device) for tensor in further)]
    return function.result(
        *_Solve.apply(_Call(function, structure, (*axes, *[None] * len(further))), *tensors)
    )


def _is_one_array(value: Any) -> bool:
    return not isinstance(value, Harvester)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, call: _Call, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        arrays = tuple(map(_to_jax, tensors))
        if any(context.needs_input_grad):
            smooth, pull_back, rest = _forward_for_gradient(call, *arrays)
            # As saved tensors, the residuals are freed by backward() unless the graph is retained.
            residuals, context.structure = jax.tree.flatten(pull_back)
            context.save_for_backward(*map(torch.from_dlpack, residuals))
        else:
            smooth, rest = _forward(call, *arrays)
        # Copies, because JAX may keep these buffers for the gradient, and torch may write to them.
        outputs = tuple(torch.from_dlpack(array).clone() for array in (*smooth, *rest))
        context.mark_non_differentiable(*outputs[_DIFFERENTIABLE:])
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        pull_back = jax.tree.unflatten(context.structure, map(_to_jax, context.saved_tensors))
        arrays = _backward(pull_back, tuple(map(_to_jax, gradients[:_DIFFERENTIABLE])))
        return None, *(torch.from_dlpack(array).clone() for array in arrays)


@functools.partial(jax.jit, static_argnums=0)
def _forward(call: _Call, *arrays: jax.Array) -> tuple[tuple[jax.Array, ...], ...]:
    def single(*values: jax.Array) -> tuple[tuple[jax.Array, ...], ...]:
        run, problem, result, settings = call.function
        count = call.fields.num_leaves
        solution = run(
            problem(**jax.tree.unflatten(call.fields, values[:count])), *values[count:], *settings
        )
        outputs = tuple(getattr(solution, name) for name in result._fields)
        return outputs[:_DIFFERENTIABLE], outputs[_DIFFERENTIABLE:]

    return (jax.vmap(single, call.axes) if 0 in call.axes else single)(*arrays)


@functools.partial(jax.jit, static_argnums=0)
def _forward_for_gradient(call: _Call, *arrays: jax.Array) -> tuple[Any, Any, Any]:
    return jax.vjp(functools.partial(_forward, call), *arrays, has_aux=True)


@jax.jit
def _backward(pull_back: Any, cotangents: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    # PyTorch's gradient by a complex value is the conjugate of JAX's.
    return tuple(map(jnp.conj, pull_back(tuple(map(jnp.conj, cotangents)))))


def _check_device(kind: str) -> None:
    if kind not in ("cpu", "cuda"):
        raise ValueError(f"gains is on {kind}, which JAX cannot read. Move it with .cpu().")
    try:
        if kind == "cuda":
            jax.devices("gpu")
    except RuntimeError:
        raise ValueError(
            "gains is on CUDA, but JAX sees no GPU. Move it with .cpu(), or in a checkout "
            "of wpcn-jax run: pip install '.[cuda]'"
        ) from None


def _like(gains: torch.Tensor, name: str, value: Any) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        if value.is_complex() and name != "channels":
            raise ValueError(f"{name} is complex. Give real values: a power gain is abs(h) ** 2.")
        if value.real.dtype == torch.float64 and jnp.result_type(float) != jnp.float64:
            raise TypeError(
                f"{name} is float64, which JAX would silently round to float32. Call "
                "jax.config.update('jax_enable_x64', True) first, or convert it with .float()."
            )
    dtype = gains.dtype if name == "channels" else gains.real.dtype
    return torch.as_tensor(value, dtype=dtype, device=gains.device)


def _to_jax(tensor: torch.Tensor) -> jax.Array:
    # JAX needs dense strides, and must own what it keeps while torch updates in place.
    return jnp.from_dlpack(
        tensor.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
    )
