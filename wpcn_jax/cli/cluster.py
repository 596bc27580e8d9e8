"""Joining the processes of a sweep through `jax.distributed`."""

import contextlib
import ctypes
import dataclasses
import os
import re
import signal
from collections.abc import Iterator
from typing import NoReturn

import jax

from wpcn_jax.cli.output import note

_HEARTBEAT_SECONDS = 30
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
        if not re.fullmatch(r".+:\d{1,5}", self.coordinator):
            raise ValueError(f"--coordinator is {self.coordinator!r}. Give HOST:PORT.")
        if not 0 <= self.process_id < self.processes:
            raise ValueError(f"--process-id is {self.process_id}. Give 0 to --processes less 1.")

    @property
    def is_shared(self) -> bool:
        # Only srun sets the step's size. The batch script around it is a single process.
        return (self.processes or int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))) > 1

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        if not self.is_shared:
            yield
            return
        # JAX would turn SIGTERM into a notice that nothing here waits for.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(
            self.coordinator,
            self.processes,
            self.process_id,
            cluster_detection_method="deactivate" if self.coordinator else "slurm",
            # Left alone, the coordinator listens on every interface.
            coordinator_bind_address=self.coordinator,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
        if jax.process_index() != 0 and os.name == "posix":
            # When process 0 dies, XLA aborts from its own thread. Only a C handler sees that.
            ctypes.CDLL(None).signal(signal.SIGABRT, _on_abort)
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not re.search("gloo|nccl|coordination|heartbeat", str(error), re.IGNORECASE):
                raise
            _leave()


def _leave(*_: int) -> NoReturn:
    note(LOST_PEER)
    # A normal exit would wait for the missing process.
    os._exit(1)


_on_abort = ctypes.CFUNCTYPE(None, ctypes.c_int)(_leave)
