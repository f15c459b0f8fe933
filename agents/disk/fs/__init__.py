"""The only code that asks the operating system about a folder. No descriptor leaves it.

Paths are a manifest's: relative, checked, with "/" between names, and "" for the top. No link is
followed, except by `following.py`, which cannot write. Failures are `OSError`s.
"""

from mergecast.agents.disk.fs.file import File, Status, is_owned
from mergecast.agents.disk.fs.filesystem import FileSystem, ObstacleError, require_posix
from mergecast.agents.disk.fs.names import inside, parent_of, way_to

__all__ = [
    "File",
    "FileSystem",
    "ObstacleError",
    "Status",
    "inside",
    "is_owned",
    "parent_of",
    "require_posix",
    "way_to",
]
