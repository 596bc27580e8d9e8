"""`wpcn_jax.solve` and `solve_fair` on tensors."""

from typing import Any, NamedTuple

import torch

from wpcn_jax import solvers
from wpcn_jax.model.compatibility import Model, model_with
from wpcn_jax.problems import PROBLEM_CLASSES
from wpcn_jax.schemes import fair
from wpcn_jax.solvers import Newton, Solver
from wpcn_jax.torch.autograd import are_plain
from wpcn_jax.torch.bridge import Function, as_tensor, call

_FAIR_RANKS = ("alpha", 0), ("min_rates", 1)


class TorchSolution(NamedTuple):
    """A `wpcn_jax.Solution` as tensors, with the same fields, shapes and units.

    A batch adds an axis in front of each. All before `gap` are differentiable.
    """

    throughput: torch.Tensor
    multiplier: torch.Tensor
    power: torch.Tensor
    tau0: torch.Tensor
    tau: torch.Tensor
    rates: torch.Tensor
    gap: torch.Tensor
    status: torch.Tensor
    steps: torch.Tensor


class TorchBeamSolution(NamedTuple):
    """A `TorchSolution` for complex channels, with the differentiable `beam`."""

    throughput: torch.Tensor
    multiplier: torch.Tensor
    power: torch.Tensor
    tau0: torch.Tensor
    tau: torch.Tensor
    rates: torch.Tensor
    beam: torch.Tensor
    gap: torch.Tensor
    status: torch.Tensor
    steps: torch.Tensor


class TorchBatterySolution(NamedTuple):
    """A `TorchSolution` for batteries, with the differentiable `spent` and `level`."""

    throughput: torch.Tensor
    multiplier: torch.Tensor
    power: torch.Tensor
    tau0: torch.Tensor
    tau: torch.Tensor
    rates: torch.Tensor
    spent: torch.Tensor
    level: torch.Tensor
    gap: torch.Tensor
    status: torch.Tensor
    steps: torch.Tensor


@torch.compiler.disable
def solve(
    gains: torch.Tensor, *, solver: Solver = Newton(), **fields: Any
) -> TorchSolution | TorchBeamSolution | TorchBatterySolution:
    """Run `wpcn_jax.solve` on tensors, with derivatives of any order.

    Any argument may have one more axis in front, which is a batch. So `circuit_power` and
    `efficiency` are scalars, `(nodes,)`, or `(batch, nodes)`. In a batch, a bad value gives
    `INVALID_INPUT` and NaN for its own instance. Without one, it raises.

    Args:
        gains: Linear power gains, `(epochs, nodes)`. Complex ones are the channels of a
            `MultiAntennaProblem`, and their gradient follows PyTorch's convention.
        solver: As for `wpcn_jax.solve`.
        **fields: The keyword arguments of `Problem`, as tensors or numbers. A harvester's
            parameters may be tensors too. With `capacity`, they are those of `BatteryProblem`,
            and a batch of `arrivals` has three axes.

    Returns:
        The solution's fields as tensors.

    Example:
        >>> import torch, wpcn_jax as wpcn
        >>> gains = torch.tensor([[1e-6], [3e-6]], requires_grad=True)
        >>> wpcn.torch.solve(gains, p_avg=1.0, p_max=5.0, noise=1e-12).throughput.backward()
        >>> gains.grad.shape
        torch.Size([2, 1])
    """
    return call(Function(solvers.solve, *_kinds(gains, fields), (solver,)), gains, fields)


@torch.compiler.disable
def solve_fair(
    gains: torch.Tensor, alpha: Any, min_rates: Any = None, **fields: Any
) -> TorchSolution | TorchBeamSolution:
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
        fair.Fair(*(value.cpu().numpy() for value in values))  # It raises for a bad value.
    function = Function(fair.solve_fair, *_kinds(gains, fields), ranks=_FAIR_RANKS)
    return call(function, gains, fields, *further)


def _kinds(gains: torch.Tensor, fields: dict[str, Any]) -> tuple[Any, Any]:
    """The classes of the problem and of the result that these arguments ask for."""
    has_array = isinstance(gains, torch.Tensor) and gains.is_complex()
    model = model_with(fields.get("harvester") is not None, has_array, "capacity" in fields)
    results = {Model.ANTENNAS: TorchBeamSolution, Model.BATTERIES: TorchBatterySolution}
    return PROBLEM_CLASSES[model], results.get(model, TorchSolution)
