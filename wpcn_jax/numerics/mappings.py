"""Keeping a process that compiles many programs within Linux's limit on memory mappings.

Each kernel of a CPU program takes a few, and XLA crashes when it gets none. The usual limit is
reached after about a hundred programs.
"""

import gc
import math
import time
from pathlib import Path

import jax

_LIMIT, _MAPPINGS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_SECONDS_BETWEEN_COUNTS = 1.0
"""Counting takes milliseconds, and a second of compiling adds only a few hundred mappings."""

_counted_at = -math.inf
_not_ours = 0
"""What the last clearing left. Clearing again would not free them."""


def make_room_for_programs() -> None:
    """Drop JAX's compiled code if it fills half the room. What is needed is compiled again."""
    global _counted_at, _not_ours
    if time.monotonic() - _counted_at < _SECONDS_BETWEEN_COUNTS:
        return
    _counted_at = time.monotonic()
    try:
        limit, used = int(_LIMIT.read_text()), _count()
    except OSError:  # Other systems have no such limit.
        return
    if 2 * used > limit + _not_ours:
        jax.clear_caches()
        gc.collect()
        _not_ours = _count()


def _count() -> int:
    return _MAPPINGS.read_bytes().count(b"\n")
