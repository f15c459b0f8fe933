"""Finding what a folder holds, and reading it for a manifest."""

import errno
import posixpath
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

from mergecast.agents.disk.fs import FileSystem, ObstacleError, Status, inside, parent_of
from mergecast.agents.disk.fs.names import OWN_NAMES, path_within
from mergecast.agents.disk.scan.earlier import Earlier
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.tree import HASHES, Policy, hash_of_zeros
from mergecast.protocol.errors import InputError, listed
from mergecast.protocol.folders import anchors
from mergecast.protocol.interface.events import Event, Notice
from mergecast.protocol.limits import MAX_ENTRIES
from mergecast.protocol.wording import counted

_CHANGED = "it changed while it was being read"
_MOST_NAMED = 4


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

    def __init__(
        self, fs: FileSystem, policy: Policy, tell: Callable[[Event], None], earlier: Earlier | None
    ) -> None:
        self.earlier = earlier
        self.folders: dict[str, Listed] = {}
        self.files: dict[str, Listed] = {}
        self.links: dict[str, Listed] = {}
        self._fs, self._policy, self._tell = fs, policy, tell
        self._unreadable: list[str] = []

    def take_only(self, name: str) -> None:
        """Nothing is learnt of the file's neighbours, nor of its folder."""
        with self.noting_failure(name):
            self._add(name, status := self._status(name))
            # Earlier releases apply this mode, so it lets in only those who may read the file.
            readers = status.st_mode & 0o044
            mode = stat.S_IFDIR | 0o700 | readers | readers >> 2
            self.folders[""] = Listed(mode, 0, status.st_mtime_ns, 0)
        self.check_all_was_read()

    def walk(self, exclusions: Exclusions, things: Sequence[Path]) -> None:
        """The `things` are left out, also where a link leads to them."""
        leave_out = {path_within(self._fs.location, each) for each in things}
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
                is_excluded = exclusions.covers(path, is_folder=is_folder)
                if not (is_excluded or self._fs.leads_into(path, things)):
                    self._add(path, status)
                    if is_folder:
                        waiting += self._children(path)

    def targets(self) -> dict[str, str]:
        """Of the links. The user is told of those that will be of no use in a copy."""
        targets = {}
        for path in sorted(self.links):
            with self.noting_failure(path):
                targets[path] = self._fs.target(path)
        if self._fs.follows_links:
            paths, fault, advice = [*targets], "nowhere or in a circle", "such a link stays a link"
        else:
            paths = [path for path, target in targets.items() if _leaves_the_top(path, target)]
            fault, advice = "out of the folder", "--follow-links sends what they point to"
        if paths:
            links = f"{counted(len(paths), 'link')} {'leads' if len(paths) == 1 else 'lead'}"
            self._tell(Notice(f"{links} {fault} ({listed(paths, _MOST_NAMED)}); {advice}"))
        return targets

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

    def hashes(self, path: str, piece_size: int) -> Iterator[tuple[str, bytes]]:
        """Of each piece of a file, with its anchor, until one cannot be read."""
        found, hash_name = self.files[path], self._policy.hash_name
        has_anchors = self._policy.lists_everything and found.size > piece_size
        with self.noting_failure(path), self._fs.open(path) as file:
            _check_unchanged(found, file.opened_as)
            for offset in range(0, found.size, piece_size):
                length = min(piece_size, found.size - offset)
                if file.is_hole(offset, length):
                    yield hash_of_zeros(hash_name, length), anchors.NO_ANCHOR
                elif len(piece := file.read(offset, length)) == length:
                    hash_ = HASHES[hash_name](piece)
                    yield (
                        hash_,
                        anchors.anchor_of(piece) if has_anchors and hash_ else anchors.NO_ANCHOR,
                    )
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
            if self.earlier:
                self.earlier.note(path, status)
        elif not stat.S_ISLNK(status.st_mode):
            self._tell(Notice(f"skipped {path}, a special file, which no manifest version holds"))
            return
        elif not self._policy.lists_everything:
            advice = (
                "" if self._fs.follows_links else ", and --follow-links lists what they point to"
            )
            self._tell(Notice(f"skipped {path}, a link; --manifest-version 2 keeps links{advice}"))
            return
        else:
            kind = self.links
        kind[path] = Listed.of(status)
        if len(kind) - ("" in kind) > MAX_ENTRIES:
            raise InputError(
                f"there are more files, folders or links than the limit of {MAX_ENTRIES:,}"
            )


def _leaves_the_top(link: str, target: str) -> bool:
    """In a copy, so does an absolute one that leads back in."""
    return posixpath.normpath(posixpath.join(parent_of(link), target)).split("/")[0] in ("", "..")


def _check_unchanged(before: Listed, now: Status) -> None:
    if before[1:] != Listed.of(now)[1:]:
        raise OSError(errno.EAGAIN, _CHANGED)
