"""Any function of a problem as a function of tensors, which may have a batch axis."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import torch
from torch import Tensor

from wpcn_jax.core.fields import IS_COMPLEX, Field, Part
from wpcn_jax.numerics.compiling import make_room_for_programs
from wpcn_jax.numerics.devices import gpu_remedy
from wpcn_jax.torch.autograd import Arrays, Mapped, Operation, apply, are_plain, to_jax

_WITHOUT_DERIVATIVE = ("mode", "gap", "status", "steps")
"""They are the last of any result's fields."""
_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Function(NamedTuple):
    """`run(problem, *settings, **further)`, which gives one array, or the fields of `result`.

    Attributes:
        further: Its other arrays' declarations, by name.
        check: It takes what `run` does but the settings, and refuses bad concrete values.
    """

    run: Callable[..., Any]
    problem: Any
    result: Any = None
    settings: tuple[Any, ...] = ()
    further: tuple[tuple[str, Field], ...] = ()
    check: Callable[..., Any] = lambda *_, **__: None

    def arguments(self, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The problem, and the further arrays."""
        fields = {name: value for name, value in given.items() if name in self.problem.FIELDS}
        return self.problem(**fields), {n: given[n] for n, _ in self.further if n in given}


@dataclasses.dataclass(frozen=True)
class _Call(Operation):
    """A function of the tree `given`. `constants` has its leaves, with None for each tensor."""

    function: Function
    given: Any
    constants: tuple[Any, ...]

    def __call__(self, *arrays: jax.Array) -> tuple[Arrays, Arrays]:
        (run, _, result, settings, *_), rest = self.function, iter(arrays)
        leaves = [next(rest) if leaf is None else leaf for leaf in self.constants]
        problem, further = self.function.arguments(jax.tree.unflatten(self.given, leaves))
        found = run(problem, *settings, **further)
        outputs = tuple(getattr(found, name) for name in result._fields) if result else (found,)
        smooth = len(set(result._fields).difference(_WITHOUT_DERIVATIVE)) if result else 1
        return outputs[:smooth], outputs[smooth:]


def call(function: Function, gains: Tensor, arguments: dict[str, Any]) -> Any:
    """Run a function on tensors. A field with one more axis in front is a batch."""
    _check_gains(gains)
    make_room_for_programs()
    first, *others = declared = function.problem.FIELDS | dict(function.further)
    if unknown := set(arguments) - set(others):
        kind = function.problem.__name__
        raise TypeError(f"{kind} has no field {min(unknown)!r}. It has {', '.join(others)}.")
    given = {name: v for name, v in ({first: gains} | arguments).items() if v is not None}
    for name, value in given.items():
        like = partial(_like, gains, name, declared[name])
        given[name] = jax.tree.map(like, value, is_leaf=lambda v: not isinstance(v, Part | dict))
    named, structure = jax.tree.flatten_with_path(given)
    tensors, sizes, axes = [leaf for _, leaf in named if torch.is_tensor(leaf)], {}, []
    for path, tensor in (pair for pair in named if torch.is_tensor(pair[1])):
        field = declared[name := path[0].key]
        field = given[name].declaration_of(path[1].name) if field.kind is Part else field
        axes.append(0 if tensor.ndim > len(field.axes) and field.kind is not object else None)
        if axes[-1] == 0:
            sizes[jax.tree_util.keystr(path, simple=True, separator=".")] = len(tensor)
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The batch sizes differ: {sizes}. Make them equal.")
    constants = tuple(None if torch.is_tensor(leaf) else leaf for _, leaf in named)
    operation: Operation = _Call(function, structure, constants)
    if sizes:
        operation = Mapped(operation, tuple(axes))
    elif are_plain([tensor.detach() for tensor in tensors]):
        arrays = jax.tree.map(lambda leaf: to_jax(leaf) if torch.is_tensor(leaf) else leaf, given)
        # Each part is built again, so that its values are checked.
        parts = {n: dataclasses.replace(v) for n, v in arrays.items() if isinstance(v, Part)}
        problem, further = function.arguments(arrays | parts)
        function.check(problem, **further)
    outputs = apply(operation, tensors)
    return function.result(*outputs) if function.result else outputs[0]


def _check_gains(gains: Tensor) -> None:
    if not isinstance(gains, Tensor) or gains.dtype not in _TYPES:
        raise TypeError("gains must be a float32 or float64 tensor. Convert it with .float().")
    _check_device(gains.device.type)


def _check_device(kind: str) -> None:
    if kind not in ("cpu", "cuda"):
        raise ValueError(f"gains is on {kind}, which JAX cannot read. Move it with .cpu().")
    try:
        if kind == "cuda":
            jax.devices("gpu")
    except RuntimeError:
        fault = "gains is on CUDA, but JAX sees no GPU"
        raise ValueError(f"{fault}. Move it with .cpu(). {gpu_remedy()}") from None


def _like(gains: Tensor, name: str, field: Field, value: Any) -> Any:
    """A tensor in the precision of the gains and on their device, unless it is a constant."""
    if field.kind in (object, Part) and (callable(value) or isinstance(value, str | int)):
        return value
    if isinstance(value, Tensor):
        if value.is_complex() and field.kind is not complex:
            raise ValueError(f"{name} {IS_COMPLEX}.")
        if value.real.dtype == torch.float64 and jnp.result_type(float) != jnp.float64:
            fault = f"{name} is float64, which JAX would silently round to float32"
            remedy = "Call jax.config.update('jax_enable_x64', True) first"
            raise TypeError(f"{fault}. {remedy}, or convert it with .float().")
    dtype = gains.dtype if field.kind is complex else gains.real.dtype
    return torch.as_tensor(value, dtype=dtype, device=gains.device)
