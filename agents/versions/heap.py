"""Giving memory back to the system. A follower is idle for nearly all of its life."""

import ctypes
import gc
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MIB = 1024 * 1024


def keep_heaps_small() -> None:
    """By default glibc gives each thread a heap, which keeps ever more of what is freed.

    This is for the whole process, so only the command does it.
    """
    limits = {_M_ARENA_MAX: 1, _M_TRIM_THRESHOLD: _MIB, _M_MMAP_THRESHOLD: 32 * _MIB}
    with suppress(AttributeError, OSError):
        for parameter, value in limits.items():
            ctypes.CDLL(None).mallopt(parameter, value)


def release_memory() -> None:
    gc.collect()
    with suppress(AttributeError, OSError):  # Only glibc has it.
        ctypes.CDLL(None).malloc_trim(0)
