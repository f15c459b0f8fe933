"""The end of a repair: modes and times, links and folders, and pruning. Each is done once."""

import errno
import stat
from collections.abc import Collection, Sequence
from functools import partial
from itertools import chain

from mergecast.agents.disk.backup.intents import Intent
from mergecast.agents.disk.backup.writer import CHANGED_MEANWHILE
from mergecast.agents.disk.fs import Status
from mergecast.agents.disk.repair.folders import Folders
from mergecast.agents.disk.repair.privacy import PrivacyGuard
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.repair.writer import FileWriter
from mergecast.agents.disk.tree import Entry
from mergecast.protocol.errors import listed
from mergecast.protocol.wording import counted


class Finisher:
    def __init__(self, space: Workspace, folders: Folders, writer: FileWriter) -> None:
        self._space, self._fs, self._index, self._tree = space, space.fs, space.index, space.tree
        self._folders, self._writer, self._outcome = folders, writer, space.outcome
        self._problems, self._metadata = space.problems, space.metadata
        self._links_left_out: set[str] = set()

    def finish_files(self, numbers: Sequence[int]) -> None:
        """They have all their data."""
        paths = {}
        for number in numbers:
            path = self._tree.path(number)
            if self._problems.attempt("finish", path, partial(self._finish_file, number)):
                self._problems.forget(path)
                paths[number] = path
        self.flush(paths.values())
        for number, path in paths.items():
            self._outcome.finished_files[number] = path not in self._problems

    def make_folders_and_links(self) -> None:
        finished, attempt = self._outcome.finished_others, self._problems.attempt
        for path in (entry.path for entry in self._tree.folders() if entry.path):
            if path not in finished and attempt("create", path, partial(self._folders.make, path)):
                self._problems.forget(path)
        for link in (entry for entry in self._tree.links() if entry.path not in finished):
            if attempt("make the link", link.path, partial(self._make_link, link)):
                self._problems.forget(link.path)

    def prune(self) -> None:
        assert self._space.unlisted
        for path in self._space.unlisted.to_prune(
            partial(self._problems.note_error, "look inside")
        ):
            if self._problems.attempt("prune", path, partial(self._folders.move_aside, path)):
                self._outcome.pruned.append(path)

    def finish_folders(self) -> None:
        """From the bottom up, since a folder's mode may shut us out of it."""
        guard = PrivacyGuard(self._space)
        for entry in sorted(self._tree.folders(), reverse=True, key=lambda each: each.path):
            if not entry.path or entry.path not in self._problems:
                step = partial(self._finish_folder, entry, guard)
                self._problems.attempt("set the mode and time", entry.path, step)
        if guard.not_opened:
            names = listed([str(self._fs.location / each) for each in sorted(guard.not_opened)], 4)
            self._outcome.tell(
                f"not opened to others as listed, since other files are in there: {names}"
            )
        if self._outcome.were_open:
            names = listed(self._outcome.were_open, 4)
            self._outcome.tell(f"restart the programs that have the old version open of: {names}")
        self._tell_what_cannot_be_stored()

    def set_time(self, entry: Entry) -> None:
        status = self._fs.status(entry.path)
        if status and entry.mtime is not None and not self._metadata.has_time(entry, status):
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
            status = self._fs.status(entry.path)
        mode = self._metadata.mode_to_give(entry, status) if status else None
        if not status or status.st_size != entry.size or (mode is not None and status.st_nlink > 1):
            raise OSError(errno.ESTALE, CHANGED_MEANWHILE)
        if mode is not None or not has_time_of_a_name(self._space, entry, status):
            status = self._set_metadata(number, entry, status, mode)
        if self._space.verified:
            self._space.verified.add(entry.path, status)

    def _set_metadata(self, number: int, entry: Entry, status: Status, mode: int | None) -> Status:
        self._folders.check_private(entry.path)
        self._writer.note(number, status)
        if mode is not None:
            self._fs.set_mode(entry.path, mode)
        if not has_time_of_a_name(self._space, entry, status):
            self.set_time(entry)
        now = self._fs.status(entry.path) or status
        for name in {number, *self._index.names_of(now)}:
            self._index.note_own_change(name, self._fs.status(self._tree.path(name)))
        if mode is not None and self._metadata.mode_to_give(entry, now) is not None:
            raise OSError(errno.ENOTSUP, f"the file system does not keep the mode {mode:o}")
        return now

    def _make_link(self, entry: Entry) -> None:
        fs, path = self._fs, entry.path
        status = fs.status(path)
        if not (status and stat.S_ISLNK(status.st_mode)) and not self._metadata.stores_link(entry):
            self._links_left_out.add(path)
            return
        status = self._folders.make_way(path, stat.S_IFLNK)
        if status and fs.target(path) != entry.target:
            self._folders.displace(path, status, stat.S_IFLNK)
            status = None
        if not status or not self._metadata.has_time(entry, status):
            self._space.backup.note(path, status, partial(Intent.of_link, entry.target, status))
            if not status:
                with self._space.probe.naming(path):
                    fs.make_link(path, entry.target)
            self.set_time(entry)
        self._outcome.finished_others.add(path)

    def _finish_folder(self, entry: Entry, guard: PrivacyGuard) -> None:
        if not (status := self._fs.folder_status(entry.path)):
            return  # The user has removed it since it was finished.
        if entry.path not in self._outcome.finished_others:
            rules = self._metadata if self._folders.was_made(entry.path) else guard
            if (mode := rules.mode_to_give(entry, status)) is not None:
                self._folders.set_mode(entry, status, mode)
        self.set_time(entry)
        self._outcome.finished_others.add(entry.path)

    def _tell_what_cannot_be_stored(self) -> None:
        lacks = ["permissions"] if self._space.probe.has_found_no_modes else []
        if links := len(self._links_left_out):
            lacks.append(
                f"links, so {counted(links, 'link')} {'is' if links == 1 else 'are'} left out"
            )
        if lacks:
            where = f"the file system of {self._fs.location}"
            self._outcome.tell(f"{where} cannot store {' or '.join(lacks)}")


def has_time_of_a_name(space: Workspace, entry: Entry, status: Status) -> bool:
    """Hard links have one time between them, so that of any of their listed names will do."""
    names = chain([entry], map(space.tree.file, space.index.names_of(status)))
    return any(space.metadata.has_time(name, status) for name in names)
