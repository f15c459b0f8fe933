"""Noticing, by sizes and times alone, that a folder is no longer as it is listed."""

import stat
from collections.abc import Iterator
from contextlib import suppress

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.abilities import AbilityTests
from mergecast.agents.disk.scan.metadata import Metadata
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.tree import Entry, Tree
from mergecast.protocol import InputError


def changed_paths(root: Root, tree: Tree, *, with_folders: bool) -> list[str]:
    """It may run beside an agent's jobs. A folder changes when a name is added or removed."""
    try:
        with root.opened() as fs:
            entries = (each for each in tree.entries() if with_folders or each.kind != stat.S_IFDIR)
            return [path or "." for path in _changed(fs, entries)]
    except InputError:
        return ["."]


def _changed(fs: FileSystem, entries: Iterator[Entry]) -> Iterator[str]:
    metadata = Metadata(AbilityTests(fs))
    for entry in entries:
        with suppress(OSError):  # A listed mode may shut us out.
            if not (status := fs.status(entry.path)):
                if entry.kind != stat.S_IFLNK or metadata.stores_link(entry):
                    yield entry.path
                continue
            is_file = entry.kind == stat.S_IFREG
            has_time = (is_file and status.st_nlink > 1) or metadata.has_time(entry, status)
            if not has_time or (is_file and status.st_size != entry.size):
                yield entry.path
