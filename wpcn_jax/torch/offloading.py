"""Wireless powered computing on tensors."""

from typing import Any, NamedTuple

import torch

from wpcn_jax import offloading
from wpcn_jax.offloading.entry import MOST_STEPS, checked_modes
from wpcn_jax.torch.autograd import are_plain
from wpcn_jax.torch.bridge import Function, call

__all__ = ["TorchSolution", "allocate", "solve"]


class TorchSolution(NamedTuple):
    """A `wpcn_jax.offloading.Solution` as tensors, with the same fields, shapes and units.

    `rate`, `tau0` and `tau` are differentiable.
    """

    rate: torch.Tensor
    tau0: torch.Tensor
    tau: torch.Tensor
    mode: torch.Tensor
    gap: torch.Tensor
    status: torch.Tensor


@torch.compiler.disable
def allocate(gains: torch.Tensor, mode: Any, **fields: Any) -> TorchSolution:
    """Find the best time shares for given modes.

    Args:
        gains: Linear power gains, `(epochs, nodes)`.
        mode: 1 to offload and 0 to compute. It broadcasts as in `wpcn_jax.offloading.allocate`.
        **fields: The keyword arguments of `wpcn_jax.offloading.Problem`, as tensors or numbers.

    Returns:
        The solution's fields as tensors.
    """
    mode = torch.as_tensor(mode).detach().float()
    if isinstance(gains, torch.Tensor) and gains.ndim == 2 and are_plain([mode]):
        checked_modes(mode.cpu().numpy(), *gains.shape)
    return call(
        Function(offloading.allocate, offloading.Problem, TorchSolution), gains, fields, mode
    )


@torch.compiler.disable
def solve(gains: torch.Tensor, *, max_steps: int = MOST_STEPS, **fields: Any) -> TorchSolution:
    """Find the best modes and their time shares.

    Args:
        gains: Linear power gains, `(epochs, nodes)`.
        max_steps: The cap on the prices that one epoch's search tries.
        **fields: The keyword arguments of `wpcn_jax.offloading.Problem`, as tensors or numbers.

    Returns:
        The solution's fields as tensors.
    """
    function = Function(offloading.solve, offloading.Problem, TorchSolution, (max_steps,))
    return call(function, gains, fields)
