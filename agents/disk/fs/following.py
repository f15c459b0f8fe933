"""A folder as it looks through its links. Only a member that writes nothing sees it so."""

import errno
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from mergecast.agents.disk.fs.file import Status
from mergecast.agents.disk.fs.filesystem import FileSystem
from mergecast.agents.disk.fs.names import OWN_NAMES, to_native, way_to

_LEADS_NOWHERE = errno.ENOENT, errno.ENOTDIR, errno.ELOOP


class FollowingFileSystem(FileSystem):
    """A link still shows as one if it leads nowhere, or to a folder that holds it."""

    follows_links = True

    def leads_into(self, path: str, things: Iterable[Path]) -> bool:
        real, top = self._real(path), self._real("")
        names = (real.relative_to(top) if real.is_relative_to(top) else real).parts
        return any(name in OWN_NAMES for name in names) or any(
            real.is_relative_to(os.path.realpath(thing)) for thing in things
        )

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
        return any(self._real(folder).is_relative_to(target) for folder in way_to(path))

    def _real(self, path: str) -> Path:
        return Path(os.path.realpath(self.location / to_native(path)))
