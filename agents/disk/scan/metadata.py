"""Whether a thing has its entry's mode and time, as far as its file system can store them."""

import stat

from mergecast.agents.disk.fs import FileSystem, Status, parent_of
from mergecast.agents.disk.fs.abilities import AbilityTests
from mergecast.agents.disk.tree import Entry

_CARRIED = 0o1777
_SECOND = 10**9
_TICKS = 1, 100, 1000, 10**7, _SECOND
# FAT and its kin, which have no modes, count from 1980 to 2107 in steps of up to 2 s.
_FAT_TIMES, _FAT_TICK = range(315_619_200 * _SECOND, 4_354_732_800 * _SECOND), 2 * _SECOND


class Metadata:
    def __init__(self, probe: AbilityTests) -> None:
        self._probe = probe

    def mode_to_give(self, entry: Entry, status: Status) -> int | None:
        """None if the mode is right. Setuid and setgid are neither given nor a reason to change."""
        mode = wanted_mode(entry, status)
        return mode if mode is not None and self.stores_modes(entry) else None

    def has_time(self, entry: Entry, status: Status) -> bool:
        wanted, found = entry.mtime, status.st_mtime_ns
        if wanted is None or is_time(entry, found):
            return True
        is_root = not entry.path and not found  # The root of such a disk has no time at all.
        is_near = wanted not in _FAT_TIMES or abs(found - wanted) < _FAT_TICK
        return (is_near or is_root) and not self.stores_modes(entry)

    def stores_modes(self, entry: Entry) -> bool:
        is_folder = entry.kind == stat.S_IFDIR
        return self._probe.at(entry.path if is_folder else parent_of(entry.path)).modes

    def stores_link(self, entry: Entry) -> bool:
        return self._probe.at(parent_of(entry.path)).links

    def excess(self, entry: Entry, status: Status) -> int:
        """The permissions that others have and should not, and those that new data must not get."""
        if entry.mode is None:
            return 0
        excess = status.st_mode & ~entry.mode & (0o077 if entry.kind == stat.S_IFDIR else 0o6077)
        return excess if excess and self.stores_modes(entry) else 0

    def modes_on_the_way(self, entry: Entry, status: Status | None) -> tuple[int, ...]:
        """The modes that a repair may give. There are none where that cannot be foreseen."""
        if (entry.mode is None and not status) or not self.stores_modes(entry):
            return ()
        old = status.st_mode if status else 0
        wanted = wanted_mode(entry, status) if status else entry.mode
        new = old if wanted is None else wanted
        return old, old & (new | 0o700), new, 0  # New things start out private.


def is_there(fs: FileSystem, entry: Entry) -> bool:
    """Whether a thing of its kind is at its path, and a link has its target."""
    status = fs.status(entry.path)
    if not status or stat.S_IFMT(status.st_mode) != entry.kind:
        return False
    return entry.kind != stat.S_IFLNK or fs.target(entry.path) == entry.target


def is_time(entry: Entry, found: int) -> bool:
    """A file system with coarser times than nanoseconds has cut the rest off."""
    return entry.mtime is not None and any(found == entry.mtime // tick * tick for tick in _TICKS)


def wanted_mode(entry: Entry, status: Status) -> int | None:
    if entry.kind == stat.S_IFLNK:
        return None
    if entry.mode is not None:
        inherited = status.st_mode & stat.S_ISGID if entry.kind == stat.S_IFDIR else 0
        return None if status.st_mode & _CARRIED == entry.mode else entry.mode | inherited
    if entry.kind == stat.S_IFDIR or bool(status.st_mode & stat.S_IXUSR) == entry.is_executable:
        return None
    mode = status.st_mode & 0o666
    executable = mode | stat.S_IXUSR | (mode & 0o044) >> 2  # Whoever may read it may run it.
    return executable if entry.is_executable else mode
