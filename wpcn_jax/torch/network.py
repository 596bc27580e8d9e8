"""`wpcn_jax.solve` and `solve_fair` on tensors, by a bridge that takes any solver of a problem."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import torch

from wpcn_jax import models as models  # So that all are registered.
from wpcn_jax.core.allocation import extra_fields
from wpcn_jax.core.fields import Part
from wpcn_jax.core.models import Model, model_with
from wpcn_jax.core.solution import Solution
from wpcn_jax.kkt import entry as kkt
from wpcn_jax.kkt.optimum import Solver
from wpcn_jax.kkt.solvers import Newton
from wpcn_jax.numerics.compiling import make_room_for_programs
from wpcn_jax.numerics.devices import gpu_remedy
from wpcn_jax.schemes import fairness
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
    """One problem's solution, from the leaves of the tree `fields` and the further tensors.

    `constants` has None for each leaf that is a tensor, and the others as they are.
    """

    function: Function
    fields: Any
    constants: tuple[Any, ...]

    def __call__(self, *arrays: jax.Array) -> tuple[Arrays, Arrays]:
        run, problem, result, settings, _ = self.function
        rest = iter(arrays)
        leaves = [next(rest) if leaf is None else leaf for leaf in self.constants]
        solution = run(problem(**jax.tree.unflatten(self.fields, leaves)), *rest, *settings)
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

    def converted(name: str, value: Any) -> Any:
        kind = function.problem.FIELDS[name].kind
        is_constant = callable(value) or isinstance(value, str | int)
        return value if is_constant and kind in (object, Part) else _like(gains, name, value)

    given = {
        name: jax.tree.map(functools.partial(converted, name), value, is_leaf=_is_one_array)
        for name, value in ({first: gains} | fields).items()
        if value is not None
    }
    named, structure = jax.tree.flatten_with_path(given)
    constants = tuple(None if torch.is_tensor(leaf) else leaf for _, leaf in named)
    named = [(path, leaf) for path, leaf in named if torch.is_tensor(leaf)]
    sizes, axes = {}, []
    for path, tensor in named:
        field = function.problem.FIELDS[name := path[0].key]
        field = given[name].declaration_of(path[1].name) if field.kind is Part else field
        axes.append(0 if tensor.ndim > len(field.axes) and field.kind is not object else None)
        if axes[-1] == 0:
            sizes[jax.tree_util.keystr(path, simple=True, separator=".")] = len(tensor)
    further_axes: list[int | None] = [None] * len(further)
    for index, ((name, rank), tensor) in enumerate(zip(function.ranks, further, strict=False)):
        if tensor.ndim > rank:
            further_axes[index], sizes[name] = 0, len(tensor)
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The batch sizes differ: {sizes}. Make them equal.")
    tensors = [*(leaf for _, leaf in named), *(tensor.to(gains.device) for tensor in further)]
    operation: Operation = _Solve(function, structure, constants)
    if sizes:
        operation = Mapped(operation, (*axes, *further_axes))
    elif are_plain([tensor.detach() for tensor in tensors]):
        arrays = jax.tree.map(lambda leaf: to_jax(leaf) if torch.is_tensor(leaf) else leaf, given)
        # Each part is built again, so that its values are checked.
        parts = {n: dataclasses.replace(v) for n, v in arrays.items() if isinstance(v, Part)}
        function.problem(**arrays | parts)
    return function.result(*apply(operation, tensors))


def as_tensor(gains: torch.Tensor, name: str, value: Any) -> torch.Tensor:
    """A further argument in the precision of the gains, and on their device."""
    _check_gains(gains)
    return _like(gains, name, value)


def _is_one_array(value: Any) -> bool:
    return not isinstance(value, Part | dict)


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


_FAIR_RANKS = ("alpha", 0), ("min_rates", 1)


@functools.cache
def result_type(name: str, *fields: str) -> Any:
    """A named tuple of tensors. It becomes a name of this module, so that it can be pickled."""
    return globals().setdefault(name, collections.namedtuple(name, fields, module=__name__))


def _result_of(model: Model) -> Any:
    own = dataclasses.fields(model.solution or Solution)[len(dataclasses.fields(Solution)) :]
    smooth = "throughput", "multiplier", "power", "tau0", "tau", "rates", *extra_fields(model)
    fields = *smooth, *(field.name for field in own), "gap", "status", "steps"
    return result_type(f"Torch{model.name.title().replace('_', '')}Solution", *fields)


_RESULTS = [_result_of(model) for model in Model if model.has_budget]


@torch.compiler.disable
def solve(gains: torch.Tensor, *, solver: Solver = Newton(), **fields: Any) -> Any:
    """Run `wpcn_jax.solve` on tensors, with derivatives of any order.

    Any argument may have one more axis in front, which is a batch. So `circuit_power` and
    `efficiency` are scalars, `(nodes,)`, or `(batch, nodes)`. In a batch, a bad value gives
    `INVALID_INPUT` and NaN for its own instance. Without one, it raises.

    Args:
        gains: Linear power gains, `(epochs, nodes)`. Complex ones are the channels of a
            `MultiAntennaProblem`, and their gradient follows PyTorch's convention.
        solver: As for `wpcn_jax.solve`.
        **fields: The keyword arguments of `Problem`, as tensors or numbers. A harvester's
            parameters may be tensors too. They may also be another model's, such as those of
            batteries, or `rate_model` with its `parameters`, which take no batch. A batch of a
            field by epoch and node has three axes.

    Returns:
        The solution's fields as a named tuple of tensors, with the same shapes and units. All but
        `gap`, `status` and `steps` are differentiable.

    Example:
        >>> import torch, wpcn_jax as wpcn
        >>> gains = torch.tensor([[1e-6], [3e-6]], requires_grad=True)
        >>> wpcn.torch.solve(gains, p_avg=1.0, p_max=5.0, noise=1e-12).throughput.backward()
        >>> gains.grad.shape
        torch.Size([2, 1])
    """
    return call(Function(kkt.solve, *_kinds(gains, fields), (solver,)), gains, fields)


@torch.compiler.disable
def solve_fair(gains: torch.Tensor, alpha: Any, min_rates: Any = None, **fields: Any) -> Any:
    """Run `wpcn_jax.solve_fair` on tensors, with the batches of `solve`.

    Args:
        gains: Linear power gains, `(epochs, nodes)`, or an array's complex channels.
        alpha: The fairness, from 0 to infinity. It may have a gradient, and a batch is `(batch,)`.
        min_rates: The least throughput of each node, in bit/symbol. It may have a gradient, and a
            batch is `(batch, nodes)`.
        **fields: The keyword arguments of `Problem`, as tensors or numbers.

    Returns:
        The solution's fields as tensors.
    """
    given = {"alpha": alpha} | ({} if min_rates is None else {"min_rates": min_rates})
    further = [as_tensor(gains, name, value) for name, value in given.items()]
    values = [tensor.detach() for tensor in further]
    if are_plain(values) and all(
        v.ndim <= rank for v, (_, rank) in zip(values, _FAIR_RANKS, strict=False)
    ):
        fairness.Fair(*(value.cpu().numpy() for value in values))  # It raises for a bad value.
    function = Function(fairness.solve_fair, *_kinds(gains, fields), ranks=_FAIR_RANKS)
    return call(function, gains, fields, *further)


def _kinds(gains: torch.Tensor, fields: dict[str, Any]) -> tuple[Any, Any]:
    """The classes of the problem and of the result that these arguments ask for."""
    has_phases = isinstance(gains, torch.Tensor) and gains.is_complex()
    keys = [name for name, value in fields.items() if value is not None]
    model = model_with(
        [*keys, *(each.key or "" for each in Model if has_phases and each.has_phases)]
    )
    return model.problem, _result_of(model)
