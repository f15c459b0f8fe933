"""Whether a folder looks like a copy of what a manifest describes, judged from a sample."""

import stat
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mergecast.agents.disk.fs import FileSystem, inside
from mergecast.agents.disk.fs.names import OWN_NAMES
from mergecast.agents.disk.tree import Entry, Tree
from mergecast.protocol import InputError, Manifest

_FILES_SAMPLED, _PIECES_SAMPLED = 64, 8


def holds_files(folder: Path) -> bool:
    with suppress(InputError), FileSystem.at(folder) as fs:
        return any(_files_in(fs))
    return False


def looks_related(folder: Path, manifest: Manifest) -> bool:
    """At least half of its files are listed, and have some piece right."""
    tree = Tree(manifest)
    with FileSystem.at(folder) as fs:
        sample = set(islice(_files_in(fs), _FILES_SAMPLED))
        alike = sum(_is_alike(fs, tree, each) for each in tree.files() if each.path in sample)
    return 2 * alike >= len(sample)


def _files_in(fs: FileSystem) -> Iterator[str]:
    folders = [""]
    for folder in folders:
        with suppress(OSError):
            for name in (name for name in fs.names_in(folder) if name not in OWN_NAMES):
                status = fs.status(path := inside(folder, name))
                if status and stat.S_ISDIR(status.st_mode):
                    folders.append(path)
                else:
                    yield path


def _is_alike(fs: FileSystem, tree: Tree, entry: Entry) -> bool:
    size = tree.piece_size
    with suppress(OSError), fs.open(entry.path) as file:
        present = min(len(entry.hashes), -(-file.opened_as.st_size // size))
        for number in range(0, present, max(1, -(-present // _PIECES_SAMPLED))):
            piece = file.read(number * size, min(size, entry.size - number * size))
            if tree.hash_of(piece) == entry.hashes[number]:
                return True
        return not file.opened_as.st_size  # An empty file has nothing to lose.
    return False
