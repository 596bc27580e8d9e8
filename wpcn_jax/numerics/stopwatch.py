"""A clock that tells the time in which JAX compiles from the time in which it works."""

import threading
import time
from typing import Any, NamedTuple, Self

import jax

_COMPILING = "/jax/core/compile/"
"""JAX reports the start of a trace, a lowering or a compilation as a scalar, then its length."""


class TimeLeft(NamedTuple):
    """An estimate. It is a lower one while some kinds of work have not been timed."""

    seconds: float
    is_whole: bool = True


class Stopwatch:
    """It runs inside a `with` block, and hears of every thread."""

    def __init__(self) -> None:
        self._lock, self._under_way = threading.Lock(), 0
        self._seconds, self._since = {True: 0.0, False: 0.0}, time.monotonic()

    def __enter__(self) -> Self:
        jax.monitoring.register_scalar_listener(self._started)
        jax.monitoring.register_event_duration_secs_listener(self._ended)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_scalar_listener(self._started)
        jax.monitoring.unregister_event_duration_listener(self._ended)

    @property
    def is_compiling(self) -> bool:
        return self._under_way > 0

    def read(self) -> tuple[float, float]:
        """The seconds of work so far, and those of compiling."""
        self._count(_COMPILING, 0)
        return self._seconds[False], self._seconds[True]

    def _started(self, event: str, *_: Any, **__: Any) -> None:
        self._count(event, 1)

    def _ended(self, event: str, *_: Any, **__: Any) -> None:
        self._count(event, -1)

    def _count(self, event: str, change: int) -> None:
        if event.startswith(_COMPILING):
            with self._lock:
                now = time.monotonic()
                self._seconds[self.is_compiling] += now - self._since
                self._since, self._under_way = now, max(self._under_way + change, 0)
