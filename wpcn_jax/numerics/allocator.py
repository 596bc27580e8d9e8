"""Keeping XLA's buffers in the process between calls."""

import functools
import os

import numpy as np


@functools.cache
def let_malloc_keep_buffers() -> None:
    """Free one untouched block, as any NumPy program might.

    glibc then reuses blocks up to that size. Otherwise it hands XLA's buffers back to the system
    after each call, and faulting them in again can take longer than the call. It holds for the
    whole process, so WPCN_KEEP_MEMORY=0 turns it off.
    """
    if os.environ.get("WPCN_KEEP_MEMORY") != "0":
        np.empty(31 * 2**20, np.uint8)
