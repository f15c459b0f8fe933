"""A folder as it looks through its links. Only a member that writes nothing sees it so."""

import errno
import os
import stat
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from mergecast.agents.disk.fs.file import Status
from mergecast.agents.disk.fs.filesystem import FileSystem
from mergecast.agents.disk.fs.names import OWN_NAMES, to_native, way_to

_LEADS_NOWHERE = errno.ENOENT, errno.ENOTDIR, errno.ELOOP
_PATHS_REMEMBERED = 16_384


class FollowingFileSystem(FileSystem):
    """A link still shows as one if it leads nowhere, or to a folder that holds it."""

    follows_links = True

    def __init__(self, location: Path, root: int | None) -> None:
        super().__init__(location, root)
        self._real = lru_cache(_PATHS_REMEMBERED)(self._resolved)

    def refresh(self) -> None:
        super().refresh()
        self._real.cache_clear()

    def leads_into(self, path: str, things: Iterable[Path]) -> bool:
        real = self._real(path)
        names = real.removeprefix(self._real("")).split("/")
        is_own = any(name in OWN_NAMES for name in names)
        return is_own or any(real.startswith(f"{thing}/") for thing in things)

    def _check_may_write(self) -> None:
        raise RuntimeError(f"{self.location} is never written through its links")

    def _status(self, path: str) -> Status:
        if not stat.S_ISLNK((link := super()._status(path)).st_mode):
            return link
        parent, name = self._at(path)
        try:
            target = os.stat(name, dir_fd=parent)
        except OSError as error:
            if error.errno not in _LEADS_NOWHERE:
                raise
            return link
        return link if stat.S_ISDIR(target.st_mode) and self._is_a_loop(path) else target

    def _is_a_loop(self, path: str) -> bool:
        target = self._real(path)
        return any(self._real(folder).startswith(target) for folder in way_to(path))

    def _resolved(self, path: str) -> str:
        """Where it really is, with "/" at the end."""
        parent, _, name = path.rpartition("/")
        spot = self._real(parent) + to_native(name) if path else str(self.location)
        is_real = path and not os.path.islink(spot)  # noqa: PTH114
        return (spot if is_real else os.path.realpath(spot)).rstrip("/") + "/"
