"""A JAX function as a PyTorch operation. Its derivatives are further such operations."""

from __future__ import annotations  # The site imports this with a mock of PyTorch.

import abc
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import torch
from torch import Tensor

Arrays = tuple[jax.Array, ...]
Tensors = tuple[Tensor, ...]

Axes = tuple[int | None, ...]


class Operation(abc.ABC):
    """A hashable function from arrays to its differentiable outputs and its others."""

    @abc.abstractmethod
    def __call__(self, *arrays: jax.Array) -> tuple[Arrays, Arrays]: ...


def apply(operation: Operation, tensors: Sequence[Tensor]) -> Tensors:
    """Run an operation on tensors. Its derivatives will use JAX's x64 setting as it is now."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    # The copies are saved, so that the caller may update a tensor in place before backward().
    copies = [tensor.clone() for tensor in tensors]
    wants_gradient = any(copy.requires_grad for copy in copies) and are_plain(copies)
    return _Function.apply(operation, x64, wants_gradient, *copies)[:-1]


def are_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether neither `torch.func` nor forward-mode differentiation is tracing them."""
    bare, dual = torch.func.debug_unwrap, torch.autograd.forward_ad.unpack_dual
    return all(bare(tensor) is tensor and dual(tensor).tangent is None for tensor in tensors)


def to_jax(tensor: Tensor) -> jax.Array:
    """A dense copy, which JAX may keep."""
    try:
        values = tensor.detach()
    except RuntimeError as error:  # The batches of torch.autograd hide their memory.
        fault = "wpcn_jax.torch does not work with vectorize=True or is_grads_batched=True"
        remedy = "Drop it, or use torch.func.jacrev or torch.func.hessian."
        raise NotImplementedError(f"{fault}. {remedy}") from error
    return jnp.from_dlpack(values.resolve_conj().clone(memory_format=torch.contiguous_format))


@dataclasses.dataclass(frozen=True)
class _Gradient(Operation):
    """An operation's backward pass: from its inputs and outputs' gradients, to the inputs'."""

    of: Operation
    inputs: int

    def __call__(self, *arrays: jax.Array) -> tuple[Arrays, Arrays]:
        _, pull_back, _ = jax.vjp(self.of, *arrays[: self.inputs], has_aux=True)
        return _pulled_back(pull_back, arrays[self.inputs :]), ()


@dataclasses.dataclass(frozen=True)
class _Tangent(Operation):
    """An operation's forward derivative: from its inputs and their tangents, to the outputs'."""

    of: Operation

    def __call__(self, *arrays: jax.Array) -> tuple[Arrays, Arrays]:
        inputs = len(arrays) // 2
        return jax.jvp(self.of, arrays[:inputs], arrays[inputs:], has_aux=True)[1], ()


@dataclasses.dataclass(frozen=True)
class Mapped(Operation):
    """An operation on a batch, which runs along these axes of its inputs."""

    of: Operation
    axes: Axes

    def __call__(self, *arrays: jax.Array) -> tuple[Arrays, Arrays]:
        return jax.vmap(self.of, self.axes)(*arrays)


@dataclasses.dataclass(frozen=True)
class _Record:
    """What a forward pass leaves for the derivatives."""

    differentiable: int
    pull_back: Any


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, x64: bool, wants_gradient: bool, *tensors: Tensor) -> tuple:
        with jax.enable_x64(x64):
            arrays = map(to_jax, tensors)
            smooth, pull_back, rest = _finished(_run, operation, wants_gradient, *arrays)
        return *_to_torch((*smooth, *rest)), _Record(len(smooth), pull_back)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        context.operation, context.x64, _, *tensors = inputs
        *outputs, record = output
        context.inputs, context.outputs = len(tensors), len(outputs)
        context.differentiable = record.differentiable
        context.mark_non_differentiable(*outputs[record.differentiable :])
        residuals, context.structure = jax.tree.flatten(record.pull_back)
        context.has_pull_back = record.pull_back is not None
        # As saved tensors, the residuals are freed by backward() unless the graph is retained.
        saved = *tensors, *map(torch.from_dlpack, residuals)
        context.save_for_backward(*saved)
        context.save_for_forward(*saved)

    @staticmethod
    @torch.compiler.disable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved, gradients = context.saved_tensors, gradients[: context.differentiable]
        tensors, residuals = saved[: context.inputs], saved[context.inputs :]
        if context.has_pull_back and not torch.is_grad_enabled() and are_plain(gradients):
            with jax.enable_x64(context.x64):
                pull_back = jax.tree.unflatten(context.structure, map(to_jax, residuals))
                found = _to_torch(_finished(_pulled_back, pull_back, tuple(map(to_jax, gradients))))
        else:  # This gradient may be differentiated in turn, and residuals would be constants.
            gradient = _Gradient(context.operation, context.inputs)
            found = _Function.apply(gradient, context.x64, False, *tensors, *gradients)[:-1]
        return None, None, None, *found

    @staticmethod
    def jvp(context: Any, *tangents: Tensor) -> tuple[Tensor | None, ...]:
        tensors = (*context.saved_tensors[: context.inputs], *tangents[-context.inputs :])
        # Here any operation of torch's own, even a copy, would lose the tangents of an outer jvp.
        found = _Function.apply(_Tangent(context.operation), context.x64, False, *tensors)[:-1]
        return *found, *[None] * (context.outputs - len(found)), None

    @staticmethod
    def vmap(info: Any, axes: Axes, operation: Operation, x64: bool, *others: Any) -> tuple:
        found = _Function.apply(Mapped(operation, tuple(axes[3:])), x64, False, *others[1:])
        return found, (*[0] * (len(found) - 1), None)


@partial(jax.jit, static_argnums=(0, 1))
def _run(operation: Operation, with_pull_back: bool, *arrays: jax.Array) -> tuple[Any, Any, Any]:
    if with_pull_back:
        return jax.vjp(operation, *arrays, has_aux=True)
    smooth, rest = operation(*arrays)
    return smooth, None, rest


@jax.jit
def _pulled_back(pull_back: Any, cotangents: Arrays) -> Arrays:
    # PyTorch's gradient by a complex value is the conjugate of JAX's.
    return tuple(map(jnp.conj, pull_back(tuple(map(jnp.conj, cotangents)))))


def _finished(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, once it is there. Until then PyTorch must not get the arguments' memory back."""
    return jax.block_until_ready(function(*arguments))


def _to_torch(arrays: Arrays) -> Tensors:
    # Copies, because JAX may keep these buffers for the gradient, and torch may write to them.
    copies = tuple(torch.from_dlpack(array).clone() for array in arrays)
    if copies[0].is_cuda:  # They are only queued, and JAX reuses a buffer as soon as it is free.
        torch.cuda.current_stream(copies[0].device).synchronize()
    return copies
