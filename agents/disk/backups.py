"""Keeping a file as it was, before any of its data is replaced or cut off."""

import os
import secrets
import shutil
import stat
import time
from contextlib import suppress
from pathlib import Path

from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.manifest import OWN_FOLDER

_SCRATCH = f"{OWN_FOLDER}/copy-in-progress"


class Backups:
    """Whole files go under `.mergecast/backup-v1/<time of this run>/`, each at its own path."""

    def __init__(self, tree: Tree, *, enabled: bool) -> None:
        self._tree = tree
        self._enabled = enabled
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._folder = f"{OWN_FOLDER}/backup-v1/{moment}-{secrets.token_hex(3)}"
        self._kept: set[str] = set()

    @property
    def location(self) -> Path | None:
        return self._tree.location / self._folder if self._kept else None

    def keep(self, path: str) -> None:
        if self._enabled and path not in self._kept:
            with self._tree.explaining("back up", path):
                copy(self._tree, path, f"{self._folder}/{path}")
            self._kept.add(path)


def copy(tree: Tree, source: str, target: str) -> None:
    """Durably, and all at once: a kill leaves `target` as it was, or as a whole copy."""
    _remove_scratch(tree)
    try:
        with (
            tree.file(source) as (old, status),
            tree.file(_SCRATCH, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as (new, _),
        ):
            os.fchmod(new, stat.S_IMODE(status.st_mode) & 0o777)
            with open(old, "rb", closefd=False) as reader, open(new, "wb", closefd=False) as writer:
                shutil.copyfileobj(reader, writer, 1024 * 1024)
            os.utime(new, ns=(status.st_atime_ns, status.st_mtime_ns))
            os.fsync(new)
        tree.rename(_SCRATCH, target)
    except OSError:
        _remove_scratch(tree)
        raise
    tree.sync_way_to(target)


def _remove_scratch(tree: Tree) -> None:
    with suppress(FileNotFoundError):
        parent, name = tree.parent_and_name(_SCRATCH)
        os.unlink(name, dir_fd=parent)
