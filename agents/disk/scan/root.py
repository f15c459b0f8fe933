"""What the user has named to work on: a folder, perhaps seen through its links, or one file."""

import stat
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple, Self

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.following import FollowingFileSystem
from mergecast.agents.disk.fs.names import from_native, kind_of
from mergecast.protocol import InputError


class Root(NamedTuple):
    folder: Path
    follows_links: bool = False
    file: str | None = None
    """The one name in the folder that is meant."""

    @classmethod
    def at(cls, path: Path, *, follow_links: bool) -> Self:
        """A link that the user names is followed, as one to a folder always has been."""
        if (kind := kind_of(path)) == stat.S_IFREG:
            return cls(path.parent, True, from_native(path.name))
        if kind not in (None, stat.S_IFDIR):
            raise InputError(f"{path} is neither a folder nor a regular file")
        return cls(path, follow_links)

    def opened(self, *, claim: bool = False) -> AbstractContextManager[FileSystem]:
        kind = FollowingFileSystem if self.follows_links else FileSystem
        return kind.at(self.folder, claim=claim)
