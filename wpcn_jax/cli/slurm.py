"""What Slurm's environment says about this task."""

import os
import re
from pathlib import Path

_PER_TASK_GPUS = ("SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_BIND")


def tasks() -> int:
    # Only srun sets the step's size. The batch script around it is a single process.
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def is_interactive() -> bool:
    """Whether this is the shell of `srun --pty`, whose other tasks never run the command.

    Steps started from that shell inherit its variable, but not its terminal.
    """
    return "SLURM_PTY_PORT" in os.environ and (os.isatty(0) or os.isatty(2))


def coordinator_port() -> int | None:
    """The port that JAX will listen on, if this is the task that listens."""
    if os.environ.get("SLURM_PROCID") != "0" or "JAX_COORDINATOR_ADDRESS" in os.environ:
        return None
    by_job = int(os.environ.get("SLURM_JOB_ID", "0")) % 2**12 + 2**16 - 2**12
    return int(os.environ.get("JAX_COORDINATOR_PORT") or by_job)


def own_gpus() -> list[int] | None:
    """This task's share of the GPUs that it can see. JAX would take the one of its own number."""
    count = _visible_gpus()
    if not count or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    is_bound = any(os.environ.get(name, "none").split(":")[-1] != "none" for name in _PER_TASK_GPUS)
    if is_bound:
        return list(range(count))
    local = int(os.environ.get("SLURM_LOCALID", "0"))
    return list(range(local, count, _tasks_on_this_node())) or [local % count]


def _visible_gpus() -> int:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return len(list(Path("/dev").glob("nvidia[0-9]*")))
    return len([name for name in listed.split(",") if name.strip() not in ("", "-1")])


def _tasks_on_this_node() -> int:
    """From a list such as 2(x3),1: two tasks on each of three nodes, and one on a fourth."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, nodes in listed for _ in range(int(nodes or 1))]
    node = int(os.environ.get("SLURM_NODEID", "0"))
    return counts[node] if node < len(counts) else tasks()
