"""JAX's settings for a command: the precision, the compilation cache and the device."""

import os
import shutil
from pathlib import Path

import jax

from wpcn_jax.cli.flags import Precision
from wpcn_jax.cli.output import note


def start(precision: Precision) -> None:
    jax.config.update("jax_enable_x64", precision is Precision.FLOAT64)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def announce_device() -> None:
    devices = jax.devices()
    note(f"Running on {len(devices)} x {devices[0].device_kind} in {jax.numpy.result_type(float)}.")
    chose_cpu = os.environ.get("JAX_PLATFORMS") == "cpu"
    if devices[0].platform == "cpu" and not chose_cpu and _has_nvidia_driver():
        note(
            "Warning: this machine has an NVIDIA driver, but JAX sees only the CPU. "
            "In a checkout of wpcn-jax, run: pip install '.[cuda]'"
        )


def _has_nvidia_driver() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wpcn-jax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
