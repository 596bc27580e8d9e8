"""What suits a CPU or an accelerator: the sizes of work, and the threads that call JAX."""

import contextvars
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from wpcn_jax.numerics.arrays import is_traced
from wpcn_jax.numerics.precision import working_precision


class Tuning(NamedTuple):
    """The sizes of work that suit a kind of device.

    Attributes:
        epochs_per_turn: What a sweep streams at once, summed over the points side by side.
        epochs_per_piece: How much of a turn is decided at once. With a power of two, the rows of a
            table would contend for the same lines of a CPU's cache, at a third more time.
        gains_per_turn: The same in gains, which bounds the memory.
        gains_per_call: What a sweep streams before the host is asked. A call cannot be interrupted.
        gains_of_topologies: The gains of the topologies that are solved side by side.
        loops_factor: How many times more independent loops it takes at once than fit a CPU's cache.
        speed: How many times as fast as two quick cores it streams.
        fewest_side_by_side: Fewer episodes than this take their small steps sooner on a CPU.
    """

    epochs_per_turn: int = 2**15
    epochs_per_piece: int = 2**13 + 32
    gains_per_turn: int = 2**22
    gains_per_call: int = 2**25
    gains_of_topologies: int = 2**18
    loops_factor: int = 1
    speed: int = 1
    fewest_side_by_side: int = 0


CPU = Tuning()
"""A CPU is quickest on what fits its cache."""

ACCELERATOR = Tuning(
    epochs_per_turn=2**22,
    epochs_per_piece=2**22,
    gains_per_turn=2**25,
    gains_per_call=2**34,
    gains_of_topologies=2**23,
    loops_factor=64,
    speed=100,
    fewest_side_by_side=256,
)
"""An accelerator needs far more work to be busy."""


def tuning() -> Tuning:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def stepping_device(given: Any = None, side_by_side: int = 1) -> Any:
    """The default device for work that goes one small step at a time.

    That is the CPU, unless the caller has chosen a device, or has placed or traces what is given.
    """
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is not None or side_by_side >= tuning().fewest_side_by_side:
        return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
    if any(is_traced(leaf) or getattr(leaf, "committed", False) for leaf in jax.tree.leaves(given)):
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None


def is_on_cpu(array: Any) -> bool:
    return not isinstance(array, jax.Array) or all(d.platform == "cpu" for d in array.devices())


def gpu_remedy() -> str:
    """How to give JAX an NVIDIA GPU on this system."""
    if sys.platform == "win32":
        return "JAX has no CUDA build for Windows itself: to use the GPU, install wpcn-jax in WSL2."
    return "To use the GPU, run this in a checkout of wpcn-jax: pip install '.[cuda]'"


Item = TypeVar("Item")
Answer = TypeVar("Answer")

Work = Callable[[Item], Answer]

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


def in_threads(work: Work[Item, Answer], items: Iterable[Item], threads: int) -> Iterator[Answer]:
    """`map`, which runs ahead by at most one call in each thread."""
    if threads == 1:
        yield from map(work, items)
        return
    x64, context = working_precision() == np.float64, contextvars.copy_context()

    def call(item: Item) -> Answer:
        with jax.enable_x64(x64):  # Like the context, it may be local to the caller's thread.
            return jax.block_until_ready(context.copy().run(work, item))

    with ThreadPoolExecutor(threads) as pool:
        calls = (pool.submit(call, item) for item in items)
        running = [*itertools.islice(calls, threads)]
        while running:
            answer = running.pop(0).result()
            running += itertools.islice(calls, 1)
            yield answer


def in_like_parts(work: Work[Item, Answer], items: Sequence[Item], most: int) -> Iterator[Answer]:
    """`in_threads` for calls that share a program. The first runs alone, and compiles it."""
    yield work(items[0])
    yield from in_threads(work, items[1:], most)


def fetched(array: jax.Array) -> np.ndarray:
    """The result of a very short program. Polling is quicker than being put to sleep and woken."""
    for _ in range(_MOST_POLLS):
        if array.is_ready():  # type: ignore[attr-defined]
            break
    return np.asarray(array)
