"""The end of a repair: modes and times, links and folders, and pruning. Each is done once."""

import errno
import stat
from collections.abc import Collection, Sequence
from functools import partial

from mergecast.agents.disk.backup.aims import Aim
from mergecast.agents.disk.backup.keeper import CHANGED_MEANWHILE, Keeper
from mergecast.agents.disk.fs import Status
from mergecast.agents.disk.repair.folders import Folders
from mergecast.agents.disk.repair.privacy import PrivacyGuard
from mergecast.agents.disk.repair.updater import Updater
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.repair.writer import Writer
from mergecast.agents.disk.tree import Entry


class Finisher:
    def __init__(
        self, space: Workspace, keeper: Keeper, folders: Folders, writer: Writer, updater: Updater
    ) -> None:
        self._space, self._fs, self._index, self._tree = space, space.fs, space.index, space.tree
        self._keeper, self._folders, self._writer, self._updater = keeper, folders, writer, updater
        self._problems, self._shapes = space.problems, space.shapes
        self._finished: set[str] = set()
        """Folders and links. What the user does to them from now on stays."""
        self.links_left_out: set[str] = set()
        self.not_opened: list[str] = []

    def finish_files(self, numbers: Sequence[int]) -> list[int]:
        """Return those that are now as they should be, and on the disk."""
        paths = {}
        for number in numbers:
            path = self._tree.path(number)
            if self._problems.attempt("finish", path, partial(self._finish_file, number)):
                self._problems.forget(path)
                paths[number] = path
        self.flush(paths.values())
        return [number for number, path in paths.items() if path not in self._problems]

    def make_folders_and_links(self) -> None:
        for entry in (*self._tree.folders(), *self._tree.links()):
            if entry.path and entry.path not in self._finished:
                is_link = entry.kind == stat.S_IFLNK
                step = (
                    partial(self._make_link, entry)
                    if is_link
                    else partial(self._folders.make, entry.path)
                )
                if self._problems.attempt(
                    "make the link" if is_link else "create", entry.path, step
                ):
                    self._problems.forget(entry.path)

    def prune(self) -> list[str]:
        assert self._space.unlisted
        going = self._space.unlisted.to_prune(partial(self._problems.note_error, "look inside"))
        self._problems.attempt("prune", "", partial(self._folders.rescue_from, going))
        move = self._keeper.move_aside
        return [
            path for path in going if self._problems.attempt("prune", path, partial(move, path))
        ]

    def finish_folders(self) -> None:
        """From the bottom up, since a folder's mode may shut us out of it."""
        self._finished -= (new := self._folders.take_new())
        guard = PrivacyGuard(self._space)
        for entry in sorted(self._tree.folders(), reverse=True, key=lambda each: each.path):
            if not entry.path or entry.path not in self._problems:
                step = partial(self._finish_folder, entry, None if entry.path in new else guard)
                self._problems.attempt("set the mode and time", entry.path, step)
        self.not_opened += guard.not_opened

    def set_time(self, entry: Entry) -> None:
        status = self._fs.status(entry.path)
        if status and entry.mtime is not None and not self._shapes.has_time(entry, status):
            self._fs.set_time(entry.path, entry.mtime)

    def flush(self, paths: Collection[str]) -> None:
        self._fs.flush(paths, partial(self._problems.note_error, "sync"))

    def _finish_file(self, number: int) -> None:
        index, entry = self._index, self._tree.file(number)
        status = self._writer.make_way(number)
        if index.is_disturbed(number) and not index.check_again(number):
            raise OSError(errno.ESTALE, CHANGED_MEANWHILE)  # It is too late to ask the others.
        if not status:
            self._writer.write(number, [])
        else:
            # A new mode would be its other names' too, which are not ours to change.
            detach = status.st_nlink > 1 and self._shapes.mode_to_give(entry, status) is not None
            if detach or status.st_size > entry.size:
                for _ in self._updater.complete(number, detach=detach):
                    pass
                status = None
        status = status or self._fs.status(entry.path)
        if not status or status.st_size != entry.size:
            raise OSError(errno.ESTALE, CHANGED_MEANWHILE)
        mode = self._shapes.mode_to_give(entry, status)
        if mode is not None or not has_time_of_a_name(self._space, entry, status):
            status = self._reshape(number, entry, status, mode)
        if self._space.verified:
            self._space.verified.add(entry.path, status)

    def _reshape(self, number: int, entry: Entry, status: Status, mode: int | None) -> Status:
        self._folders.check_private(entry.path)
        self._writer.note(number, status)
        if mode is not None:
            self._fs.set_mode(entry.path, mode)
        if not has_time_of_a_name(self._space, entry, status):
            self.set_time(entry)
        now = self._fs.status(entry.path) or status
        for name in {number, *self._index.names_of(now)}:
            self._index.note_own_change(name, self._fs.status(self._tree.path(name)))
        if mode is not None and self._shapes.mode_to_give(entry, now) is not None:
            raise OSError(errno.ENOTSUP, f"the file system does not keep the mode {mode:o}")
        return now

    def _make_link(self, entry: Entry) -> None:
        fs, path = self._fs, entry.path
        status = fs.status(path)
        if not (status and stat.S_ISLNK(status.st_mode)) and not self._shapes.stores_link(entry):
            self.links_left_out.add(path)
            return
        status = self._folders.make_way(path, stat.S_IFLNK)
        if status and fs.target(path) != entry.target:
            self._folders.displace(path, status, stat.S_IFLNK)
            status = None
        if not status or not self._shapes.has_time(entry, status):
            self._keeper.note(path, status, partial(Aim.at_link, entry.target, status))
            if not status:
                with self._space.probe.naming(path):
                    fs.make_link(path, entry.target)
            self.set_time(entry)
        self._finished.add(path)

    def _finish_folder(self, entry: Entry, guard: PrivacyGuard | None) -> None:
        status = self._fs.status(entry.path)
        if not status or not stat.S_ISDIR(status.st_mode):
            return  # The user has removed it since it was finished.
        if entry.path not in self._finished:
            mode = (guard or self._shapes).mode_to_give(entry, status)
            if mode is not None:
                self._folders.set_mode(entry, status, mode)
        self.set_time(entry)
        self._finished.add(entry.path)


def has_time_of_a_name(space: Workspace, entry: Entry, status: Status) -> bool:
    """Hard links have one time between them, so that of any of their listed names will do."""
    names = map(space.tree.file, space.index.names_of(status))
    return space.shapes.has_time(entry, status) or any(
        space.shapes.has_time(e, status) for e in names
    )
