"""The listed folders, and what stands where a listed path belongs."""

import errno
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from mergecast.agents.disk.backup.aims import ABSENT, Aim
from mergecast.agents.disk.backup.keeper import Keeper
from mergecast.agents.disk.fs import ObstacleError, Status, parent_of, way_to
from mergecast.agents.disk.fs.copying import lies_in_a_mount
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.tree import Entry
from mergecast.protocol.errors import quoted

_OTHERS_LOOK_INSIDE = 0o055


class Folders:
    def __init__(self, space: Workspace, keeper: Keeper, on_replace: Callable[[str], None]) -> None:
        self._space, self._fs, self._keeper = space, space.fs, keeper
        self._on_replace = on_replace
        self._entries = {entry.path: entry for entry in space.tree.folders()}
        self._exposed: set[str] = set()
        self._new: set[str] = set()

    def close_private_ones(self) -> None:
        """Before anything is put into them. Those that we make start out private."""
        for entry in self._entries.values():
            with suppress(OSError):  # The folder is named when it is finished.
                self._space.index.collisions.check(entry.path)
                status = self._fs.status(entry.path)
                if status and stat.S_ISDIR(status.st_mode):
                    excess = self._space.shapes.excess(entry, status)
                    if excess & _OTHERS_LOOK_INSIDE:
                        self._exposed.add(entry.path)
                        self.set_mode(entry, status, stat.S_IMODE(status.st_mode) & ~excess)
                        self._exposed.remove(entry.path)

    def check_private(self, path: str) -> None:
        for folder in self._exposed.intersection(way_to(path)) if self._exposed else ():
            raise OSError(errno.EPERM, f"{quoted(folder or '.', 80)} cannot be made private")

    def make(self, path: str) -> None:
        if not self.make_way(path, stat.S_IFDIR):
            entry = self._entries[path]
            self._keeper.note(path, None, partial(self._aim, entry, None))
            with self._space.probe.naming(path):
                self._fs.make_folder(path, 0o777 if entry.mode is None else 0o700)
            self._new.add(path)

    def take_new(self) -> set[str]:
        """Those made since the last call."""
        new, self._new = self._new, set()
        return new

    def set_mode(self, entry: Entry, status: Status, mode: int) -> None:
        self._keeper.note(entry.path, status, partial(self._aim, entry, status))
        self._fs.set_mode(entry.path, mode)

    def make_way(self, path: str, kind: int) -> Status | None:
        """Make its folders, and move aside a thing of another kind. Return what is then there."""
        self._space.index.collisions.check(path)
        if not (status := self._fs.status(path)):
            parent = self._fs.status(parent_of(path))
            if not (parent and stat.S_ISDIR(parent.st_mode)):
                self.make(parent_of(path))
        elif stat.S_IFMT(status.st_mode) != kind:
            self.displace(path, status, kind)
            return None
        return status

    def displace(self, path: str, status: Status, kind: int) -> None:
        check_displaceable(self._space, path, status, kind)
        self.rescue_from([path])
        self._keeper.move_aside(path)
        self._space.release()
        self._space.problems.forget(path)
        self._on_replace(path)

    def rescue_from(self, paths: Iterable[str]) -> None:
        """These are about to go, with all that they hold."""
        going, holders = set(paths), self._space.index.sources.paths_with_strays()
        self._space.drafts.rescue_from(p for p in holders if not going.isdisjoint([p, *way_to(p)]))

    def _aim(self, entry: Entry, status: Status | None) -> Aim:
        return Aim(
            stat.S_IFDIR, self._space.shapes.on_the_way(entry, status), 0 if status else ABSENT
        )


def check_displaceable(space: Workspace, path: str, status: Status, kind: int) -> None:
    """Raise unless the thing may move into the backup, to make way for one of this kind."""

    def fail(_: str, error: OSError) -> None:
        raise error

    if not (space.unlisted and space.options.backup):
        raise ObstacleError(path, kind)
    is_spared = space.unlisted.is_excluded(path, status) or space.fs.is_mount(path, status)
    if stat.S_ISDIR(status.st_mode) and not is_spared:
        inside = space.unlisted.walk(fail, path)
        is_spared = lies_in_a_mount(space.fs, path) or any(each.is_spared for each in inside)
    if is_spared:
        cause = "something that is excluded, mounted or has a .mergecast is in the way"
        raise OSError(errno.EEXIST, cause)
