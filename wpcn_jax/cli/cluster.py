"""Joining the processes of a sweep through `jax.distributed`."""

import contextlib
import ctypes
import dataclasses
import ipaddress
import os
import re
import signal
import socket
from collections.abc import Iterator
from typing import Any, NoReturn

import jax

from wpcn_jax.cli import slurm
from wpcn_jax.cli.output import note

_HEARTBEAT_SECONDS = 30
_LOOPBACK = "127.0.0.1"
_BIND_ADDRESS = "JAX_COORDINATOR_BIND_ADDRESS"
_ABOUT_A_PEER = re.compile("gloo|coordination|heartbeat|remote process exited", re.IGNORECASE)
_ABOUT_NCCL = re.compile("nccl", re.IGNORECASE)
LOST_PEER = (
    "Error: another process of this sweep has stopped. Every finished point is stored: "
    "run the same commands again to resume."
)


@dataclasses.dataclass(frozen=True)
class Cluster:
    coordinator: str | None
    processes: int | None
    process_id: int | None

    def __post_init__(self) -> None:
        if self.coordinator is None and self.processes is None and self.process_id is None:
            return
        if self.coordinator is None or self.processes is None or self.process_id is None:
            raise ValueError("Give --coordinator, --processes and --process-id together.")
        port = re.fullmatch(r".+:(\d{1,5})", self.coordinator)
        if not port or not 0 < int(port[1]) < 2**16:
            raise ValueError(f"--coordinator is {self.coordinator!r}. Give HOST:PORT.")
        if not 0 <= self.process_id < self.processes:
            raise ValueError(f"--process-id is {self.process_id}. Give 0 to --processes less 1.")

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        count = self.processes or slurm.tasks()
        if count > 1 and self.coordinator is None and slurm.is_interactive():
            note(f"This shell is one of {count} Slurm tasks, so the sweep runs alone.")
            note("To use them all, start it with srun and no --pty.")
            count = 1
        if count == 1:
            yield
            return
        self._initialize(count)
        if jax.process_index() != 0 and os.name == "posix":
            # When process 0 dies, XLA aborts from its own thread. Only a C handler sees that.
            ctypes.CDLL(None).signal(signal.SIGABRT, _on_abort)
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if _ABOUT_A_PEER.search(str(error)):
                note(str(error))
                _leave()
            if not _ABOUT_NCCL.search(str(error)):
                raise
            note(f"Error: {error}")
            note("NCCL_DEBUG=INFO in the environment shows more. Every finished point is stored.")
            os._exit(1)

    def _initialize(self, count: int) -> None:
        listen_on = None
        if self.coordinator is None:
            _refuse_busy_port(_LOOPBACK, slurm.coordinator_port(), "Set JAX_COORDINATOR_PORT")
        elif self.process_id == 0:
            host, _, port = self.coordinator.rpartition(":")
            listen_on = None if _is_hidden_from_peers(host) else self.coordinator
            _refuse_busy_port(host if listen_on else _LOOPBACK, int(port), "Give --coordinator")
        if self.coordinator or os.environ.get("SLURM_PROCID") == "0":
            note(f"Waiting until all {count} processes have joined. Ctrl-C gives up.")
        # JAX would turn SIGTERM into a notice that nothing here waits for.
        jax.config.update("jax_enable_preemption_service", False)
        # Python would handle Ctrl-C only once the wait is over.
        handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
        try:
            jax.distributed.initialize(
                self.coordinator,
                self.processes,
                self.process_id,
                local_device_ids=None if self.coordinator else slurm.own_gpus(),
                cluster_detection_method="deactivate" if self.coordinator else "slurm",
                # With None, the coordinator listens on every interface.
                coordinator_bind_address=os.environ.get(_BIND_ADDRESS, listen_on),
                heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            )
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
            raise ValueError(
                f"Process 0 cannot listen on {host}:{port}: {error.strerror}. {remedy} with a "
                "free port of this host, in every process."
            ) from None


def _leave(*_: int) -> NoReturn:
    note(LOST_PEER)
    # A normal exit would wait for the missing process.
    os._exit(1)


_on_abort = ctypes.CFUNCTYPE(None, ctypes.c_int)(_leave)
