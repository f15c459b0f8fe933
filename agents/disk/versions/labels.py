"""A backup's label says which published files it should hold. All else in it is the user's own."""

import stat
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple

from mergecast.agents.disk.backup.runs import Run
from mergecast.agents.disk.fs import FileSystem, Status
from mergecast.agents.disk.fs.copying import read_own, walk
from mergecast.agents.disk.scan.metadata import is_time
from mergecast.agents.disk.tree import Entry, Tree
from mergecast.protocol import Manifest
from mergecast.protocol.folders.entries import Escaped, Model
from mergecast.protocol.folders.paths import escaped
from mergecast.protocol.limits import MAX_MANIFEST_BYTES
from mergecast.protocol.versions.heads import Head


class _FirstLine(Model):
    version: Literal[1]
    before: Head | None
    after: Head
    added: tuple[Escaped, ...]


class Label(NamedTuple):
    before: Head | None
    after: Head
    added: tuple[str, ...]
    old: Manifest | None
    """The entries of the version `before` that were changed or withdrawn."""

    def to_bytes(self) -> bytes:
        added = tuple(map(escaped, self.added))
        line = _FirstLine(version=1, before=self.before, after=self.after, added=added)
        return line.model_dump_json().encode() + b"\n" + (self.old.to_bytes() if self.old else b"")


def label_of(fs: FileSystem, run: Run) -> Label | None:
    """A backup without a label that can be read is never discarded."""
    line, _, rest = read_own(fs, run.label, 2 * MAX_MANIFEST_BYTES).partition(b"\n")
    with suppress(ValueError):
        first = _FirstLine.model_validate_json(line)
        return Label(
            first.before, first.after, first.added, Manifest.from_bytes(rest) if rest else None
        )
    return None


def shelved(fs: FileSystem, run: Run) -> Iterator[tuple[str, str, Status]]:
    """Each thing but the folders: the path that it had, where it is now, and its status."""
    for shelf in run.shelves(fs):
        for kept, status in walk(fs, shelf):
            if not stat.S_ISDIR(status.st_mode):
                yield kept.removeprefix(f"{shelf}/"), kept, status


def holds_own_bytes(fs: FileSystem, run: Run, label: Label) -> bool:
    """An edit may keep a file's size and time, so all is read unless some other file tells."""
    tree, alike = label.old and Tree(label.old), []
    entries = {entry.path: entry for entry in tree.entries()} if tree else {}
    try:
        for path, kept, status in shelved(fs, run):
            if not (tree and (entry := entries.get(path))):
                return True
            if looks_published(fs, kept, status, entry):
                alike.append((kept, entry))
            elif not (stat.S_ISREG(status.st_mode) and _has_data(fs, kept, entry, tree)):
                return True
        files = (each for each in alike if each[1].kind == stat.S_IFREG)
        return bool(tree and not all(_has_data(fs, kept, entry, tree) for kept, entry in files))
    except OSError:
        return True


def looks_published(fs: FileSystem, path: str, status: Status, entry: Entry) -> bool:
    if stat.S_IFMT(status.st_mode) != entry.kind:
        return False
    if entry.kind == stat.S_IFLNK:
        return fs.target(path) == entry.target
    is_folder = entry.kind == stat.S_IFDIR
    return is_folder or (status.st_size == entry.size and is_time(entry, status.st_mtime_ns))


def _has_data(fs: FileSystem, path: str, entry: Entry, tree: Tree) -> bool:
    with fs.open(path) as file:
        if entry.kind != stat.S_IFREG or file.opened_as.st_size != entry.size:
            return False
        pieces = (file.read(at, tree.piece_size) for at in range(0, entry.size, tree.piece_size))
        return all(
            tree.hash_of(each) == hash_ for each, hash_ in zip(pieces, entry.hashes, strict=True)
        )
