"""Processes that run one call at a time, so that a crash or a hang costs only that call."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]


class CallFailed(Exception):
    """A call raised, crashed its process, or ran out of time."""


class Worker:
    """A process with these further environment variables. A dead one is replaced when needed."""

    def __init__(self, settings=None):
        self._settings, self._process = settings or {}, None

    def call(self, function, seconds):
        """The result of a function that can be pickled."""
        if seconds <= 0:
            raise CallFailed("No time was left to run it.")
        if self._process is None:
            self._start()
        began = time.monotonic()
        try:
            self._connection.send(function)
            if not self._connection.poll(seconds):
                self.stop()
                raise CallFailed(f"It was stopped after {time.monotonic() - began:.0f} s.")
            failure, result = self._connection.recv()
        except (EOFError, ConnectionError):
            raise CallFailed(f"Its process died with status {self.stop()}.") from None
        if failure:
            self.stop()  # After a fault on a GPU, every later call would fail too.
            raise CallFailed(failure)
        return result

    def stop(self):
        """End the process and any that it started, and return its exit status."""
        process, self._process = self._process, None
        if process is None:
            return None
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        self._connection.close()
        return process.wait()

    def _start(self):
        self._connection, theirs = multiprocessing.Pipe()
        path = os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")]))
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                env=os.environ | {"PYTHONPATH": path} | self._settings,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )


def _serve(connection):
    while connection.poll(None):
        try:
            function = connection.recv()
        except EOFError:
            return
        try:
            connection.send((None, function()))
        except Exception as error:
            traceback.print_exc()
            connection.send((f"{type(error).__name__}: {error}", None))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
