"""Getting what was written onto the disk, so that it outlasts a loss of power.

On macOS `fsync` only hands data to the drive, which may keep it in its cache. `F_FULLFSYNC` empties
that cache. It is slow, but covers all that was synced on the drive before, so one serves many.
"""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_LOST_WRITES = (errno.EIO, errno.ENOSPC, errno.EDQUOT)


def sync(descriptor: int) -> None:
    _hand_to_drive(descriptor)
    _empty_drive_cache(descriptor)


@contextmanager
def syncing() -> Iterator[Callable[[int], None]]:
    """A `sync` for many files, which are all on the disk once the block has ended."""
    drives: dict[int, int] = {}

    def add(descriptor: int) -> None:
        _hand_to_drive(descriptor)
        if (drive := os.fstat(descriptor).st_dev) not in drives:
            drives[drive] = os.dup(descriptor)
            stack.callback(os.close, drives[drive])

    with ExitStack() as stack:
        yield add
        for descriptor in drives.values():
            _empty_drive_cache(descriptor)


def _hand_to_drive(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EINVAL):  # a medium with nothing to flush
            raise


def _empty_drive_cache(descriptor: int) -> None:
    import fcntl  # Windows has none, and can still plan

    if (request := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(descriptor, request)
        except OSError as error:
            # File systems that lack it refuse in many ways, and `fsync` is then all there is.
            if error.errno in _LOST_WRITES:
                raise
