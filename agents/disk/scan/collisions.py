"""Listed names that this file system takes for one. Whichever is there first keeps the place."""

import errno
from collections import Counter, defaultdict

from mergecast.agents.disk.fs import FileSystem, Status, parent_of, way_to
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.paths import folded


class Collisions:
    def __init__(self, fs: FileSystem, tree: Tree) -> None:
        self._fs = fs
        # Nearly all names are unlike any other, and for those a number is all that is kept.
        counts = Counter(hash(spelling(entry.path)) for entry in tree.entries())
        alike = defaultdict(list)
        for entry in tree.entries() if max(counts.values()) > 1 else ():
            if counts[hash(key := spelling(entry.path))] > 1:
                alike[key].append(entry.path)
        self._rivals = {path: group for group in alike.values() if len(group) > 1 for path in group}
        self._listings: dict[str, set[str]] = {}

    def check(self, path: str) -> None:
        """Raise if the path, or a folder on the way to it, leads to another listed path's thing."""
        for each in (*way_to(path), path) if self._rivals else ():
            if each in self._rivals and (rival := self._holder(each)):
                cause = f"this file system takes {quoted(each, 80)} for {quoted(rival, 80)}"
                raise OSError(errno.EEXIST, cause)

    def _holder(self, path: str) -> str | None:
        if self._is_spelled_so(path) or not (status := self._fs.status(path)):
            return None
        self._listings[parent_of(path)] = set(self._fs.names_in(parent_of(path)))
        if self._is_spelled_so(path):
            return None
        # Under FUSE each spelling may get an inode number of its own, so the listing comes first.
        rivals = self._rivals[path]
        same = (rival for rival in rivals if is_same(status, self._fs.status(rival)))
        holder = next(filter(self._is_spelled_so, rivals), None) or next(same, path)
        return None if holder == path else holder

    def _is_spelled_so(self, path: str) -> bool:
        parent, _, name = path.rpartition("/")
        return name in self._listings.get(parent, ())


def spelling(path: str) -> tuple[str, str]:
    """The same for the names in one folder that some file system would take for one."""
    parent, _, name = path.rpartition("/")
    return parent, folded(name)


def is_same(one: Status | None, other: Status | None) -> bool:
    return bool(one and other and (one.st_dev, one.st_ino) == (other.st_dev, other.st_ino))
