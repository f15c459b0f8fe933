"""Whether a path is still as the run left it, and so may be put back."""

import stat
from collections.abc import Sequence, Set
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from blake3 import blake3

from mergecast.agents.disk.backup import journal
from mergecast.agents.disk.backup.aims import ABSENT, digest_from
from mergecast.agents.disk.backup.history import Change, History
from mergecast.agents.disk.backup.journal import Created, Found, Left, Shelved
from mergecast.agents.disk.backup.runs import Kind, Run
from mergecast.agents.disk.fs import FileSystem, Status, inside, parent_of
from mergecast.agents.disk.fs.copying import walk
from mergecast.agents.disk.scan.collisions import is_same
from mergecast.protocol import InputError

# With no other record, a file that was written this long after the backup is somebody else's work.
_LAST_WRITES_WITHIN = 10 * 60 * 10**9
_CHANGED, _REMOVED = "changed since the repair", "removed since the repair"


class RefusalError(Exception):
    """Its text says why the path is left alone."""


class Step(NamedTuple):
    change: Change
    now: Status | None
    stored: str | None
    """Where the thing waits that takes the path's place, if one does."""
    is_checked: bool


class Judge:
    def __init__(
        self, fs: FileSystem, history: History, later_runs: Sequence[Run], *, force: bool
    ) -> None:
        self._fs, self._history, self._later_runs, self._force = fs, history, later_runs, force

    def step_for(self, change: Change, restored: Set[str], removed: Set[str]) -> Step | None:
        """None if the path is as it was before the run. The sets say what this undo has done."""
        now = self._fs.status(change.path)
        stored = self._stored(change, now)
        if not stored and not self._needs_work(change, now):
            return None
        try:
            is_checked = self._check(change, now)
            if now and (stored or isinstance(change.origin, Created)):
                self._check_inside(change, removed)
            elif not now and (parent := parent_of(change.path)) not in restored:
                status = self._fs.status(parent)
                if not (status and stat.S_ISDIR(status.st_mode)):
                    raise RefusalError(f"its folder was {_REMOVED}")
        except RefusalError:
            if not self._force:
                raise
            is_checked = False
        if now and not is_checked and not stored and _lacks_an_end(change, now):
            raise RefusalError("was cut short since the repair, which kept only a part of it")
        return Step(change, now, stored, is_checked)

    def _stored(self, change: Change, now: Status | None) -> str | None:
        if not isinstance(change.origin, Shelved):
            return None
        place = f"{self._history.run.shelf(change.origin.shelf)}/{change.path}"
        if status := self._fs.status(place):
            return None if is_same(now, status) else place
        # A kill came before it was put there, or after it was taken out. Or else it was deleted.
        if change.left and change.path not in self._history.progress.begun:
            raise RefusalError("its backup is gone")
        return None

    def _needs_work(self, change: Change, now: Status | None) -> bool:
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

    def _check(self, change: Change, now: Status | None) -> bool:
        """Raise if there is a sign of a later change. True if there is proof of none."""
        history, left = self._history, change.left
        proof, is_begun = history.proof, change.path in history.progress.begun
        aims = proof.aims.get(change.path, ())
        is_aimed = proof.is_from_the_run and history.run.kind is not Kind.UNDO
        has_no_record = not proof.exists if is_begun else not (left or proof.is_from_the_run)
        if has_no_record:  # An earlier release was killed, or wrote no journal.
            if (now or not is_begun) and self._seems_changed(change, now):
                raise RefusalError(_CHANGED if now else _REMOVED)
            return False
        if not now:  # A kill may have come between moving one thing out and the other in.
            was_empty = left.mode == 0 if left else not aims or aims[-1].old_size == ABSENT
            if not (was_empty or is_begun):
                raise RefusalError(_REMOVED)
            return True
        is_as_left = left is not None and _is_as_left(change, left, now)
        if is_as_left and left and not is_aimed and self._has_data_as_left(change, left, now):
            return True
        may_be_ours = is_begun or not left or (is_as_left and is_aimed)
        if may_be_ours and any(aim.fits(self._fs, change.path, now, proof.last) for aim in aims):
            return True
        raise RefusalError(_CHANGED)

    def _check_inside(self, change: Change, removed: Set[str]) -> None:
        path, left = change.path, change.left
        if self._history.run.kind is Kind.UNDO and left:  # It moves folders in with all they hold.
            things = (status for _, status in walk(self._fs, path))
            if all(each.st_mtime_ns <= max(left.mtime, left.ctime) for each in things):
                return
        if any(inside(path, name) not in removed for name in self._fs.names_in_any(path)):
            raise RefusalError("holds something that is new or changed since the repair")

    # The rest is for runs that have noted no aims: undos, and the repairs of earlier releases.

    def _seems_changed(self, change: Change, now: Status | None) -> bool:
        if not change.is_journaled and not (now and stat.S_ISREG(now.st_mode)):
            return True
        too_late = self._history.last_sign_of_life + _LAST_WRITES_WITHIN
        return now is not None and not stat.S_ISDIR(now.st_mode) and now.st_mtime_ns > too_late

    def _has_data_as_left(self, change: Change, left: Left, now: Status) -> bool:
        if stat.S_ISDIR(now.st_mode):
            return True
        if left.digest and self._digest(change) != left.digest:
            return False
        if left.digest and change.digested is None:
            return True
        # A program can put the time back after its write, but not the change time.
        has_moved = now.st_ino == left.inode and now.st_ctime_ns != left.ctime
        return not has_moved or change.path in self._changed_by_later_runs

    def _digest(self, change: Change) -> str:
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


def _is_as_left(change: Change, left: Left, now: Status) -> bool:
    if stat.S_ISDIR(now.st_mode):  # One that the run made is judged by what it holds.
        return stat.S_ISDIR(left.mode) if change.origin else now.st_mode == left.mode
    return (now.st_mode, now.st_size, now.st_mtime_ns) == (left.mode, left.size, left.mtime)


def _is_as(found: Found, now: Status) -> bool:
    if now.st_mode != found.mode or (stat.S_ISREG(now.st_mode) and now.st_size != found.size):
        return False
    return stat.S_ISDIR(now.st_mode) or now.st_mtime_ns == found.mtime


def _lacks_an_end(change: Change, now: Status) -> bool:
    """Whether the file has lost old bytes that the backup does not hold either."""
    if change.origin or not change.found or not stat.S_ISREG(now.st_mode):
        return False
    reach = now.st_size
    for offset, length in sorted((patch.offset, patch.length) for patch, _ in change.patches):
        if offset <= reach:
            reach = max(reach, offset + length)
    return reach < change.found.size
