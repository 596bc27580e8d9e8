"""Refusing a program that would exhaust the host's memory. An accelerator refuses by itself."""

import math
import os
import weakref
from typing import Any

import jax

_LEAST_CHECKED = 2**21
"""Entries in the largest argument. No program for fewer takes more than a few GB."""
_USABLE_SHARE = 0.7
"""The rest is for the system, and for the copies that a caller keeps."""
_FITTING = weakref.WeakSet[Any]()


def check_memory(program: Any, *arguments: Any) -> None:
    """Refuse a large call of a jitted function whose buffers XLA puts above the machine's."""
    largest = max(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments))
    if largest < _LEAST_CHECKED or jax.default_backend() != "cpu":
        return
    traced = program.trace(*arguments)
    if traced.jaxpr not in _FITTING:
        check_compiled(traced.lower().compile())  # The call then finds it compiled.
        _FITTING.add(traced.jaxpr)


def check_compiled(compiled: Any) -> None:
    sizes = compiled.memory_analysis()
    needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    if jax.default_backend() == "cpu" and needed > _USABLE_SHARE * (have := _host_memory()):
        raise ValueError(
            f"This problem needs {needed / 1e9:.3g} GB, which is too much of this machine's "
            f"{have / 1e9:.3g} GB. Use fewer epochs or nodes, or float32."
        )


def _host_memory() -> float:
    if not hasattr(os, "sysconf"):  # Windows refuses what it cannot back.
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
