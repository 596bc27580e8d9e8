"""A JAX solver as a PyTorch function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import torch

from wpcn_jax.model.curves import Harvester
from wpcn_jax.numerics.devices import gpu_remedy
from wpcn_jax.numerics.mappings import make_room_for_programs
from wpcn_jax.torch.autograd import Arrays, Mapped, Operation, apply, are_plain, to_jax

_DIFFERENTIABLE = -3
"""All outputs before this one."""
_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Function(NamedTuple):
    """`run(problem, *further tensors, *settings)`, whose fields fill the named tuple `result`.

    A further tensor with more axes than its entry in `ranks` is a batch.
    """

    run: Callable[..., Any]
    problem: Any
    result: Any
    settings: tuple[Any, ...] = ()
    ranks: tuple[tuple[str, int], ...] = ()


@dataclasses.dataclass(frozen=True)
class _Solve(Operation):
    """One problem's solution, from the leaves of the tree `fields` and the further tensors."""

    function: Function
    fields: Any

    def __call__(self, *arrays: jax.Array) -> tuple[Arrays, Arrays]:
        run, problem, result, settings, _ = self.function
        count = self.fields.num_leaves
        given = problem(**jax.tree.unflatten(self.fields, arrays[:count]))
        solution = run(given, *arrays[count:], *settings)
        outputs = tuple(getattr(solution, name) for name in result._fields)
        return outputs[:_DIFFERENTIABLE], outputs[_DIFFERENTIABLE:]


def call(function: Function, gains: torch.Tensor, fields: dict[str, Any], *further: Any) -> Any:
    """Run a function of a problem on tensors. A field with one more axis in front is a batch."""
    _check_gains(gains)
    make_room_for_programs()
    first, *others = function.problem.FIELDS
    if unknown := set(fields) - set(others):
        kind = function.problem.__name__
        raise TypeError(f"{kind} has no field {min(unknown)!r}. It has {', '.join(others)}.")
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
    further_axes: list[int | None] = [None] * len(further)
    for index, ((name, rank), tensor) in enumerate(zip(function.ranks, further, strict=False)):
        if tensor.ndim > rank:
            further_axes[index], sizes[name] = 0, len(tensor)
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The batch sizes differ: {sizes}. Make them equal.")
    tensors = [*jax.tree.leaves(given), *(tensor.to(gains.device) for tensor in further)]
    operation: Operation = _Solve(function, structure)
    if sizes:
        operation = Mapped(operation, (*axes, *further_axes))
    elif are_plain([tensor.detach() for tensor in tensors]):
        arrays = jax.tree.map(to_jax, given)
        if "harvester" in arrays:  # Built again, so that its values are checked.
            arrays["harvester"] = dataclasses.replace(arrays["harvester"])
        function.problem(**arrays)
    return function.result(*apply(operation, tensors))


def as_tensor(gains: torch.Tensor, name: str, value: Any) -> torch.Tensor:
    """A further argument in the precision of the gains, and on their device."""
    _check_gains(gains)
    return _like(gains, name, value)


def _is_one_array(value: Any) -> bool:
    return not isinstance(value, Harvester)


def _check_gains(gains: torch.Tensor) -> None:
    if not isinstance(gains, torch.Tensor) or gains.dtype not in _TYPES:
        raise TypeError("gains must be a float32 or float64 tensor. Convert it with .float().")
    _check_device(gains.device.type)


def _check_device(kind: str) -> None:
    if kind not in ("cpu", "cuda"):
        raise ValueError(f"gains is on {kind}, which JAX cannot read. Move it with .cpu().")
    try:
        if kind == "cuda":
            jax.devices("gpu")
    except RuntimeError:
        raise ValueError(
            f"gains is on CUDA, but JAX sees no GPU. Move it with .cpu(). {gpu_remedy()}"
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
