"""Finding what a folder holds, and reading it for a manifest. No link is followed."""

import errno
import os
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from mergecast.agents.disk.exclusions import Exclusions
from mergecast.protocol.errors import InputError, listed
from mergecast.protocol.folders import paths
from mergecast.protocol.interface.events import Event, Notice
from mergecast.protocol.limits import MAX_ENTRIES

_CHANGED = "it changed while it was being read"
# A link or a named pipe may have taken a file's place since it was listed.
_WARILY = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)


class Listing:
    """Each kind maps a manifest's paths to their statuses. The top is the folder ""."""

    def __init__(self, root: str, version: int, tell: Callable[[Event], None]) -> None:
        self.folders: dict[str, os.stat_result] = {}
        self.files: dict[str, os.stat_result] = {}
        self.links: dict[str, os.stat_result] = {}
        self._root = os.fsencode(os.path.realpath(root))
        self._prefix = os.path.join(self._root, b"")  # noqa: PTH118
        self._shown_root = root
        self._version = version
        self._tell = tell
        self._unreadable: list[str] = []

    def walk(self, exclusions: Exclusions, leave_out: Collection[str | os.PathLike[str]]) -> None:
        unwanted = {self._place(paths.OWN_FOLDER)}
        unwanted |= {os.fsencode(os.path.realpath(each)) for each in leave_out}
        try:
            self.folders[""] = os.lstat(self._root)
            waiting = self._children("")
        except OSError as error:
            raise InputError(f"cannot read {self._shown_root}: {error.strerror}") from None
        for path in waiting:
            if (place := self._place(path)) in unwanted:
                continue
            with self.noting_failure(path):
                try:
                    status = os.lstat(place)
                except OSError:
                    if exclusions.covers(path, is_folder=True):
                        continue
                    raise
                is_folder = stat.S_ISDIR(status.st_mode)
                if not exclusions.covers(path, is_folder=is_folder):
                    self._add(path, status)
                    if is_folder:
                        waiting += self._children(path)

    @contextmanager
    def noting_failure(self, path: str) -> Iterator[None]:
        """The work goes on, so that one run names every path that needs attention."""
        try:
            yield
        except OSError as error:
            shown = os.path.join(self._shown_root, path)  # noqa: PTH118
            self._unreadable.append(f"{shown} ({error.strerror})")
            self._tell(Notice(f"cannot read {shown}: {error.strerror}"))

    def check_all_was_read(self) -> None:
        """A manifest with gaps would pass for whole, and pruning would act on it."""
        if self._unreadable:
            raise InputError(
                f"cannot read {listed(self._unreadable)}; --exclude leaves out what is not needed"
            )

    def target(self, link: str) -> str:
        return os.readlink(self._place(link)).decode(errors="surrogateescape")  # noqa: PTH115

    def pieces(self, path: str, piece_size: int) -> Iterator[bytes | int]:
        """Each piece of a file. For one that lies in a hole, only its length."""
        status = self.files[path]
        size = status.st_size
        is_sparse = hasattr(os, "SEEK_DATA") and status.st_blocks * 512 < size
        with open(self._place(path), "rb", opener=_open_warily) as file:
            _check_unchanged(status, file)
            data_at = -1
            for offset in range(0, size, piece_size):
                length = min(piece_size, size - offset)
                if is_sparse and data_at < offset:
                    data_at = _next_data(file, offset, size)
                if data_at >= offset + length:
                    yield length
                    continue
                if is_sparse:
                    file.seek(offset)
                if len(piece := file.read(length)) != length:
                    raise OSError(errno.EAGAIN, _CHANGED)
                yield piece
            _check_unchanged(status, file)

    def _place(self, path: str) -> bytes:
        """Names are UTF-8 on disk whatever the locale, or members would disagree about them."""
        return self._prefix + paths.to_bytes(path.replace("/", os.sep)) if path else self._root

    def _children(self, folder: str) -> list[str]:
        names = sorted(os.listdir(self._place(folder)))  # noqa: PTH208
        if not os.path.samestat(self.folders[folder], os.lstat(self._place(folder))):
            raise OSError(errno.EAGAIN, _CHANGED)
        prefix = folder and f"{folder}/"
        return [prefix + name.decode(errors="surrogateescape") for name in names]

    def _add(self, path: str, status: os.stat_result) -> None:
        if stat.S_ISDIR(status.st_mode):
            kind = self.folders
        elif stat.S_ISREG(status.st_mode):
            kind = self.files
        elif not stat.S_ISLNK(status.st_mode):
            self._tell(Notice(f"skipped {path}, a special file, which no manifest version holds"))
            return
        elif self._version == 1:
            self._tell(Notice(f"skipped {path}, a link; --manifest-version 2 keeps links"))
            return
        else:
            kind = self.links
        kind[path] = status
        if len(kind) - ("" in kind) > MAX_ENTRIES:
            raise InputError(
                f"there are more files, folders or links than the limit of {MAX_ENTRIES:,}"
            )


def _open_warily(place: str, flags: int) -> int:
    return os.open(place, flags | _WARILY)


def _check_unchanged(before: os.stat_result, file: BinaryIO) -> None:
    now = os.fstat(file.fileno())
    is_same = (now.st_size, now.st_mtime_ns) == (before.st_size, before.st_mtime_ns)
    if not (is_same and os.path.samestat(before, now)):
        raise OSError(errno.EAGAIN, _CHANGED)


def _next_data(file: BinaryIO, offset: int, size: int) -> int:
    try:
        return file.seek(offset, os.SEEK_DATA)
    except OSError as error:  # Any other error means that the file system cannot tell.
        return size if error.errno == errno.ENXIO else offset
