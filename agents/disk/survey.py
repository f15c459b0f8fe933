"""What a repair would change in a folder, found without changing anything."""

from pathlib import Path
from typing import Literal, NamedTuple

from mergecast.agents.disk.backups import Backups
from mergecast.agents.disk.store import FolderStore, has_shape
from mergecast.agents.disk.tree import Tree
from mergecast.protocol import Manifest
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.transfer import jobs


class Change(NamedTuple):
    action: Literal["mkdir", "create", "repair", "truncate", "chmod"]
    path: str


class Survey(NamedTuple):
    changes: list[Change]
    pieces_missing: int
    pieces: int


def survey(manifest: Manifest, folder: Path) -> Survey:
    layout = Layout(manifest)
    if _is_absent(folder):
        changes = [Change("mkdir", path) for path in (".", *manifest.folders)]
        changes += [Change("create", file.path) for file in manifest.files]
        return Survey(changes, layout.piece_count, layout.piece_count)
    with Tree.claim(folder, to_write=False) as tree:
        store = FolderStore(tree, layout, Backups(tree, enabled=False))
        has = jobs.scan(layout, range(layout.piece_count), store).gained
        damaged = set(layout.incomplete_files(has))
        changes = [Change("mkdir", path) for path in manifest.folders if not tree.has_folder(path)]
        for number, file in enumerate(manifest.files):
            with tree.explaining("read", file.path):
                status = tree.status(file.path)
            if not status:
                changes.append(Change("create", file.path))
            elif number in damaged:
                changes.append(Change("repair", file.path))
            elif not has_shape(status, file):
                changes.append(
                    Change("truncate" if status.st_size > file.size else "chmod", file.path)
                )
    return Survey(changes, (layout.pieces & ~has).bit_count(), layout.piece_count)


def _is_absent(folder: Path) -> bool:
    """Anything else that is wrong with it is for `Tree.claim` to explain, as in a real run."""
    try:
        folder.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False
