"""Listed names that this file system takes for one. Whichever is there first keeps the place."""

import errno
import os
from collections import defaultdict
from collections.abc import Iterable

from mergecast.agents.disk.tree import Tree, parent_of, way_to
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.paths import folded


class CollisionError(OSError):
    pass


class Collisions:
    def __init__(self, tree: Tree, paths: Iterable[str]) -> None:
        self._tree = tree
        alike = defaultdict(list)
        for path in paths:
            alike[spelling(path)].append(path)
        self._rivals = {path: group for group in alike.values() if len(group) > 1 for path in group}
        self._listings: dict[str, set[str]] = {}

    def check(self, path: str) -> None:
        """Raise if the path, or a folder on the way to it, leads to another listed path's thing."""
        for each in (*way_to(path), path) if self._rivals else ():
            if each in self._rivals and (rival := self._holder(each)):
                cause = f"this file system takes {quoted(each, 80)} for {quoted(rival, 80)}"
                raise CollisionError(errno.EEXIST, cause)

    def _holder(self, path: str) -> str | None:
        if self._is_spelled_so(path) or not (status := self._tree.look_at(path)):
            return None
        self._listings[parent_of(path)] = set(self._tree.names_in(parent_of(path)))
        if self._is_spelled_so(path):
            return None
        same = [
            rival
            for rival in self._rivals[path]
            if (other := self._tree.look_at(rival)) and os.path.samestat(status, other)
        ]
        holder = max(same, key=self._is_spelled_so, default=path)
        return None if holder == path else holder

    def _is_spelled_so(self, path: str) -> bool:
        parent, _, name = path.rpartition("/")
        return name in self._listings.get(parent, ())


def spelling(path: str) -> tuple[str, str]:
    """The same for the names in one folder that some file system would take for one."""
    parent, _, name = path.rpartition("/")
    return parent, folded(name)
