"""The listed folders, and what stands where a listed path belongs."""

import errno
import stat
from contextlib import suppress
from functools import partial

from mergecast.agents.disk.backup.intents import ABSENT, Intent
from mergecast.agents.disk.fs import ObstacleError, Status, parent_of, way_to
from mergecast.agents.disk.fs.copying import lies_in_a_mount, walk
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.tree import Entry
from mergecast.protocol.errors import quoted

_OTHERS_LOOK_INSIDE = 0o055


class Folders:
    def __init__(self, space: Workspace) -> None:
        self._space, self._fs, self._backup = space, space.fs, space.backup
        self._entries = {entry.path: entry for entry in space.tree.folders()}
        self._exposed: set[str] = set()
        self._made: set[str] = set()

    def close_private_ones(self) -> None:
        """Before anything is put into them. Those that we make start out private."""
        for entry in self._entries.values():
            with suppress(OSError):  # The folder is named when it is finished.
                self._space.collisions.check(entry.path)
                status = self._fs.folder_status(entry.path)
                excess = self._space.metadata.excess(entry, status) if status else 0
                if status and excess & _OTHERS_LOOK_INSIDE:
                    self._exposed.add(entry.path)
                    self.set_mode(entry, status, stat.S_IMODE(status.st_mode) & ~excess)
                    self._exposed.remove(entry.path)

    def check_private(self, path: str) -> None:
        if self._exposed and (exposed := self._exposed.intersection(way_to(path))):
            raise OSError(errno.EPERM, f"{quoted(min(exposed) or '.', 80)} cannot be made private")

    def was_made(self, path: str) -> bool:
        return path in self._made

    def make(self, path: str) -> None:
        if path in self._space.outcome.finished_others:
            raise OSError(errno.ESTALE, f"{quoted(path, 80)} was removed after it was finished")
        if not self.make_way(path, stat.S_IFDIR):
            entry = self._entries[path]
            self._backup.note(path, None, partial(self._intent, entry, None))
            with self._space.probe.naming(path):
                self._fs.make_folder(path, 0o777 if entry.mode is None else 0o700)
            self._made.add(path)

    def set_mode(self, entry: Entry, status: Status, mode: int) -> None:
        self._backup.note(entry.path, status, partial(self._intent, entry, status))
        self._fs.set_mode(entry.path, mode)

    def make_way(self, path: str, kind: int) -> Status | None:
        """Make its folders, and move aside a thing of another kind. Return what is then there."""
        self._space.collisions.check(path)
        with self._space.probe.naming(path):
            status = self._fs.status(path)
        if status and stat.S_IFMT(status.st_mode) != kind:
            self.displace(path, status, kind)
            return None
        if not status and not self._fs.folder_status(parent_of(path)):
            self.make(parent_of(path))
        return status

    def displace(self, path: str, status: Status, kind: int) -> None:
        check_displaceable(self._space, path, status, kind)
        self.move_aside(path)
        self._space.problems.forget(path)
        self._space.outcome.replaced.add(path)

    def move_aside(self, path: str) -> None:
        if self._space.sources.has_strays:
            self._space.drafts.rescue_from(each for each, _ in walk(self._fs, path))
        self._backup.move_aside(path)
        self._space.release()

    def _intent(self, entry: Entry, status: Status | None) -> Intent:
        modes = self._space.metadata.modes_on_the_way(entry, status)
        return Intent(stat.S_IFDIR, modes, 0 if status else ABSENT)


def check_displaceable(space: Workspace, path: str, status: Status, kind: int) -> None:
    """Raise unless the thing may move into the backup, to make way for one of this kind."""

    def fail(_: str, error: OSError) -> None:
        raise error

    if space.tree.is_one_file and stat.S_ISDIR(status.st_mode):
        raise OSError(errno.EEXIST, "a folder of that name is in the way")
    if not (space.unlisted and space.options.backup):
        raise ObstacleError(path, kind)
    is_spared = space.unlisted.is_excluded(path, status) or space.fs.is_mount(path, status)
    if stat.S_ISDIR(status.st_mode) and not is_spared:
        inside = space.unlisted.walk(fail, path)
        is_spared = lies_in_a_mount(space.fs, path) or any(each.is_spared for each in inside)
    if is_spared:
        cause = "something that is excluded, mounted or has a .mergecast is in the way"
        raise OSError(errno.EEXIST, cause)
