"""An open regular file, which may have holes and bad sectors."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import Self, TypeAlias

from mergecast.agents.disk.fs import system

Status: TypeAlias = os.stat_result

CHUNK = 1024 * 1024
_SECTOR = 4096
_UNREADABLE = errno.EIO, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO)
_PROGRAM_MAGIC = b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"  # ELF and Mach-O
_FILE_CAPABILITIES = "security.capability"  # Like setuid, they must not pass to new data.


def is_owned(status: Status) -> bool:
    return status.st_uid == os.geteuid()


def is_root() -> bool:
    return os.geteuid() == 0


def stored_bytes(status: Status) -> int:
    return status.st_blocks * 512 if hasattr(status, "st_blocks") else status.st_size


class File:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._is_leased = False
        self.opened_as = self.status()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def status(self) -> Status:
        return os.fstat(self._descriptor)

    # Reading

    def read(self, offset: int, length: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(self._descriptor, length, offset)
        os.lseek(self._descriptor, offset, os.SEEK_SET)
        return os.read(self._descriptor, length)

    def is_hole(self, offset: int, length: int) -> bool:
        """It costs nothing for a file that was opened without holes."""
        size, end = self.opened_as.st_size, offset + length
        if end > size or stored_bytes(self.opened_as) >= size:
            return False
        try:
            return os.lseek(self._descriptor, offset, os.SEEK_DATA) >= end
        except OSError as error:
            return error.errno == errno.ENXIO

    def stretches(self, start: int, end: int) -> Iterator[tuple[int, int, bool]]:
        """The start and end of each stretch in a range, and whether it is data or a hole."""
        descriptor = self._descriptor
        while start < end:
            try:
                data = min(end, os.lseek(descriptor, start, os.SEEK_DATA))
                hole = min(end, os.lseek(descriptor, data, os.SEEK_HOLE)) if data < end else end
            except OSError as error:  # ENXIO means that no data follows. Others leave it open.
                data, hole = end if error.errno == errno.ENXIO else start, end
            if start < data:
                yield start, data, False
            if data < end:
                hole = hole if hole > data else end
                yield data, hole, True
            start = hole

    def readable(self, start: int, end: int) -> Iterator[tuple[int, bytes]]:
        """The range in chunks, each with its offset. Sectors that cannot be read are left out, or
        a bad sector would forbid the very repair that it calls for."""
        careful_until = start
        while start < end:
            is_careful = start < careful_until
            length = min(end - start, _SECTOR - start % _SECTOR if is_careful else CHUNK)
            try:
                data = self.read(start, length)
            except OSError as error:
                if error.errno not in _UNREADABLE:
                    raise
                if is_careful:
                    start += length
                else:
                    careful_until = start + length
                continue
            if not data:
                return
            yield start, data
            start += len(data)

    # Other programs

    def is_program(self) -> bool:
        """Or a library. It may be started at any moment, so it always counts as in use."""
        with suppress(OSError):
            return self.read(0, 4) in _PROGRAM_MAGIC
        return False

    def is_open_elsewhere(self) -> bool:
        """False also where the system will not tell."""
        return system.take_lease(self._descriptor) is False

    def watch(self) -> None:
        """Until it is closed, whoever opens the file has to wait."""
        self._is_leased = bool(system.take_lease(self._descriptor))

    def was_left_alone(self) -> bool:
        """Whether it is certain that nobody else has had the file open since `watch`."""
        return self._is_leased and system.has_lease(self._descriptor)

    # Writing

    def write(self, offset: int, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            written = os.pwrite(self._descriptor, rest, offset)
            rest, offset = rest[written:], offset + written

    def clear(self, start: int, end: int) -> None:
        """Make a range zeros: a hole, where the system can. A shorter file grows."""
        if (size := self.status().st_size) < end:
            self.truncate(end)
        if size > start and not system.punch_hole(self._descriptor, start, end):
            for first, last, is_data in self.stretches(start, min(size, end)):
                for offset in range(first, last, CHUNK) if is_data else ():
                    self.write(offset, bytes(min(CHUNK, last - offset)))

    def reserve(self, start: int, end: int) -> None:
        system.reserve(self._descriptor, start, end)

    def truncate(self, size: int) -> None:
        os.ftruncate(self._descriptor, size)

    def share_blocks_of(self, source: "File") -> bool:
        return system.reflink(source._descriptor, self._descriptor)

    def set_mode(self, mode: int) -> None:
        os.fchmod(self._descriptor, mode)

    def set_time(self, mtime: int) -> None:
        os.utime(self._descriptor, ns=(self.opened_as.st_atime_ns, mtime))

    def inherit(self, old: "File") -> None:
        """Take its owner and extended attributes as far as we are allowed to, and its mode."""
        status, new = old.status(), self._descriptor
        if (status.st_uid, status.st_gid) != (self.opened_as.st_uid, self.opened_as.st_gid):
            for owner in (-1, status.st_uid):
                with suppress(OSError):
                    os.fchown(new, owner, status.st_gid)
        with suppress(OSError, AttributeError):
            for name in set(os.listxattr(old._descriptor)) - {_FILE_CAPABILITIES}:
                with suppress(OSError):
                    os.setxattr(new, name, os.getxattr(old._descriptor, name))
        mode, made = status.st_mode & 0o777, self.status()
        if made.st_gid != status.st_gid:  # Another group gets no more than everybody had.
            mode &= ~0o070 | (mode & 0o007) << 3
        if stat.S_IMODE(made.st_mode) != mode:
            with suppress(PermissionError):  # FAT refuses any change, and the mode stays narrower.
                self.set_mode(mode)

    def take_group_of(self, folder: Status) -> None:
        """As a file that is made in a setgid folder does."""
        if folder.st_mode & stat.S_ISGID and folder.st_gid != self.opened_as.st_gid:
            with suppress(OSError):
                os.fchown(self._descriptor, -1, folder.st_gid)

    def start_writeback(self) -> None:
        """The disk then works while the network does, and the last flush has little left to do."""
        system.start_writeback(self._descriptor)

    def flush(self) -> None:
        system.hand_to_drive(self._descriptor)
        system.empty_drive_cache(self._descriptor)
