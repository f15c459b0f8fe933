"""Whether a folder looks like a copy of what a manifest describes, judged from a sample."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mergecast.agents.disk.tree import Tree, from_native
from mergecast.protocol import Manifest
from mergecast.protocol.folders.entries import File, FileV2
from mergecast.protocol.folders.paths import OWN_FOLDER

_FILES_SAMPLED, _PIECES_SAMPLED = 64, 8


def holds_files(folder: Path) -> bool:
    return any(_files_in(folder))


def looks_related(folder: Path, manifest: Manifest) -> bool:
    """At least half of its files are listed, and have some piece right."""
    listed = {file.path: file for file in manifest.files}
    sample = list(islice(_files_in(folder), _FILES_SAMPLED))
    with Tree.claim(folder, to_write=False) as tree:
        alike = sum(path in listed and _is_alike(tree, listed[path], manifest) for path in sample)
    return 2 * alike >= len(sample)


def _files_in(folder: Path) -> Iterator[str]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(set(folders) - {OWN_FOLDER})
        for name in sorted(names):
            yield from_native(os.path.relpath(Path(parent, name), folder))


def _is_alike(tree: Tree, file: File | FileV2, manifest: Manifest) -> bool:
    size, hashes = manifest.piece_size, file.hashes
    with suppress(OSError), tree.file(file.path) as (descriptor, status):
        present = min(len(hashes), -(-status.st_size // size))
        for number in range(0, present, max(1, -(-present // _PIECES_SAMPLED))):
            piece = os.pread(descriptor, min(size, file.size - number * size), number * size)
            if manifest.hash_of(piece) == hashes[number]:
                return True
        return not status.st_size  # An empty file has nothing to lose.
    return False
