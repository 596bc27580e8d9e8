"""What JAX offers on each operating system."""

import sys


def gpu_remedy() -> str:
    """How to give JAX an NVIDIA GPU on this system."""
    if sys.platform == "win32":
        return "JAX has no CUDA build for Windows itself: to use the GPU, install wpcn-jax in WSL2."
    return "To use the GPU, run this in a checkout of wpcn-jax: pip install '.[cuda]'"
