"""Whether a path is still as the run left it, and so may be put back."""

import stat
from collections.abc import Sequence, Set
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from blake3 import blake3

from mergecast.agents.disk.backup import journal
from mergecast.agents.disk.backup.history import History, Reversal
from mergecast.agents.disk.backup.intents import ABSENT, digest_from
from mergecast.agents.disk.backup.journal import Created, EndState, Found, Shelved
from mergecast.agents.disk.backup.runs import Run, RunKind
from mergecast.agents.disk.fs import FileSystem, Status, inside, parent_of, way_to
from mergecast.agents.disk.fs.copying import walk
from mergecast.agents.disk.scan.collisions import is_same
from mergecast.protocol import InputError

# With no other record, a file that was written this long after the backup is somebody else's work.
_LAST_WRITES_WITHIN = 10 * 60 * 10**9
_CHANGED, _REMOVED = "changed since the repair", "removed since the repair"


class RefusalError(Exception):
    """Its text says why the path is left alone."""


class UndoStep(NamedTuple):
    change: Reversal
    now: Status | None
    stored: str | None
    """Where the thing waits that takes the path's place, if one does."""
    is_checked: bool


class ConflictCheck:
    def __init__(
        self, fs: FileSystem, history: History, later_runs: Sequence[Run], *, force: bool
    ) -> None:
        self._fs, self._history, self._later_runs, self._force = fs, history, later_runs, force

    def step_for(self, change: Reversal, restored: Set[str], removed: Set[str]) -> UndoStep | None:
        """None if the path is as it was before the run. The sets say what this undo has done."""
        now = self._fs.status(change.path)
        stored = self._stored(change, now)
        if not stored and not self._needs_work(change, now):
            return None
        try:
            is_checked = self._check(change, now)
            if now and (stored or isinstance(change.origin, Created)):
                self._check_inside(change, removed)
            if not self._new_mounts.isdisjoint(way_to(change.path)):
                raise RefusalError("lies in a mount that was made since the repair")
            parent = parent_of(change.path)
            if parent not in restored and not self._fs.folder_status(parent):
                raise RefusalError(f"its folder was {_REMOVED}")
        except RefusalError:
            if not self._force:
                raise
            is_checked = False
        if now and not is_checked and not stored and _lacks_an_end(change, now):
            raise RefusalError("was cut short since the repair, which kept only a part of it")
        return UndoStep(change, now, stored, is_checked)

    def _stored(self, change: Reversal, now: Status | None) -> str | None:
        if not isinstance(change.origin, Shelved):
            return None
        location = f"{self._history.run.shelf(change.origin.shelf)}/{change.path}"
        if status := self._fs.status(location):
            return None if is_same(now, status) else location
        # A kill came before it was put there, or after it was taken out. Or else it was deleted.
        if change.left and change.path not in self._history.progress.begun:
            raise RefusalError("its backup is gone")
        return None

    def _needs_work(self, change: Reversal, now: Status | None) -> bool:
        """For a path with nothing on a shelf. Raises where even force could not put it back."""
        if isinstance(change.origin, Created):
            return bool(now)
        if not change.found or (now and not change.patches and _is_as(change.found, now)):
            return False
        if not now:
            raise RefusalError(_REMOVED)
        if stat.S_IFMT(now.st_mode) != stat.S_IFMT(change.found.mode):
            raise RefusalError(_CHANGED)
        return True

    def _check(self, change: Reversal, now: Status | None) -> bool:
        """Raise if there is a sign of a later change. True if there is proof of none."""
        proof, is_begun = self._history.proof, change.path in self._history.progress.begun
        has_record = proof.exists if is_begun else change.left or proof.is_from_the_run
        if not has_record:  # An earlier release was killed, or wrote no journal.
            is_changed = bool(now or not is_begun) and self._seems_changed(change, now)
        elif not now:  # A kill may have come between moving one thing out and the other in.
            is_changed = not is_begun and not self._may_be_absent(change)
        elif is_begun and self._fits_an_intent(change.path, now):
            is_changed = False
        else:
            is_changed = not self._is_the_runs_work(change, now)
        if is_changed:
            raise RefusalError(_CHANGED if now else _REMOVED)
        return bool(has_record)

    def _may_be_absent(self, change: Reversal) -> bool:
        if change.left:
            return change.left.mode == 0
        intents = self._history.proof.intents.get(change.path)
        return not intents or intents[-1].old_size == ABSENT

    def _is_the_runs_work(self, change: Reversal, now: Status) -> bool:
        history, left = self._history, change.left
        if left and not _is_as_left(change, left, now):
            return False
        if left and not history.proof.is_from_the_run:
            return self._has_data_as_left(change, left, now)
        return self._fits_an_intent(change.path, now)

    def _fits_an_intent(self, path: str, now: Status) -> bool:
        proof = self._history.proof
        intents = proof.intents.get(path, ())
        return any(each.fits(self._fs, path, now, proof.last) for each in intents)

    @cached_property
    def _new_mounts(self) -> set[str]:
        """Those on folders that the run has made."""
        mounts = set()
        for path in (each.path for each in self._history.changes if each.origin):
            with suppress(OSError):
                if (status := self._fs.folder_status(path)) and self._fs.is_mount(path, status):
                    mounts.add(path)
        return mounts

    def _check_inside(self, change: Reversal, removed: Set[str]) -> None:
        history, path = self._history, change.path
        if history.run.kind is not RunKind.UNDO:
            names = self._fs.names_in_any(path)
            is_ours = all(inside(path, name) in removed for name in names)
        else:  # An undo moves folders in with all that they hold.
            things = islice(walk(self._fs, path), 1, None)
            is_ours = all(
                each in removed or self._came_with(change, each, now) for each, now in things
            )
        if not is_ours:
            raise RefusalError("holds something that is new or changed since the repair")

    def _came_with(self, folder: Reversal, path: str, now: Status) -> bool:
        if self._history.proof.is_from_the_run:
            return self._fits_an_intent(path, now)
        return folder.left is not None and now.st_mtime_ns <= folder.left.ctime

    # The rest is for the runs of earlier releases, which noted no intents.

    def _seems_changed(self, change: Reversal, now: Status | None) -> bool:
        if not change.is_journaled and not (now and stat.S_ISREG(now.st_mode)):
            return True
        too_late = self._history.last_sign_of_life + _LAST_WRITES_WITHIN
        return now is not None and not stat.S_ISDIR(now.st_mode) and now.st_mtime_ns > too_late

    def _has_data_as_left(self, change: Reversal, left: EndState, now: Status) -> bool:
        if stat.S_ISDIR(now.st_mode):
            return True
        if left.digest and self._digest(change) != left.digest:
            return False
        if left.digest and change.digested is None:
            return True
        # A program can put the time back after its write, but not the change time.
        has_moved = now.st_ino == left.inode and now.st_ctime_ns != left.ctime
        return not has_moved or change.path in self._changed_by_later_runs

    def _digest(self, change: Reversal) -> str:
        with self._fs.open(change.path) as file:
            if change.digested is None:
                return digest_from(file, 0)
            hasher = blake3()
            for start, length in change.digested:
                for _, data in file.readable(start, start + length):
                    hasher.update(data)
        return hasher.hexdigest(16)

    @cached_property
    def _changed_by_later_runs(self) -> set[str]:
        paths: set[str] = set()
        for run in self._later_runs:
            with suppress(InputError):
                paths.update(record.path for record, _ in journal.read(self._fs, run.journal))
        return paths


def _is_as_left(change: Reversal, left: EndState, now: Status) -> bool:
    if stat.S_ISDIR(now.st_mode):  # One that the run made is judged by what it holds.
        return stat.S_ISDIR(left.mode) if change.origin else now.st_mode == left.mode
    return (now.st_mode, now.st_size, now.st_mtime_ns) == (left.mode, left.size, left.mtime)


def _is_as(found: Found, now: Status) -> bool:
    if now.st_mode != found.mode or (stat.S_ISREG(now.st_mode) and now.st_size != found.size):
        return False
    return stat.S_ISDIR(now.st_mode) or now.st_mtime_ns == found.mtime


def _lacks_an_end(change: Reversal, now: Status) -> bool:
    """Whether the file has lost old bytes that the backup does not hold either."""
    if change.origin or not change.found or not stat.S_ISREG(now.st_mode):
        return False
    reach = now.st_size
    for offset, length in sorted((patch.offset, patch.length) for patch, _ in change.patches):
        if offset <= reach:
            reach = max(reach, offset + length)
    return reach < change.found.size
