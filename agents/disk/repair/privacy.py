"""A folder's mode may be all that hides the user's own files, so then it is never widened."""

import stat
from collections.abc import Iterable

from mergecast.agents.disk.fs import Status, way_to
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.metadata import wanted_mode
from mergecast.agents.disk.tree import Entry


class PrivacyGuard:
    def __init__(self, space: Workspace, to_prune: Iterable[str] | None = None) -> None:
        """With `to_prune`, it foresees how things will be after a repair that has not begun."""
        self._space, self._is_ahead, self._going = space, to_prune is not None, set(to_prune or ())
        self._holders: set[str] | None = None
        self.not_opened: list[str] = []

    def mode_to_give(self, entry: Entry, status: Status) -> int | None:
        """As `Metadata.mode_to_give`, for a folder that was there before the repair."""
        mode = wanted_mode(entry, status)
        if mode is not None and (narrow := _no_wider(mode, status)) != mode:
            if self._holders is None:
                self._holders = {each for own in self._users_own() for each in (*way_to(own), own)}
            if entry.path in self._holders:
                self.not_opened.append(entry.path)
                entry = entry._replace(mode=narrow & ~stat.S_ISGID)
        return self._space.metadata.mode_to_give(entry, status)

    def _users_own(self) -> list[str]:
        """What is not listed, what cannot be looked into, and old versions that have stayed."""
        space, own = self._space, list[str]()
        for each in space.unlisted.walk(lambda path, _: own.append(path)) if space.unlisted else ():
            if self._is_ahead and each.path in space.tree.kinds:  # It will be displaced.
                self._going.add(each.path)
            if self._going.isdisjoint([each.path, *way_to(each.path)]):
                own.append(each.path)
        numbers = (
            () if self._is_ahead else filter(space.index.count_wrong, range(space.tree.file_count))
        )
        return own + [space.tree.path(n) for n in numbers if space.index.bytes_at_stake(n)]


def _no_wider(mode: int, status: Status) -> int:
    """The mode, less all that would let others do more in the folder than they can now."""
    mode &= status.st_mode | ~0o077
    return mode | status.st_mode & stat.S_ISVTX if mode & 0o022 else mode
