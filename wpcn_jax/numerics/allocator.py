"""Keeping XLA's buffers in the process between calls."""

import ctypes
import functools
import os
import platform

# From glibc's malloc.h. XLA's threads allocate from heaps of 64 MiB, which the padding preserves.
_M_TOP_PAD, _M_MMAP_THRESHOLD = -2, -3
_SETTINGS = {_M_TOP_PAD: 2**26, _M_MMAP_THRESHOLD: 2**25}


@functools.cache
def let_malloc_keep_buffers() -> None:
    """Otherwise glibc returns them after each call, and faulting them in can outlast the call.

    It holds for the whole process, so WPCN_KEEP_MEMORY=0 turns it off. So do the user's own
    settings for malloc.
    """
    tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name in os.environ for name in ("MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_")
    )
    if (
        os.environ.get("WPCN_KEEP_MEMORY") != "0"
        and not tuned
        and platform.libc_ver()[0] == "glibc"
    ):
        for setting, size in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, size)
