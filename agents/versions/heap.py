"""Giving memory back to the system. A follower is idle for nearly all of its life."""

import ctypes
import gc
from contextlib import suppress

_M_ARENA_MAX = -8


def use_one_heap() -> None:
    """By default glibc gives each thread a heap, and never shrinks those. It is for the whole
    process, so only the command does this."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    gc.collect()
    with suppress(AttributeError, OSError):  # Only glibc has it.
        ctypes.CDLL(None).malloc_trim(0)
