"""Finding what a folder holds, and reading it for a manifest."""

import errno
import stat
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

from mergecast.agents.disk.fs import FileSystem, ObstacleError, Status, inside
from mergecast.agents.disk.fs.names import OWN_NAMES
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.tree import HASHES, Policy, hash_of_zeros
from mergecast.protocol.errors import InputError, listed
from mergecast.protocol.interface.events import Event, Notice
from mergecast.protocol.limits import MAX_ENTRIES

_CHANGED = "it changed while it was being read"


class Listed(NamedTuple):
    """The part of a status that is needed, in a quarter of the memory."""

    mode: int
    size: int
    mtime: int
    inode: int

    @classmethod
    def of(cls, status: Status) -> Self:
        return cls(status.st_mode, status.st_size, status.st_mtime_ns, status.st_ino)


class Listing:
    """Each kind is by path. The top is the folder ""."""

    def __init__(self, fs: FileSystem, policy: Policy, tell: Callable[[Event], None]) -> None:
        self.folders: dict[str, Listed] = {}
        self.files: dict[str, Listed] = {}
        self.links: dict[str, Listed] = {}
        self._fs, self._policy, self._tell = fs, policy, tell
        self._unreadable: list[str] = []

    def walk(self, exclusions: Exclusions, leave_out: Collection[str]) -> None:
        try:
            waiting = self._children("")
            self._add("", self._status(""))
        except OSError as error:
            raise InputError(f"cannot read {self._fs.location}: {error.strerror}") from None
        for path in (path for path in waiting if path not in leave_out):
            with self.noting_failure(path):
                try:
                    status = self._status(path)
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
            shown = self._fs.location / path
            cause = _CHANGED if isinstance(error, ObstacleError) else error.strerror
            self._unreadable.append(f"{shown} ({cause})")
            self._tell(Notice(f"cannot read {shown}: {cause}"))

    def check_all_was_read(self) -> None:
        """A manifest with gaps would pass for whole, and pruning would act on it."""
        if self._unreadable:
            raise InputError(
                f"cannot read {listed(self._unreadable)}; --exclude leaves out what is not needed"
            )

    def hashes(self, path: str, piece_size: int) -> Iterator[str]:
        """Of each piece of a file, until one cannot be read. Holes are not read."""
        found, hash_name = self.files[path], self._policy.hash_name
        with self.noting_failure(path), self._fs.open(path) as file:
            _check_unchanged(found, file.opened_as)
            for offset in range(0, found.size, piece_size):
                length = min(piece_size, found.size - offset)
                if file.is_hole(offset, length):
                    yield hash_of_zeros(hash_name, length)
                elif len(piece := file.read(offset, length)) == length:
                    yield HASHES[hash_name](piece)
                else:
                    raise OSError(errno.EAGAIN, _CHANGED)
            _check_unchanged(found, file.status())

    def _status(self, path: str) -> Status:
        if not (status := self._fs.status(path)):
            raise OSError(errno.EAGAIN, _CHANGED)
        return status

    def _children(self, folder: str) -> list[str]:
        return [inside(folder, name) for name in self._fs.names_in(folder) if name not in OWN_NAMES]

    def _add(self, path: str, status: Status) -> None:
        if stat.S_ISDIR(status.st_mode):
            kind = self.folders
        elif stat.S_ISREG(status.st_mode):
            kind = self.files
        elif not stat.S_ISLNK(status.st_mode):
            self._tell(Notice(f"skipped {path}, a special file, which no manifest version holds"))
            return
        elif not self._policy.lists_everything:
            self._tell(Notice(f"skipped {path}, a link; --manifest-version 2 keeps links"))
            return
        else:
            kind = self.links
        kind[path] = Listed.of(status)
        if len(kind) - ("" in kind) > MAX_ENTRIES:
            raise InputError(
                f"there are more files, folders or links than the limit of {MAX_ENTRIES:,}"
            )


def _check_unchanged(before: Listed, now: Status) -> None:
    if before[1:] != Listed.of(now)[1:]:
        raise OSError(errno.EAGAIN, _CHANGED)
