"""The solver as a PyTorch function, with autograd and a batch axis. It needs the `torch` extra."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from wpcn_jax import solvers
from wpcn_jax.model.problem import Problem
from wpcn_jax.model.validation import RULES
from wpcn_jax.solvers import Newton, Solver

try:
    import torch
except ImportError:
    raise ImportError(
        "wpcn_jax.torch needs PyTorch. In a checkout of wpcn-jax, run: pip install '.[torch]'"
    ) from None

__all__ = ["TorchSolution", "solve"]


class TorchSolution(NamedTuple):
    """The fields of `Solution` as tensors. All before `gap` are differentiable."""

    throughput: torch.Tensor
    multiplier: torch.Tensor
    power: torch.Tensor
    tau0: torch.Tensor
    tau: torch.Tensor
    rates: torch.Tensor
    gap: torch.Tensor
    status: torch.Tensor
    steps: torch.Tensor


_DIFFERENTIABLE = TorchSolution._fields.index("gap")


class _Call(NamedTuple):
    """All that is fixed at compile time: each field's name and batch axis, and the solver."""

    names: tuple[str, ...]
    axes: tuple[int | None, ...]
    solver: Solver


def solve(gains: torch.Tensor, *, solver: Solver = Newton(), **fields: Any) -> TorchSolution:
    """`wpcn_jax.solve` on tensors. `fields` are the keyword arguments of `Problem`.

    Any of them may have one more axis in front, which is a batch. So `circuit_power` and
    `efficiency` are scalars, `(nodes,)`, or `(batch, nodes)`. In a batch, a bad value gives
    `INVALID_INPUT` and NaN for its own instance; without one it raises. It has first derivatives.
    """
    if not isinstance(gains, torch.Tensor) or gains.dtype not in (torch.float32, torch.float64):
        raise TypeError("gains must be a float32 or float64 tensor. Convert it with .float().")
    _check_device(gains.device.type)
    if unknown := set(fields) - set(RULES):
        raise TypeError(f"Problem has no field {min(unknown)!r}. It has {', '.join(RULES)}.")
    given = {"gains": gains} | {name: value for name, value in fields.items() if value is not None}
    tensors = {name: _like(gains, name, value) for name, value in given.items()}
    axes = tuple(0 if t.ndim > len(RULES[name].axes) else None for name, t in tensors.items())
    sizes = {
        name: len(t) for (name, t), axis in zip(tensors.items(), axes, strict=True) if axis == 0
    }
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The batch sizes differ: {sizes}. Make them equal.")
    if not sizes:
        Problem(**{name: _to_jax(tensor) for name, tensor in tensors.items()})
    return TorchSolution(*_Solve.apply(_Call(tuple(tensors), axes, solver), *tensors.values()))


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
        problem = Problem(**dict(zip(call.names, values, strict=True)))
        solution = solvers.solve(problem, call.solver)
        outputs = tuple(getattr(solution, name) for name in TorchSolution._fields)
        return outputs[:_DIFFERENTIABLE], outputs[_DIFFERENTIABLE:]

    return (jax.vmap(single, call.axes) if 0 in call.axes else single)(*arrays)


@functools.partial(jax.jit, static_argnums=0)
def _forward_for_gradient(call: _Call, *arrays: jax.Array) -> tuple[Any, Any, Any]:
    return jax.vjp(functools.partial(_forward, call), *arrays, has_aux=True)


@jax.jit
def _backward(pull_back: Any, cotangents: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    return pull_back(cotangents)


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
        if value.is_complex():
            raise ValueError(f"{name} is complex. Give real values: a power gain is abs(h) ** 2.")
        if value.dtype == torch.float64 and jnp.result_type(float) != jnp.float64:
            raise TypeError(
                f"{name} is float64, which JAX would silently round to float32. Call "
                "jax.config.update('jax_enable_x64', True) first, or convert it with .float()."
            )
    return torch.as_tensor(value, dtype=gains.dtype, device=gains.device)


def _to_jax(tensor: torch.Tensor) -> jax.Array:
    # JAX needs dense strides, and must own what it keeps while torch updates in place.
    return jnp.from_dlpack(tensor.detach().clone(memory_format=torch.contiguous_format))
