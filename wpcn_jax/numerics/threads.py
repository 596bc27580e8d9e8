"""Calls from several threads at once. XLA alone leaves a CPU idle between short kernels."""

import contextvars
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_MOST_THREADS = 4
_MOST_GAINS_AT_ONCE = 2**23
"""Each thread holds a call's buffers, which take up to a kilobyte for a gain."""
_MOST_POLLS = 200
"""About 20 microseconds."""


def usable_cores() -> int:
    """The cores that this process may run on, which Slurm or taskset can limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def within_memory(threads: int, gains: int) -> int:
    """As many of these threads as may each work on this many gains at once."""
    return max(min(threads, _MOST_GAINS_AT_ONCE // gains), 1)


def useful_threads(gains: int) -> int:
    """How many threads should call JAX. Several processes take 1, to keep their calls' order."""
    if jax.default_backend() != "cpu" or jax.process_count() > 1:
        return 1
    return within_memory(min(usable_cores() // jax.device_count(), _MOST_THREADS), gains)


def in_threads(
    function: Callable[[Item], Answer], items: Iterable[Item], threads: int
) -> Iterator[Answer]:
    """`map`, which runs ahead by at most one call in each thread."""
    if threads == 1:
        yield from map(function, items)
        return
    x64, remaining = jax.config.jax_enable_x64, iter(items)  # type: ignore[attr-defined]
    context = contextvars.copy_context()

    def call(item: Item) -> Answer:
        with jax.enable_x64(x64):  # Like the context, it may be local to the caller's thread.
            return jax.block_until_ready(context.copy().run(function, item))

    with ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(call, item) for item in itertools.islice(remaining, threads)]
        while running:
            answer = running.pop(0).result()
            running += [pool.submit(call, item) for item in itertools.islice(remaining, 1)]
            yield answer


def fetched(array: jax.Array) -> np.ndarray:
    """The result of a very short program. Polling is quicker than being put to sleep and woken."""
    for _ in range(_MOST_POLLS):
        if array.is_ready():  # type: ignore[attr-defined]
            break
    return np.asarray(array)
