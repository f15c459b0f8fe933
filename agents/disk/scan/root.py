"""What the user has named to work on: a folder, perhaps seen through its links, or one file."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple, Self

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.following import FollowingFileSystem
from mergecast.agents.disk.fs.names import from_native, is_a_file


class Root(NamedTuple):
    folder: Path
    follows_links: bool = False
    file: str | None = None
    """The one name in the folder that is meant."""

    @classmethod
    def at(cls, path: Path, *, follow_links: bool) -> Self:
        """A link that the user names is followed, as one to a folder always has been."""
        if is_a_file(path):
            return cls(path.parent, True, from_native(path.name))
        return cls(path, follow_links)

    def opened(self, *, claim: bool = False) -> AbstractContextManager[FileSystem]:
        kind = FollowingFileSystem if self.follows_links else FileSystem
        return kind.at(self.folder, claim=claim)
