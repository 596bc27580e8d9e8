"""The solvers as PyTorch functions, with autograd and a batch axis. It needs the `torch` extra."""

try:
    import torch as _torch  # noqa: F401
except ImportError:
    _REMEDY = "In a checkout of wpcn-jax, run: pip install '.[torch]'"
    raise ImportError(f"wpcn_jax.torch needs PyTorch. {_REMEDY}") from None

from wpcn_jax.torch import offloading
from wpcn_jax.torch.network import epoch_rates, solve, solve_fair, throughput

__all__ = ["epoch_rates", "offloading", "solve", "solve_fair", "throughput"]
