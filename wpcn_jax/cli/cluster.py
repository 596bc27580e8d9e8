"""Joining the processes of a sweep through `jax.distributed`, by hand or under Slurm."""

import contextlib
import ipaddress
import os
import re
import signal
import socket
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax

from wpcn_jax.cli.output import note

_HEARTBEAT_SECONDS = 30
_LOOPBACK = "127.0.0.1"
_BIND_ADDRESS = "JAX_COORDINATOR_BIND_ADDRESS"


@contextlib.contextmanager
def joined(coordinator: str | None, processes: int | None, rank: int | None) -> Iterator[None]:
    """A block in which this process is one of those that the flags or Slurm name."""
    if (coordinator, processes, rank) != (None, None, None):
        if coordinator is None or processes is None or rank is None:
            raise ValueError("Give --coordinator, --processes and --process-id together.")
        port = re.fullmatch(r".+:(\d{1,5})", coordinator)
        if not port or not 0 < int(port[1]) < 2**16:
            raise ValueError(f"--coordinator is {coordinator!r}. Give HOST:PORT.")
        if not 0 <= rank < processes:
            raise ValueError(f"--process-id is {rank}. Give 0 to --processes less 1.")
    if (count := processes or tasks()) > 1 and coordinator is None and is_interactive():
        note(f"This shell is one of {count} Slurm tasks, so the sweep runs alone.")
        note("To use them all, start it with srun and no --pty.")
        count = 1
    if count == 1:
        yield
        return
    _initialize(coordinator, count, rank)
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        note(f"Error: {error}")
        note("Every finished point is stored: run the same commands again to resume.")
        os._exit(1)  # A normal exit would wait for any process that has stopped.


def _initialize(coordinator: str | None, count: int, rank: int | None) -> None:
    listen_on = None
    if coordinator is None:
        _refuse_busy_port(_LOOPBACK, coordinator_port(), "Set JAX_COORDINATOR_PORT")
    elif rank == 0:
        host, _, port = coordinator.rpartition(":")
        listen_on = None if _is_hidden_from_peers(host) else coordinator
        _refuse_busy_port(host if listen_on else _LOOPBACK, int(port), "Give --coordinator")
    if coordinator or os.environ.get("SLURM_PROCID") == "0":
        note(f"Waiting until all {count} processes have joined. Ctrl-C gives up.")
    # JAX would turn SIGTERM into a notice that nothing here waits for.
    jax.config.update("jax_enable_preemption_service", False)
    # Python would handle Ctrl-C only once the wait is over.
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        join = partial(jax.distributed.initialize, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)
        # With None, the coordinator listens on every interface.
        join = partial(join, coordinator_bind_address=os.environ.get(_BIND_ADDRESS, listen_on))
        if coordinator:
            join(coordinator, count, rank, cluster_detection_method="deactivate")
        else:
            join(local_device_ids=own_gpus(), cluster_detection_method="slurm")
    finally:
        signal.signal(signal.SIGINT, handler)


def _is_hidden_from_peers(host: str) -> bool:
    """Whether a name that others reach us by is a loopback address here, as Debian's own is."""
    addresses = {found[4][0] for found in _resolved(host, None)}
    is_literal = host == "localhost" or host.strip("[]") in addresses
    return not is_literal and all(ipaddress.ip_address(a).is_loopback for a in addresses)


def _resolved(host: str, port: int | None) -> list[Any]:
    try:
        return socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except socket.gaierror:
        raise ValueError(f"The coordinator's host {host!r} is unknown. Give its address.") from None


def _refuse_busy_port(host: str, port: int | None, remedy: str) -> None:
    """JAX crashes if it cannot listen."""
    if port is None or _BIND_ADDRESS in os.environ:
        return
    family, kind, _, _, address = _resolved(host, port)[0]
    with socket.socket(family, kind) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(address)
        except OSError as error:
            fault = f"Process 0 cannot listen on {host}:{port}: {error.strerror}. {remedy}"
            raise ValueError(f"{fault} with a free port of this host, in every process.") from None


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
    if any(os.environ.get(name, "none").split(":")[-1] != "none" for name in _PER_TASK_GPUS):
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
