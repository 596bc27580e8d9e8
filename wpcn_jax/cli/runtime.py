"""JAX's settings for a command: the precision, the compilation cache and the device."""

import os
import shutil
from pathlib import Path

import jax

from wpcn_jax.cli.output import note
from wpcn_jax.numerics.devices import gpu_remedy, usable_cores


def start(precision: str) -> None:
    # JAX would reserve three quarters of a GPU, and so shut out a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", precision == "float64")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # A folder of the user's choice may be shared, so it is theirs to limit.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _own_folder()):
        # On one core, XLA compiles no parallel kernel, and JAX's keys do not say so.
        jax.config.update("jax_compilation_cache_dir", str(folder / f"{usable_cores()}-cores"))
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)


def announce_device() -> None:
    devices = jax.devices()
    note(f"Running on {len(devices)} x {devices[0].device_kind} in {jax.numpy.result_type(float)}.")
    chose_cpu = os.environ.get("JAX_PLATFORMS") == "cpu"
    if devices[0].platform == "cpu" and not chose_cpu and _has_nvidia_driver():
        note(f"Warning: there is an NVIDIA driver, but JAX sees only the CPU. {gpu_remedy()}")


def _has_nvidia_driver() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


MOST_BYTES = 2**29
_OWNER_ALONE = 0o700


def _own_folder() -> Path | None:
    """The default folder, if it is safe: loading an entry runs its code."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wpcn-jax"
        for each in (folder.parent, folder):
            each.mkdir(_OWNER_ALONE, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_shared = facts.st_mode & ~_OWNER_ALONE & 0o777
    if hasattr(os, "geteuid") and (facts.st_uid != os.geteuid() or is_shared):
        fault = f"Warning: {folder} is not its owner's alone, so no compiled code is kept"
        note(f"{fault}. Delete it, or set XDG_CACHE_HOME to a folder of your own.")
        return None
    return folder if os.access(folder, os.W_OK) else None
