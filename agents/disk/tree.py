"""Opening things inside one folder, and never outside it.

Each step of a path is opened relative to the one before, without following links. So a link, even
one that appears while we work, cannot lead anywhere else.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from mergecast.protocol import InputError, SwarmError

_FOLDERS_KEPT_OPEN = 16
_WRONG_KIND = (errno.ELOOP, errno.ENOTDIR, errno.EISDIR, errno.ENXIO, errno.EMLINK)


class Tree:
    """Paths are a manifest's: relative, checked, with "/" between names. "" is the top."""

    def __init__(self, location: Path, root: int) -> None:
        self.location = location
        self._root = root
        self._folders: dict[str, int] = {}

    @classmethod
    @contextmanager
    def claim(cls, location: Path, *, to_write: bool = True) -> Iterator[Self]:
        """To write, the folder is created if need be, and locked against a second agent."""
        if os.name != "posix":
            raise InputError("repairing folders needs Linux, macOS or another POSIX system")
        import fcntl

        try:
            if to_write:
                with suppress(FileExistsError):
                    location.mkdir(parents=True)
                    _sync(os.open(location.parent, os.O_RDONLY))
            root = os.open(location, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise InputError(f"cannot use the folder {location}: {error.strerror}") from None
        tree = cls(location, root)
        try:
            try:
                if to_write:
                    fcntl.flock(root, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another agent is at work in {location}") from None
            except OSError:
                pass  # some network file systems have no locks
            yield tree
        finally:
            for descriptor in (root, *tree._folders.values()):
                os.close(descriptor)

    @contextmanager
    def explaining(self, verb: str, path: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            place = self.location / path
            if error.errno in _WRONG_KIND:
                raise InputError(
                    f"{place} is, or lies behind, a link or something else of the wrong kind; "
                    "move that away and try again"
                ) from None
            raise SwarmError(f"cannot {verb} {place}: {error.strerror}") from None

    def folder(self, path: str, *, create: bool = False) -> int:
        """A descriptor that is valid until the next call of any method."""
        if not path:
            return self._root
        if path not in self._folders:
            parent, name = self.parent_and_name(path, create=create)
            if create:
                with suppress(FileExistsError):
                    os.mkdir(name, dir_fd=parent)
            opened = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
            if len(self._folders) >= _FOLDERS_KEPT_OPEN:
                os.close(self._folders.pop(next(iter(self._folders))))
            self._folders[path] = opened
        return self._folders[path]

    def parent_and_name(self, path: str, *, create: bool = False) -> tuple[int, str]:
        parent, _, name = path.rpartition("/")
        return self.folder(parent, create=create), name

    @contextmanager
    def file(self, path: str, flags: int = os.O_RDONLY) -> Iterator[tuple[int, os.stat_result]]:
        """A regular file's descriptor and status."""
        parent, name = self.parent_and_name(path, create=bool(flags & os.O_CREAT))
        # Without O_NONBLOCK, a named pipe in the file's place would hang us.
        descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=parent)
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise OSError(errno.EISDIR, "not a regular file")
            yield descriptor, status
        finally:
            os.close(descriptor)

    def status(self, path: str) -> os.stat_result | None:
        """Of a regular file, or None if there is nothing at the path."""
        try:
            with self.file(path) as (_, status):
                return status
        except FileNotFoundError:
            return None

    def rename(self, source: str, target: str) -> None:
        source_parent, source_name = self.parent_and_name(source)
        source_parent = os.dup(source_parent)
        try:
            parent, name = self.parent_and_name(target, create=True)
            os.rename(source_name, name, src_dir_fd=source_parent, dst_dir_fd=parent)
        finally:
            os.close(source_parent)

    def sync_way_to(self, path: str) -> None:
        while path:
            path = path.rpartition("/")[0]
            os.fsync(self.folder(path))


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
