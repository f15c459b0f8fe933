"""What a folder holds besides what its manifest lists."""

import os
import stat
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from mergecast.agents.disk.collisions import spelling
from mergecast.agents.disk.exclusions import Exclusions
from mergecast.agents.disk.problems import insist
from mergecast.agents.disk.tree import Tree, way_to
from mergecast.protocol.folders.manifest import ManifestV2
from mergecast.protocol.folders.paths import OWN_FOLDER, folded

_NOT_THE_USERS = (OWN_FOLDER, "lost+found")


class Found(NamedTuple):
    path: str
    status: os.stat_result
    is_spared: bool
    """It is excluded or a mount point, so it is neither entered nor moved."""


class Unlisted:
    def __init__(self, tree: Tree, manifest: ManifestV2, exclude: Exclusions) -> None:
        self._tree, self._manifest = tree, manifest
        # Kept apart, so that a "!" in one cannot expose what the other protects.
        self._exclusions = (exclude, Exclusions(manifest.exclude))

    def is_excluded(self, path: str, status: os.stat_result) -> bool:
        is_folder = stat.S_ISDIR(status.st_mode)
        return any(each.covers(path, is_folder=is_folder) for each in self._exclusions)

    def walk(self, on_error: Callable[[str, OSError], None], top: str = "") -> Iterator[Found]:
        """All that is unlisted, or is listed as another kind. A folder precedes what it holds."""
        folders = [top]
        while folders:
            folder = folders.pop()
            try:
                found = insist(self._tree, f"{folder}/.", partial(self._children, folder))
            except OSError as error:
                on_error(folder, error)
                continue
            for each in found:
                is_folder = stat.S_ISDIR(each.status.st_mode)
                is_listed = is_folder and self._kinds.get(each.path) == stat.S_IFDIR
                if is_listed or (is_folder and not each.is_spared):
                    folders.append(each.path)
                if not is_listed:
                    yield each

    def to_prune(self, on_error: Callable[[str, OSError], None]) -> list[str]:
        """The topmost unlisted paths that hold nothing to be spared."""
        failed: list[str] = []

        def note(path: str, error: OSError) -> None:
            failed.append(path)
            on_error(path, error)

        found = list(self.walk(note))
        spared = [*failed, *(each.path for each in found if each.is_spared)]
        staying = {folder for path in spared for folder in (*way_to(path), path)}
        going = {each.path for each in found} - staying
        topmost = (path for path in going if going.isdisjoint(way_to(path)))
        return sorted(path for path in topmost if path not in self._kinds)

    def _children(self, folder: str) -> Sequence[Found]:
        names, found = self._tree.names_in(folder), []
        present = {f"{folder}/{name}" if folder else name for name in names}
        device = os.fstat(self._tree.folder(folder)).st_dev
        for path in sorted(present):
            if not folder and folded(path) in _NOT_THE_USERS and path not in self._kinds:
                continue
            if not (status := self._tree.look_at(path)):
                continue
            listed = path if path in self._kinds else self._listed_as(path, status, present)
            is_folder = stat.S_ISDIR(status.st_mode)
            if is_folder or self._kinds.get(listed) != stat.S_IFMT(status.st_mode):
                is_mount = is_folder and status.st_dev != device
                found.append(Found(listed, status, is_mount or self.is_excluded(path, status)))
        return found

    def _listed_as(self, path: str, status: os.stat_result, present: set[str]) -> str:
        """Where case is ignored, "readme" may well be the "README" that the manifest lists."""
        for listed in self._spellings.get(spelling(path), ()):
            other = listed not in present and self._tree.look_at(listed)
            if other and os.path.samestat(status, other):
                return listed
        return path

    @cached_property
    def _kinds(self) -> dict[str, int]:
        manifest = self._manifest
        return {
            **{each.path: stat.S_IFDIR for each in manifest.folders},
            **{each.path: stat.S_IFREG for each in manifest.files},
            **{each.path: stat.S_IFLNK for each in manifest.links},
        }

    @cached_property
    def _spellings(self) -> dict[tuple[str, str], list[str]]:
        spellings: dict[tuple[str, str], list[str]] = {}
        for path in self._kinds:
            spellings.setdefault(spelling(path), []).append(path)
        return spellings
