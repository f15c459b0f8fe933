"""Keeping a file as it was, before any of its data is replaced or cut off."""

import os
import secrets
import shutil
import stat
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mergecast.agents.disk.flushing import sync, syncing
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.paths import OWN_FOLDER

_SCRATCH = f"{OWN_FOLDER}/copy-in-progress"


class Backups:
    """Whole files go under `.mergecast/backup-v1/<time of this run>/`, each at its own path."""

    def __init__(self, tree: Tree, *, enabled: bool) -> None:
        self._tree = tree
        self._enabled = enabled
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._folder = f"{OWN_FOLDER}/backup-v1/{moment}-{secrets.token_hex(3)}"
        self._versions: Counter[str] = Counter()
        self._up_to_date: set[str] = set()
        self._unsynced_folders: set[str] = set()

    @property
    def location(self) -> Path | None:
        return self._tree.location / self._folder if self._versions else None

    def keep(self, path: str) -> None:
        """Copy the file, so that it can then be changed in place."""
        if self._enabled and path not in self._up_to_date:
            with self._tree.explaining("back up", path):
                copy(self._tree, path, self._target(path))
            self._note_kept(path)

    def keep_and_replace(self, path: str, content: bytes) -> bool:
        """Let the file itself become the backup, if it can. No data is overwritten, so nothing has
        to be flushed first, which for thousands of small files would take minutes."""
        tree, target = self._tree, self._target(path)
        status = tree.status(path)
        if not self._enabled or path in self._up_to_date or not status or status.st_nlink > 1:
            return False
        try:
            with _drafting(tree, path, path) as (_, draft):
                draft.write(content)
                draft.flush()
                tree.link(path, target)
        except OSError:  # perhaps a file system without hard links; `keep` will explain any other
            with suppress(OSError):
                tree.remove(target)
            return False
        self._note_kept(path)
        while target := target.rpartition("/")[0]:
            self._unsynced_folders.add(target)
        return True

    def outdate(self, path: str) -> None:
        """Something else has changed the file, so it holds data that no backup has."""
        self._up_to_date.discard(path)

    def finish(self) -> None:
        with self._tree.explaining("sync", OWN_FOLDER), syncing() as add:
            while self._unsynced_folders:
                with suppress(FileNotFoundError):  # backups are the user's to delete
                    add(self._tree.folder(self._unsynced_folders.pop()))
        with suppress(OSError):
            self._tree.remove(_SCRATCH)  # an agent that was killed may have left it
        with suppress(OSError):
            os.rmdir(OWN_FOLDER, dir_fd=self._tree.folder(""))  # only if it is empty
        self._tree.forget_folders()

    def _target(self, path: str) -> str:
        earlier = self._versions[path]
        return f"{self._folder}{f'.{earlier + 1}' if earlier else ''}/{path}"

    def _note_kept(self, path: str) -> None:
        self._versions[path] += 1
        self._up_to_date.add(path)


def copy(tree: Tree, source: str, target: str) -> None:
    """Durably, and all at once: a kill leaves `target` as it was, or as a whole copy."""
    with _drafting(tree, source, target) as (original, draft):
        status = os.fstat(original.fileno())
        shutil.copyfileobj(original, draft, 1024 * 1024)
        draft.flush()
        os.utime(draft.fileno(), ns=(status.st_atime_ns, status.st_mtime_ns))
        sync(draft.fileno())
    tree.sync_way_to(target)


@contextmanager
def _drafting(tree: Tree, model: str, target: str) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The model, and a new file with its permissions that becomes `target` unless this fails."""
    with suppress(FileExistsError):  # private, as the folders that the files come from may be
        os.mkdir(OWN_FOLDER, 0o700, dir_fd=tree.folder(""))
    with suppress(FileNotFoundError):
        tree.remove(_SCRATCH)
    try:
        with (
            tree.file(model) as (old, status),
            tree.file(_SCRATCH, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as (new, _),
            open(old, "rb", closefd=False) as original,
            open(new, "wb", closefd=False) as draft,
        ):
            _inherit(old, new, status)
            yield original, draft
        tree.rename(_SCRATCH, target)
    except OSError:
        with suppress(OSError):
            tree.remove(_SCRATCH)
        raise


def _inherit(old: int, new: int, status: os.stat_result) -> None:
    """Owner and extended attributes as far as we are allowed to, and the mode."""
    for owner in (-1, status.st_uid):
        with suppress(OSError):
            os.fchown(new, owner, status.st_gid)
    if hasattr(os, "listxattr"):
        with suppress(OSError):
            for name in os.listxattr(old):
                with suppress(OSError):
                    os.setxattr(new, name, os.getxattr(old, name))
    mode = stat.S_IMODE(status.st_mode) & 0o777
    if stat.S_IMODE(os.fstat(new).st_mode) != mode:  # FAT refuses any chmod
        os.fchmod(new, mode)
