"""The calls that differ between systems, or that Python's `os` lacks. All take descriptors."""

import ctypes
import errno
import os
import signal
import struct
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

if sys.platform != "win32":  # Windows can still plan, and describe a folder.
    import fcntl

_SYNC_FILE_RANGE_WRITE = 2
_KEEP_SIZE, _PUNCH_HOLE_AND_KEEP_SIZE = 1, 3
_FICLONE = 0x40049409
_AT_NO_FOLLOWING = 0x100 | 0x800  # Neither links nor automounts are followed.
_STATX_MNT_ID, _STATX_BYTES, _STATX_MASK_AND_MNT_ID = 0x1000, 256, struct.Struct("=I140xQ")
_LOST_WRITES = errno.EIO, errno.ENOSPC, errno.EDQUOT


def try_to_lock(descriptor: int) -> bool:
    """False if somebody else has the lock. Some network file systems have no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def hand_to_drive(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EINVAL):  # This medium has nothing to flush.
            raise


def empty_drive_cache(descriptor: int) -> None:
    """On macOS `fsync` leaves data in the drive's cache. This is slow, but covers all that was
    handed to the drive before, so one call serves many files."""
    if (request := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(descriptor, request)
        except OSError as error:
            # File systems that lack it refuse in many ways, and `fsync` is then all there is.
            if error.errno in _LOST_WRITES:
                raise


def flush_file_system(descriptor: int) -> bool:
    """Return whether all was flushed, and the kernel is one that would have reported a failure."""
    if not (call := _linux_function("syncfs")):
        return False
    release = os.uname().release.replace("-", ".").split(".")
    return call(descriptor) == 0 and tuple(map(int, release[:2])) >= (5, 8)


def start_writeback(descriptor: int) -> None:
    if call := _linux_function("sync_file_range"):
        call(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


def punch_hole(descriptor: int, start: int, end: int) -> bool:
    call, span = _linux_function("fallocate64"), map(ctypes.c_int64, (start, end - start))
    return bool(call) and call(descriptor, _PUNCH_HOLE_AND_KEEP_SIZE, *span) == 0


def reserve(descriptor: int, start: int, end: int) -> None:
    """Take the blocks now, where the system can, and leave the file's length as it is."""
    call, span = _linux_function("fallocate64"), map(ctypes.c_int64, (start, end - start))
    if (
        call
        and call(descriptor, _KEEP_SIZE, *span)
        and (code := ctypes.get_errno()) in _LOST_WRITES
    ):
        raise OSError(code, os.strerror(code))


def reflink(source: int, target: int) -> bool:
    """Let the two share their blocks until one is changed, as Btrfs and XFS can."""
    if sys.platform == "linux":
        with suppress(OSError):
            fcntl.ioctl(target, _FICLONE, source)
            return True
    return False


def take_lease(descriptor: int) -> bool | None:
    """False if the file is open or mapped elsewhere, and None if the system will not tell.

    Whoever opens the file now waits until the descriptor is closed.
    """
    if sys.platform != "linux":
        return None
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # The usual SIGIO would kill us.
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def has_lease(descriptor: int) -> bool:
    return fcntl.fcntl(descriptor, fcntl.F_GETLEASE) == fcntl.F_WRLCK


def mount_id(parent: int, name: str) -> int:
    """On Linux, a bind mount has its parent's `st_dev`, and only this tells the two apart."""
    if sys.platform != "linux":
        return os.lstat(name, dir_fd=parent).st_dev
    facts, statx = ctypes.create_string_buffer(_STATX_BYTES), _linux_function("statx")
    if statx and statx(parent, os.fsencode(name), _AT_NO_FOLLOWING, _STATX_MNT_ID, facts) == 0:
        mask, id_ = _STATX_MASK_AND_MNT_ID.unpack_from(facts)
        if mask & _STATX_MNT_ID:  # Linux has it there since 5.8.
            return int(id_)
    descriptor = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=parent)
    try:
        text = Path(f"/proc/self/fdinfo/{descriptor}").read_text()
        return int(text.partition("mnt_id:")[2].split()[0])
    except (FileNotFoundError, IndexError):
        raise OSError(errno.ENOTSUP, "this kernel needs /proc to tell mounts apart") from None
    finally:
        os.close(descriptor)


@cache
def _linux_function(name: str) -> Any:
    return (
        getattr(ctypes.CDLL(None, use_errno=True), name, None) if sys.platform == "linux" else None
    )
