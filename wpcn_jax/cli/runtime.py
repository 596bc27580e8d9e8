"""JAX's settings for a command: the precision, the compilation cache and the device."""

import os
import shutil
from pathlib import Path

import jax

from wpcn_jax.cli import cache
from wpcn_jax.cli.flags import Precision
from wpcn_jax.cli.output import note
from wpcn_jax.numerics.devices import gpu_remedy


def start(precision: Precision) -> None:
    # JAX would reserve three quarters of a GPU, and so shut out a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", precision is Precision.FLOAT64)
    cache.use()


def announce_device() -> None:
    devices = jax.devices()
    note(f"Running on {len(devices)} x {devices[0].device_kind} in {jax.numpy.result_type(float)}.")
    chose_cpu = os.environ.get("JAX_PLATFORMS") == "cpu"
    if devices[0].platform == "cpu" and not chose_cpu and _has_nvidia_driver():
        note(f"Warning: there is an NVIDIA driver, but JAX sees only the CPU. {gpu_remedy()}")


def _has_nvidia_driver() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None
