"""Reading and writing files that have holes and bad sectors."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import suppress

CHUNK = 1024 * 1024
_SECTOR = 4096
_UNREADABLE = (errno.EIO, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO))
_PUNCH_HOLE_AND_KEEP_SIZE = 3


def stretches(descriptor: int, start: int, end: int) -> Iterator[tuple[int, int, bool]]:
    """The start and end of each stretch in a range, and whether it is data rather than a hole."""
    while start < end:
        try:
            data = min(end, os.lseek(descriptor, start, os.SEEK_DATA))
            hole = min(end, os.lseek(descriptor, data, os.SEEK_HOLE)) if data < end else end
        except OSError as error:  # ENXIO says that no data follows; any other, that none can tell
            data, hole = end if error.errno == errno.ENXIO else start, end
        if start < data:
            yield start, data, False
        if data < end:
            hole = hole if hole > data else end
            yield data, hole, True
        start = hole


def readable(descriptor: int, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """The range in chunks, each with its offset. Sectors that cannot be read are left out, or a
    bad sector would forbid the very repair that it calls for."""
    careful_until = start
    while start < end:
        careful = start < careful_until
        length = min(end - start, _SECTOR - start % _SECTOR if careful else CHUNK)
        try:
            data = os.pread(descriptor, length, start)
        except OSError as error:
            if error.errno not in _UNREADABLE:
                raise
            if careful:
                start += length
            else:
                careful_until = start + length
            continue
        if not data:
            return
        yield start, data
        start += len(data)


def write_at(descriptor: int, data: bytes, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwritev(descriptor, [rest], offset)
        rest, offset = rest[written:], offset + written


def clear(descriptor: int, start: int, end: int) -> None:
    """Make a range zeros: a hole, where the system can punch one."""
    if sys.platform == "linux":
        import ctypes

        with suppress(AttributeError):
            span = ctypes.c_int64(start), ctypes.c_int64(end - start)
            if ctypes.CDLL(None).fallocate64(descriptor, _PUNCH_HOLE_AND_KEEP_SIZE, *span) == 0:
                return
    for first, last, is_data in stretches(descriptor, start, end):
        if is_data:
            for offset in range(first, last, CHUNK):
                write_at(descriptor, bytes(min(CHUNK, last - offset)), offset)
