"""`wpcn_jax.solve` on tensors."""

from typing import Any, NamedTuple

import torch

from wpcn_jax import solvers
from wpcn_jax.model.multi_antenna import MultiAntennaProblem
from wpcn_jax.model.problem import Problem
from wpcn_jax.solvers import Newton, Solver
from wpcn_jax.torch.bridge import Function, call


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


class TorchBeamSolution(NamedTuple):
    """The same for complex channels, with the differentiable `beam`."""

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


@torch.compiler.disable
def solve(
    gains: torch.Tensor, *, solver: Solver = Newton(), **fields: Any
) -> TorchSolution | TorchBeamSolution:
    """`wpcn_jax.solve` on tensors. `fields` are the keyword arguments of `Problem`.

    Any of them may have one more axis in front, which is a batch. So `circuit_power` and
    `efficiency` are scalars, `(nodes,)`, or `(batch, nodes)`. In a batch, a bad value gives
    `INVALID_INPUT` and NaN for its own instance; without one it raises. A harvester's parameters
    may be tensors too. Complex `gains` are the channels of a `MultiAntennaProblem`, and their
    gradient follows PyTorch's convention. It has derivatives of any order.
    """
    has_array = isinstance(gains, torch.Tensor) and gains.is_complex()
    kinds: Any = (MultiAntennaProblem, TorchBeamSolution) if has_array else (Problem, TorchSolution)
    return call(Function(solvers.solve, kinds[0], kinds[1], (solver,)), gains, fields)
