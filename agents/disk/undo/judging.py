"""Whether a path is still as the run left it, and so may be put back."""

import os
import stat
from collections.abc import Set
from dataclasses import dataclass
from typing import NamedTuple

from mergecast.agents.disk.backups.access import look, names_in
from mergecast.agents.disk.backups.records import Created, Found, Left, Shelved, digest_of
from mergecast.agents.disk.backups.runs import Kind
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.undo.history import Change, History

# Without a record, a file that was written this long after the last backup is somebody else's work.
_LAST_WRITES_WITHIN = 10 * 60 * 10**9
_CHANGED, _REMOVED = "changed since the repair", "removed since the repair"


class RefusalError(Exception):
    """Its text says why the path is left alone."""


class Step(NamedTuple):
    change: Change
    now: os.stat_result | None
    stored: str | None
    """Where the thing waits that takes the path's place, if one does."""
    checked: bool


@dataclass(frozen=True)
class Judge:
    tree: Tree
    history: History
    begun: Set[str]
    """What an undo that was cut short may have left half way."""
    is_latest: bool
    """Whether nothing of ours can have moved a change time since."""
    force: bool

    def step_for(self, change: Change, removed: Set[str]) -> Step | None:
        """None if the path is as it was before the run."""
        now = look(self.tree, change.path)
        stored = self._stored(change, now)
        if isinstance(change.origin, Created):
            if not now:
                return None
        elif not stored:
            if not change.found or (now and not change.patches and _is_as(change.found, now)):
                return None
            if not now:
                raise RefusalError(_REMOVED)
            if stat.S_IFMT(now.st_mode) != stat.S_IFMT(change.found.mode):
                raise RefusalError(_CHANGED)
        checked = False
        try:
            checked = self._check(change, now)
            if stored or isinstance(change.origin, Created):
                self._check_inside(change, now, removed)
        except RefusalError:
            if not self.force:
                raise
            checked = False
        if now and not checked and not stored and _lacks_an_end(change, now):
            raise RefusalError("was cut short since the repair, which kept only a part of it")
        return Step(change, now, stored, checked)

    def _check_inside(self, change: Change, now: os.stat_result | None, removed: Set[str]) -> None:
        path, left = change.path, change.left
        if self.history.run.kind is Kind.UNDO and now and left and now.st_mtime_ns == left.mtime:
            return  # an undo moves folders in with all that they hold
        if any(f"{path}/{name}" not in removed for name in names_in(self.tree, path)):
            raise RefusalError("holds something that is new or changed since the repair")

    def _stored(self, change: Change, now: os.stat_result | None) -> str | None:
        if not isinstance(change.origin, Shelved):
            return None
        place = f"{self.history.run.shelf(change.origin.shelf)}/{change.path}"
        if status := look(self.tree, place):
            return None if now and os.path.samestat(now, status) else place
        # A kill came before it was put there, or after it was taken out. Or else it was deleted.
        if change.left and change.path not in self.begun:
            raise RefusalError("its backup is gone")
        return None

    def _check(self, change: Change, now: os.stat_result | None) -> bool:
        """Raise if there is a sign of a later change. True if there is proof of none."""
        if change.path in self.begun:
            return False
        left = change.left
        if self._differs(change, left, now) if left else self._seems_changed(change, now):
            raise RefusalError(_CHANGED if now else _REMOVED)
        return left is not None

    def _seems_changed(self, change: Change, now: os.stat_result | None) -> bool:
        if not change.journaled and not (now and stat.S_ISREG(now.st_mode)):
            return True
        too_late = self.history.last_sign_of_life + _LAST_WRITES_WITHIN
        return now is not None and not stat.S_ISDIR(now.st_mode) and now.st_mtime_ns > too_late

    def _differs(self, change: Change, left: Left, now: os.stat_result | None) -> bool:
        if not now:
            return left.mode != 0
        if stat.S_ISDIR(now.st_mode):  # one that the run made is judged by what it holds
            return not stat.S_ISDIR(left.mode) if change.origin else now.st_mode != left.mode
        if (now.st_mode, now.st_size, now.st_mtime_ns) != (left.mode, left.size, left.mtime):
            return True
        if left.digest and digest_of(self.tree, change.path, change.digested) != left.digest:
            return True
        if left.digest and change.digested is None:
            return False
        # A program can put the time back after its write, but not the change time.
        return self.is_latest and now.st_ino == left.inode and now.st_ctime_ns != left.ctime


def _is_as(found: Found, now: os.stat_result) -> bool:
    if now.st_mode != found.mode or (stat.S_ISREG(now.st_mode) and now.st_size != found.size):
        return False
    return stat.S_ISDIR(now.st_mode) or now.st_mtime_ns == found.mtime


def _lacks_an_end(change: Change, now: os.stat_result) -> bool:
    """Whether the file has lost old bytes that the backup does not hold either."""
    if change.origin or not change.found or not stat.S_ISREG(now.st_mode):
        return False
    reach = now.st_size
    for offset, length in sorted((patch.offset, patch.length) for patch, _ in change.patches):
        if offset <= reach:
            reach = max(reach, offset + length)
    return reach < change.found.size
