"""Opening things inside one folder, and never outside it.

Each step of a path is opened relative to the one before, without following links. So a link, even
one that appears while we work, cannot lead anywhere else.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Self

from mergecast.agents.disk.flushing import sync, syncing
from mergecast.agents.disk.unlocking import open_own
from mergecast.protocol import InputError, SwarmError

_FOLDERS_KEPT_OPEN = 16
_KINDS = {stat.S_IFDIR: "a folder", stat.S_IFREG: "a regular file", stat.S_IFLNK: "the listed link"}
_WRONG_KIND = (errno.ELOOP, errno.ENOTDIR, errno.EISDIR, errno.ENXIO, errno.EMLINK)


class InTheWayError(OSError):
    """Its `filename` is the path of the very thing, and `strerror` says what belongs there."""

    @classmethod
    def of(cls, path: str, kind: int) -> Self:
        return cls(errno.EINVAL, _KINDS[kind], path)

    @property
    def cause(self) -> str:
        return f"is a link or something else that is not {self.strerror}"


class Tree:
    """Paths are a manifest's: relative, checked, with "/" between names. "" is the top."""

    def __init__(self, location: Path, root: int) -> None:
        self.location = location
        self._root = root
        self._folders: dict[str, int] = {}
        self.may_unlock = False
        """Whether what the user owns and may not open gets that permission for a moment."""

    @classmethod
    @contextmanager
    def claim(cls, location: Path, *, to_write: bool = True) -> Iterator[Self]:
        """To write, the folder is created if need be, and locked against a second agent."""
        if os.name != "posix":
            raise InputError("repairing folders needs Linux, macOS or another POSIX system")
        import fcntl

        try:
            if to_write:
                _make_durably(location)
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
            tree.forget_folders()
            os.close(root)

    @contextmanager
    def explaining(self, verb: str, path: str) -> Iterator[None]:
        try:
            yield
        except InTheWayError as error:
            raise InputError(
                f"{self.location / error.filename} {error.cause}; move it away and try again"
            ) from None
        except OSError as error:
            raise SwarmError(f"cannot {verb} {self.location / path}: {error.strerror}") from None

    def forget_folders(self) -> None:
        """An open folder may since have been moved, even out of the tree."""
        while self._folders:
            os.close(self._folders.popitem()[1])

    def check_in_place(self) -> None:
        with suppress(OSError):
            if os.path.samestat(self.location.stat(), os.fstat(self._root)):
                return
        raise SwarmError(f"{self.location} was moved or removed during the repair")

    def folder(self, path: str, *, create: bool = False) -> int:
        """A descriptor that is valid until the next call of any method."""
        if not path:
            return self._root
        if path not in self._folders:
            parent, name = self.parent_and_name(path, create=create)
            flags = os.O_RDONLY | os.O_DIRECTORY
            try:
                opened = self._open(parent, path, flags)
            except FileNotFoundError:
                if not create:
                    raise
                with suppress(FileExistsError):
                    os.mkdir(name, dir_fd=parent)
                opened = self._open(parent, path, flags)
            if len(self._folders) >= _FOLDERS_KEPT_OPEN:
                os.close(self._folders.pop(next(iter(self._folders))))
            self._folders[path] = opened
        return self._folders[path]

    def has_folder(self, path: str) -> bool:
        with self.explaining("read", path):
            try:
                self.folder(path)
            except FileNotFoundError:
                return False
        return True

    def parent_and_name(self, path: str, *, create: bool = False) -> tuple[int, str]:
        parent, _, name = path.rpartition("/")
        return self.folder(parent, create=create), native(name)

    @contextmanager
    def file(self, path: str, flags: int = os.O_RDONLY) -> Iterator[tuple[int, os.stat_result]]:
        descriptor, status = self.open_file(path, flags)
        try:
            yield descriptor, status
        finally:
            os.close(descriptor)

    def open_file(self, path: str, flags: int, mode: int = 0o666) -> tuple[int, os.stat_result]:
        """A regular file's descriptor, which the caller closes, and its status."""
        parent, _ = self.parent_and_name(path, create=bool(flags & os.O_CREAT))
        # Without O_NONBLOCK, a named pipe in the file's place would hang us.
        descriptor = self._open(parent, path, flags | os.O_NONBLOCK, mode)
        try:
            return descriptor, _regular(path, os.fstat(descriptor))
        except OSError:
            os.close(descriptor)
            raise

    def status(self, path: str) -> os.stat_result | None:
        """Of a regular file, or None if there is nothing at the path."""
        status = self.look_at(path)
        return status and _regular(path, status)

    def look_at(self, path: str) -> os.stat_result | None:
        """The status of a thing of any kind, or None if there is nothing at the path."""
        try:
            parent, name = self.parent_and_name(path)
            return os.lstat(name or ".", dir_fd=parent)
        except FileNotFoundError:
            return None

    def names_in(self, path: str) -> list[str]:
        return sorted(map(from_native, os.listdir(self.folder(path))))  # noqa: PTH208

    def remove(self, path: str) -> None:
        parent, name = self.parent_and_name(path)
        os.unlink(name, dir_fd=parent)

    def rename(self, source: str, target: str) -> None:
        self._between(os.rename, source, target)

    def link(self, source: str, target: str) -> None:
        self._between(partial(os.link, follow_symlinks=False), source, target)

    def sync_way_to(self, path: str) -> None:
        with syncing() as add:
            while path:
                path = path.rpartition("/")[0]
                add(self.folder(path))

    def _open(self, parent: int, path: str, flags: int, mode: int = 0o666) -> int:
        name = native(path.rpartition("/")[2])
        try:
            try:
                return os.open(name, flags | os.O_NOFOLLOW, mode, dir_fd=parent)
            except PermissionError:
                if self.may_unlock and (opened := open_own(parent, name, flags)) is not None:
                    return opened
                raise
        except OSError as error:
            if error.errno in _WRONG_KIND:
                kind = stat.S_IFDIR if flags & os.O_DIRECTORY else stat.S_IFREG
                raise InTheWayError.of(path, kind) from None
            raise

    def _between(self, call: Callable[..., None], source: str, target: str) -> None:
        source_parent, source_name = self.parent_and_name(source)
        source_parent = os.dup(source_parent)
        try:
            parent, name = self.parent_and_name(target, create=True)
            call(source_name, name, src_dir_fd=source_parent, dst_dir_fd=parent)
        finally:
            os.close(source_parent)


def native(path: str) -> str:
    """Names are UTF-8 on disk whatever the locale, or members would disagree about them."""
    return path if path.isascii() else os.fsdecode(path.encode(errors="surrogateescape"))


def from_native(name: str) -> str:
    return os.fsencode(name).decode(errors="surrogateescape")


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def way_to(path: str) -> list[str]:
    """The folders that hold a path, from the top down."""
    return ["", *(path[:at] for at, char in enumerate(path) if char == "/")] if path else []


def _regular(path: str, status: os.stat_result) -> os.stat_result:
    if not stat.S_ISREG(status.st_mode):
        raise InTheWayError.of(path, stat.S_IFREG)
    return status


def _make_durably(location: Path) -> None:
    for folder in reversed([each for each in (location, *location.parents) if not each.exists()]):
        with suppress(FileExistsError):
            folder.mkdir()
        with suppress(PermissionError):  # one may be allowed to write a folder and not to read it
            descriptor = os.open(folder.parent, os.O_RDONLY)
            try:
                sync(descriptor)
            finally:
                os.close(descriptor)
