"""The solvers and the rates of any model, on tensors."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from wpcn_jax import models as models  # So that all are registered.
from wpcn_jax.core import objective
from wpcn_jax.core.allocation import Allocation, extra_fields
from wpcn_jax.core.fields import Field, fields_of
from wpcn_jax.core.models import Model, model_of, model_with
from wpcn_jax.core.problem import GAINS
from wpcn_jax.core.solution import Solution
from wpcn_jax.kkt import entry as kkt
from wpcn_jax.kkt.solvers import Newton, Solver
from wpcn_jax.schemes import fairness
from wpcn_jax.torch.fields import Function, call

_BY_EPOCH = Field("By epoch", axes=("epochs",))
_SHARES = {"power": _BY_EPOCH, "tau0": _BY_EPOCH, "tau": GAINS}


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
def solve(gains: Tensor, *, solver: Solver = Newton(), **fields: Any) -> Any:
    """Run `wpcn_jax.solve` on tensors, with derivatives of any order.

    Any argument may have one more axis in front, which is a batch. So `circuit_power` and
    `efficiency` are scalars, `(nodes,)`, or `(batch, nodes)`. In a batch, a bad value gives
    `INVALID_INPUT` and NaN for its own instance. Without one, it raises.

    Args:
        gains: Linear power gains, `(epochs, nodes)`. Complex ones are the channels of a
            `MultiAntennaProblem`, and their gradient follows PyTorch's convention.
        solver: As for `wpcn_jax.solve`. With circuit power, train through `Smoothed()`.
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
    model = _model(gains, fields)
    return call(Function(kkt.solve, model.problem, _result_of(model), (solver,)), gains, fields)


@torch.compiler.disable
def solve_fair(gains: Tensor, alpha: Any, min_rates: Any = None, **fields: Any) -> Any:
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
    model, further = _model(gains, fields), tuple(fields_of(fairness.Fair).items())
    function = Function(fairness.solve_fair, model.problem, _result_of(model), (), further, _fair)
    return call(function, gains, fields | {"alpha": alpha, "min_rates": min_rates})


def _fair(problem: Any, **parameters: Any) -> fairness.Fair:
    return fairness.Fair(**parameters)


@torch.compiler.disable
def throughput(gains: Tensor, power: Any, tau0: Any, tau: Any, **fields: Any) -> Tensor:
    """Run `wpcn_jax.throughput` on tensors: the loss for a network that gives an allocation.

    It has the batches of `solve`, and is differentiable by every argument. It does not check the
    constraints.

    Args:
        gains: Linear power gains, `(epochs, nodes)`, or an array's complex channels.
        power: In watts, one number or `(epochs,)`. A batch is `(batch, epochs)`.
        tau0: The share of each epoch for charging, `(epochs,)`.
        tau: Each node's share, `(epochs, nodes)`.
        **fields: As for `solve`, and an allocation's `beam` or `spent`. With `offloading=True` they
            are those of `offloading.Problem`, and a node with a share sends.

    Returns:
        The weighted sum of the mean rates, in bit/symbol.

    Example:
        >>> import torch, wpcn_jax as wpcn
        >>> gains, tau0 = torch.tensor([[1e-6], [3e-6]]), torch.full((2,), 0.5, requires_grad=True)
        >>> network = {"p_avg": 1.0, "p_max": 5.0, "noise": 1e-12}
        >>> print(f"{wpcn.torch.throughput(gains, 2.0, tau0, 1 - tau0[:, None], **network):.3f}")
        1.458
    """
    return _measured(objective.throughput, gains, fields, power=power, tau0=tau0, tau=tau)


@torch.compiler.disable
def epoch_rates(gains: Tensor, power: Any, tau0: Any, tau: Any, **fields: Any) -> Tensor:
    """Run `wpcn_jax.epoch_rates` on tensors.

    Args:
        gains: As for `throughput`.
        power: As for `throughput`.
        tau0: As for `throughput`.
        tau: As for `throughput`.
        **fields: As for `throughput`.

    Returns:
        Each node's rate without its weight, in bit/symbol, `(epochs, nodes)`.
    """
    return _measured(objective.epoch_rates, gains, fields, power=power, tau0=tau0, tau=tau)


def _measured(measure: Callable[..., Any], gains: Tensor, fields: dict, **shares: Any) -> Any:
    model = _model(gains, fields)
    own = model.problem.FIELDS
    further = {name: own.get(name, f) for name, f in (_SHARES | extra_fields(model)).items()}
    switch = {model.key} - model.problem.FIELDS.keys()  # It chooses the model, and is no field.
    function = Function(_of_shares, model.problem, None, (measure,), tuple(further.items()))
    return call(function, gains, {n: v for n, v in fields.items() if n not in switch} | shares)


def _of_shares(problem: Any, measure: Callable[..., Any], **shares: Any) -> Any:
    kind = Allocation if shares.keys() == _SHARES.keys() else model_of(problem).allocation
    return measure(problem, kind(**shares))


def _model(gains: Tensor, fields: dict[str, Any]) -> Model:
    """The model that these arguments ask for."""
    has_phases = isinstance(gains, Tensor) and gains.is_complex()
    keys = [str(each.key) for each in Model if has_phases and each.has_phases]
    return model_with([*keys, *(name for name, value in fields.items() if value is not None)])
