"""Taking one path back. Whatever that replaces is first kept, just as a repair would keep it."""

import os
import stat

from mergecast.agents.disk.backups import Backups, copy
from mergecast.agents.disk.backups.access import look, move, opened, set_mode
from mergecast.agents.disk.backups.records import Bytes, Created, Found
from mergecast.agents.disk.backups.runs import Run
from mergecast.agents.disk.backups.sparse import clear, write_at
from mergecast.agents.disk.flushing import sync
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.undo.history import Change
from mergecast.agents.disk.undo.judging import Step

_LARGEST_KEPT_WHOLE = 64 * 1024 * 1024


class Restorer:
    def __init__(self, tree: Tree, run: Run, backups: Backups) -> None:
        self._tree, self._run, self._backups = tree, run, backups

    def take(self, step: Step) -> None:
        """Taking the same step again after a kill does no harm."""
        change, path = step.change, step.change.path
        if isinstance(change.origin, Created):
            self._backups.move_aside(path)
            return
        if step.stored:
            self._swap_in(step.stored, path)
        elif _is_worth_a_copy(step):
            self._backups.keep_whole(path)
        now = look(self._tree, path)
        if change.found and now and stat.S_IFMT(now.st_mode) == stat.S_IFMT(change.found.mode):
            self._backups.note_metadata(path, now)
            self._rewrite(change, change.found, now)

    def close_to_others(self, change: Change) -> None:
        """Take away the access that others did not have to the old bytes."""
        now, found = look(self._tree, change.path), change.found
        if now and found and (excess := now.st_mode & ~found.mode & 0o077):
            self._backups.note_metadata(change.path, now)
            set_mode(self._tree, change.path, stat.S_IMODE(now.st_mode) & ~excess)

    def _swap_in(self, stored: str, path: str) -> None:
        self._backups.move_aside(path)
        self._backups.note_created(path)
        try:
            move(self._tree, stored, path)
        except OSError:
            status = look(self._tree, stored)
            if not status or not stat.S_ISREG(status.st_mode):
                raise
            copy(self._tree, stored, path)  # the path may be on another file system

    def _rewrite(self, change: Change, found: Found, now: os.stat_result) -> None:
        tree, path = self._tree, change.path
        if stat.S_ISREG(now.st_mode):
            new_data = bool(change.patches) or now.st_size != found.size
            if not new_data and (now.st_mode, now.st_mtime_ns) == (found.mode, found.mtime):
                return
            if now.st_nlink > 1:  # its other names are not ours to change
                copy(tree, path, path)
            if new_data:
                self.close_to_others(change)
                self._patch(change, found.size, now.st_size)
        self._set_metadata(found, look(tree, path) or now)

    def _patch(self, change: Change, old_size: int, size: int) -> None:
        path = change.path
        ranges = [(path, patch.offset, patch.length) for patch, _ in change.patches]
        self._backups.keep([*ranges, (path, old_size, max(0, size - old_size))])
        with (
            self._tree.file(self._run.journal) as (journal, _),
            opened(self._tree, path, os.O_RDWR) as (file, _),
        ):
            for patch, position in reversed(change.patches):
                if isinstance(patch, Bytes):
                    write_at(file, os.pread(journal, patch.length, position), patch.offset)
                else:
                    clear(file, patch.offset, patch.offset + patch.length)
            os.ftruncate(file, old_size)
            sync(file)

    def _set_metadata(self, found: Found, now: os.stat_result) -> None:
        if not stat.S_ISDIR(now.st_mode) and now.st_mtime_ns != found.mtime:
            parent, name = self._tree.parent_and_name(found.path)
            times = now.st_atime_ns, found.mtime
            os.utime(name, ns=times, dir_fd=parent, follow_symlinks=False)
        if now.st_mode != found.mode and not stat.S_ISLNK(now.st_mode):
            # Whoever can write a journal must not get a setuid program out of it.
            allowed = 0o7777 if stat.S_ISDIR(now.st_mode) else 0o1777
            set_mode(self._tree, found.path, found.mode & allowed)


def _is_worth_a_copy(step: Step) -> bool:
    """What may be the user's own work is easier to get at as a whole file than as ranges."""
    now, found = step.now, step.change.found
    if step.checked or not now or not found or not stat.S_ISREG(now.st_mode):
        return False
    loses_data = bool(step.change.patches) or now.st_size > found.size
    return loses_data and now.st_size <= _LARGEST_KEPT_WHOLE
