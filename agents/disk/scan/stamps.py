"""Noticing that something else has changed a listed file."""

import stat
from array import array
from collections import defaultdict

from mergecast.agents.disk.fs import Status

_UNSEEN, _ABSENT = 0, 1


class Stamps:
    """By file number. A stamp is a hash of a status, so 170,000 of them take little memory."""

    def __init__(self, count: int) -> None:
        self._stamps = array("q", bytes(8 * count))
        self._names: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        self._linked: set[int] = set()

    def has_seen(self, number: int) -> bool:
        return self._stamps[number] != _UNSEEN

    def is_there(self, number: int) -> bool:
        return self._stamps[number] not in (_UNSEEN, _ABSENT)

    def is_linked(self, number: int) -> bool:
        return number in self._linked

    def update(self, number: int, status: Status | None) -> bool:
        """Return whether the file differs from when it was last seen."""
        if status and status.st_nlink > 1 and not self.has_seen(number):
            self._linked.add(number)
            self._names[status.st_dev, status.st_ino].append(number)
        before, self._stamps[number] = self._stamps[number], self._stamp(number, status)
        return before not in (_UNSEEN, self._stamps[number])

    def names_of(self, status: Status) -> list[int]:
        """The listed files that were first seen as hard links to this one."""
        return self._names.get((status.st_dev, status.st_ino), []) if status.st_nlink > 1 else []

    def _stamp(self, number: int, status: Status | None) -> int:
        if not status:
            return _ABSENT
        # Our own work moves the change time of a file that we unlock, or whose twin we replace.
        has_own_ctime = status.st_mode & stat.S_IRUSR and number not in self._linked
        changed = status.st_ctime_ns if has_own_ctime else 0
        return hash((status.st_ino, status.st_size, status.st_mtime_ns, changed))
