"""Calls that only Linux has, and that Python's `os` lacks. Elsewhere each does nothing."""

import ctypes
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

_SYNC_FILE_RANGE_WRITE = 2


def start_writeback(descriptor: int) -> None:
    """The disk then works while the network does, and the last sync has little left to do."""
    if call := _function("sync_file_range"):
        call(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


def sync_file_system(descriptor: int) -> bool:
    """Return whether all was flushed, and the kernel is one that would have reported a failure."""
    if not (call := _function("syncfs")):
        return False
    release = os.uname().release.replace("-", ".").split(".")
    return call(descriptor) == 0 and tuple(map(int, release[:2])) >= (5, 8)


@contextmanager
def watching(descriptor: int, *, enabled: bool) -> Iterator[Callable[[], bool]]:
    """Gives a test of whether we alone have had the file open since the block began.

    This takes a lease, so whoever opens the file meanwhile waits until the block ends.
    """
    import fcntl  # Windows has none, and can still plan

    is_leased = False
    if enabled and sys.platform == "linux":
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # The usual SIGIO would kill us.
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            is_leased = True
    try:
        yield lambda: is_leased and fcntl.fcntl(descriptor, fcntl.F_GETLEASE) == fcntl.F_WRLCK
    finally:
        if is_leased:
            with suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)


@cache
def _function(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
