"""What a folder holds besides what its manifest lists."""

import stat
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

from mergecast.agents.disk.fs import FileSystem, Status, inside, parent_of, way_to
from mergecast.agents.disk.fs.names import OWN_NAMES
from mergecast.agents.disk.scan.collisions import spelling
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.paths import folded

OnError: TypeAlias = Callable[[str, OSError], None]

NOT_THE_USERS = *OWN_NAMES, "lost+found"
"""At the top, these names do not make a folder hold anything."""


class Extra(NamedTuple):
    path: str
    status: Status
    is_spared: bool
    """It is neither entered nor moved: it is excluded, is some run's state, is a mount or is in
    one."""


class Unlisted:
    def __init__(
        self, fs: FileSystem, tree: Tree, exclude: Exclusions, selects: Callable[[str, bool], bool]
    ) -> None:
        """Only what the user `selects` is pruned. It gets a path, and whether that is a folder."""
        self._fs, self._tree, self._selects = fs, tree, selects
        # Kept apart, so that a "!" in one cannot expose what the other protects.
        self._exclusions = exclude, Exclusions(tree.exclude)

    def is_excluded(self, path: str, status: Status) -> bool:
        is_folder = stat.S_ISDIR(status.st_mode)
        return any(each.covers(path, is_folder=is_folder) for each in self._exclusions)

    def walk(self, on_error: OnError, top: str = "") -> Iterator[Extra]:
        """All that is unlisted, or is listed as another kind. A folder precedes what it holds."""
        folders = [(top, False)]
        while folders:
            folder, is_off_limits = folders.pop()
            try:
                children = list(self._children(folder, is_off_limits))
            except OSError as error:
                on_error(folder, error)
                continue
            for each in children:
                is_folder = stat.S_ISDIR(each.status.st_mode)
                if is_folder and self._tree.kinds.get(each.path) == stat.S_IFDIR:
                    folders.append((each.path, each.is_spared))
                    continue
                yield each
                if is_folder and not each.is_spared:
                    folders.append((each.path, False))

    def to_prune(self, on_error: OnError) -> list[str]:
        """The topmost unlisted paths that hold nothing to be spared."""
        spared, going = [], set()

        def note(path: str, error: OSError) -> None:
            spared.append(path)
            if not path or self._selects(path, True):
                on_error(path, error)

        for each in self.walk(note):
            if each.is_spared or not self._selects(each.path, stat.S_ISDIR(each.status.st_mode)):
                spared.append(each.path)
            else:
                going.add(each.path)
        going -= {folder for path in spared for folder in (*way_to(path), path)}
        topmost = (path for path in going if going.isdisjoint(way_to(path)))
        return sorted(path for path in topmost if path not in self._tree.kinds)

    def _children(self, folder: str, is_off_limits: bool) -> Iterator[Extra]:
        """The folders, and of all else what is not listed."""
        fs, kinds = self._fs, self._tree.kinds
        names = fs.names_in(folder)
        for name, listed in zip(names, self._as_listed(folder, names), strict=True):
            path = inside(folder, name)
            is_own = folded(name) in (OWN_NAMES if folder else NOT_THE_USERS)
            if (is_own and not folder and path not in kinds) or not (status := fs.status(path)):
                continue
            if stat.S_ISDIR(status.st_mode) or kinds.get(listed) != stat.S_IFMT(status.st_mode):
                is_spared = is_off_limits or is_own or self.is_excluded(path, status)
                yield Extra(listed, status, is_spared or fs.is_mount(path, status))

    def _as_listed(self, folder: str, names: list[str]) -> list[str]:
        """Where case is ignored, "readme" may well be the "README" that the manifest lists.

        That shows in a name which is found, though the folder does not show it.
        Inode numbers cannot tell under FUSE.
        """
        paths, kinds = [inside(folder, name) for name in names], self._tree.kinds
        if folder not in kinds or all(path in kinds for path in paths):
            return paths
        absent = set(self._listed_in[folder]).difference(paths)
        respelled = {spelling(path): path for path in absent if self._fs.status(path)}
        return [path if path in kinds else respelled.get(spelling(path), path) for path in paths]

    @cached_property
    def _listed_in(self) -> defaultdict[str, list[str]]:
        by_folder = defaultdict(list)
        for path in filter(None, self._tree.kinds):
            by_folder[parent_of(path)].append(path)
        return by_folder
