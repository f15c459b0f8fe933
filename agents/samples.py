"""Made-up folders, and incomplete copies of any folder, for demonstrations and measurements."""

import filecmp
import random
from collections.abc import Iterable
from pathlib import Path

from mergecast.agents.disk.backups import Backups
from mergecast.agents.disk.store import FolderStore
from mergecast.agents.disk.tree import Tree, native
from mergecast.protocol import Manifest
from mergecast.protocol.folders.layout import Layout

_FILES = 4
_CHUNK = 1024 * 1024


def make_up_folder(folder: Path, size: int, seed: int) -> None:
    chance = random.Random(seed)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(_FILES):
        left = size * (number + 1) // _FILES - size * number // _FILES
        with (folder / f"sample-{number + 1}.bin").open("wb") as file:
            while left:
                left -= file.write(chance.randbytes(min(left, _CHUNK)))


def surviving_pieces(pieces: int, agents: int, loss: float, seed: int) -> list[list[int]]:
    """What each agent keeps. A piece that all would lose stays with one of them."""
    chance = random.Random(seed)
    kept: list[list[int]] = [[] for _ in range(agents)]
    for piece in range(pieces):
        keepers = [each for each in kept if chance.random() >= loss]
        for each in keepers or [chance.choice(kept)]:
            each.append(piece)
    return kept


def copy_pieces(layout: Layout, source: Path, target: Path, pieces: Iterable[int]) -> None:
    with Tree.claim(source, to_write=False) as original, Tree.claim(target) as copy:
        reader, writer = (
            FolderStore(tree, layout, Backups(tree, enabled=False)) for tree in (original, copy)
        )
        for piece in pieces:
            writer.write([(extent, reader.read(extent)) for extent in layout.packets[piece]])


def differing_files(manifest: Manifest, source: Path, copy: Path) -> list[str]:
    """By comparing bytes, so that it does not rest on the hashes that the agents used."""
    paths = [native(file.path) for file in manifest.files]
    _, different, unreadable = filecmp.cmpfiles(source, copy, paths, shallow=False)
    return different + unreadable
