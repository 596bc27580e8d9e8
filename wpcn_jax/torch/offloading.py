"""`wpcn_jax.offloading` on tensors. `fields` are the keyword arguments of its `Problem`."""

from typing import Any, NamedTuple

import torch

from wpcn_jax import offloading
from wpcn_jax.offloading.entry import MOST_STEPS, checked_modes
from wpcn_jax.torch.autograd import are_plain
from wpcn_jax.torch.bridge import Function, call

__all__ = ["TorchSolution", "allocate", "solve"]


class TorchSolution(NamedTuple):
    """The fields of `offloading.Solution` as tensors. The first three are differentiable."""

    rate: torch.Tensor
    tau0: torch.Tensor
    tau: torch.Tensor
    mode: torch.Tensor
    gap: torch.Tensor
    status: torch.Tensor


@torch.compiler.disable
def allocate(gains: torch.Tensor, mode: Any, **fields: Any) -> TorchSolution:
    """The best time shares for given modes, which broadcast as in `offloading.allocate`."""
    mode = torch.as_tensor(mode).detach().float()
    if isinstance(gains, torch.Tensor) and gains.ndim == 2 and are_plain([mode]):
        checked_modes(mode.cpu().numpy(), *gains.shape)
    return call(
        Function(offloading.allocate, offloading.Problem, TorchSolution), gains, fields, mode
    )


@torch.compiler.disable
def solve(gains: torch.Tensor, *, max_steps: int = MOST_STEPS, **fields: Any) -> TorchSolution:
    """The best modes and their time shares."""
    function = Function(offloading.solve, offloading.Problem, TorchSolution, (max_steps,))
    return call(function, gains, fields)
