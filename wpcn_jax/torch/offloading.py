"""Wireless powered computing on tensors."""

from typing import Any

import torch
from torch import Tensor

from wpcn_jax import offloading
from wpcn_jax.core.fields import Field
from wpcn_jax.models.offloading.entry import MOST_STEPS, checked_modes
from wpcn_jax.torch.fields import Function, call
from wpcn_jax.torch.network import result_type

__all__ = ["allocate", "solve"]


_FIELDS = "rate", "tau0", "tau", "mode", "gap", "status"

TorchSolution = result_type("TorchOffloadingSolution", *_FIELDS)


@torch.compiler.disable
def allocate(gains: Tensor, mode: Any, **fields: Any) -> Any:
    """Find the best time shares for given modes.

    Args:
        gains: Linear power gains, `(epochs, nodes)`.
        mode: 1 to offload and 0 to compute. It broadcasts as in `wpcn_jax.offloading.allocate`.
        **fields: The keyword arguments of `wpcn_jax.offloading.Problem`, as tensors or numbers.

    Returns:
        The solution's fields as tensors. `rate`, `tau0` and `tau` are differentiable.
    """
    further = (("mode", Field("Modes", kind=object)),)  # Its candidates are no batch.
    run, problem = offloading.allocate, offloading.Problem
    function = Function(run, problem, TorchSolution, (), further, checked_modes)
    return call(function, gains, fields | {"mode": torch.as_tensor(mode).detach().float()})


@torch.compiler.disable
def solve(gains: Tensor, *, max_steps: int = MOST_STEPS, **fields: Any) -> Any:
    """Find the best modes and their time shares.

    Args:
        gains: Linear power gains, `(epochs, nodes)`.
        max_steps: The cap on the prices that one epoch's search tries.
        **fields: The keyword arguments of `wpcn_jax.offloading.Problem`, as tensors or numbers.

    Returns:
        The solution's fields as tensors. `rate`, `tau0` and `tau` are differentiable.
    """
    function = Function(offloading.solve, offloading.Problem, TorchSolution, (max_steps,))
    return call(function, gains, fields)
