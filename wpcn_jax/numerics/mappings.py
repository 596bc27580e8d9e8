"""Keeping a process that compiles many programs within Linux's limit on memory mappings.

Each kernel of a CPU program takes a few, and XLA crashes when it gets none. The usual limit is
reached after about a hundred solves of different shapes.
"""

import gc
from pathlib import Path

import jax

_LIMIT, _MAPPINGS = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")


def make_room_for_programs() -> None:
    """Past half the limit, drop all compiled code. What is needed again is compiled again."""
    try:
        is_crowded = 2 * _MAPPINGS.read_bytes().count(b"\n") > int(_LIMIT.read_text())
    except OSError:  # Other systems have no such limit.
        return
    if is_crowded:
        jax.clear_caches()
        gc.collect()
