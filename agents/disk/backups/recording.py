"""One run's backup on the disk. Nothing is made there until there is something to keep."""

import os
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mergecast.agents.disk.backups import journal
from mergecast.agents.disk.backups.access import own_folder, parent_of
from mergecast.agents.disk.backups.records import NotShelved, Record, Shelved
from mergecast.agents.disk.backups.runs import Kind, Run
from mergecast.agents.disk.flushing import sync, syncing
from mergecast.agents.disk.tree import Tree


class Recording:
    def __init__(self, tree: Tree, kind: Kind) -> None:
        self._tree, self._kind = tree, kind
        self.run: Run | None = None
        self._journal = -1
        self._waiting: list[Record] = []
        self._unsynced = self._way_synced = False
        self._unsynced_folders: set[str] = set()
        self._things: defaultdict[int, set[str]] = defaultdict(set)
        self._folders: defaultdict[int, set[str]] = defaultdict(set)
        """The paths on each shelf, and the folders that were made to hold them."""

    def begin(self) -> Run:
        if not self.run:
            # A tree of its own leaves the descriptors that the caller holds as they are.
            tree = Tree(self._tree.location, self._tree.folder(""))
            try:
                with own_folder(tree):
                    run = Run.after_all_others(tree, self._kind)
                folder, _, name = run.journal.rpartition("/")
                with own_folder(tree, run.folder), own_folder(tree, folder) as parent:
                    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                    self._journal = os.open(name, flags, 0o600, dir_fd=parent)
                weakref.finalize(self, os.close, self._journal)
            finally:
                tree.forget_folders()
            self.run = run
        self._write_waiting()
        return self.run

    def add(self, record: Record, data: bytes = b"") -> None:
        """Once the run has begun, the record outlasts a kill. Until then it waits in memory."""
        if self.run or data:
            self.begin()
            journal.append(self._journal, record, data)
            self._unsynced = True
        else:
            self._waiting.append(record)

    @contextmanager
    def shelving(self, path: str) -> Iterator[str]:
        """A free place for the path, where the block must put it."""
        run, above = self.begin(), set(_folders_above(path))
        number = 1
        while path in self._folders[number] or not self._things[number].isdisjoint({path, *above}):
            number += 1
        shelf = run.shelf(number)
        if not self._things[number]:
            with own_folder(self._tree, shelf):
                self._unsynced_folders.update([shelf, *_folders_above(shelf)])
        self._things[number].add(path)
        self._folders[number] |= above
        self._unsynced_folders.update(f"{shelf}/{folder}" for folder in above)
        self.add(Shelved(path, number))
        try:
            yield f"{shelf}/{path}"
        except OSError:
            self._things[number].remove(path)
            with suppress(OSError):
                self.add(NotShelved(path))
            raise

    def sync(self) -> None:
        if self.run and self._unsynced:
            if not self._way_synced:
                self._tree.sync_way_to(self.run.journal)
                self._way_synced = True
            sync(self._journal)
            self._unsynced = False

    def sync_shelves(self) -> None:
        with syncing() as add:
            for folder in sorted(self._unsynced_folders):
                with suppress(FileNotFoundError):  # backups are the user's to delete
                    add(self._tree.folder(folder))
        self._unsynced_folders.clear()

    def _write_waiting(self) -> None:
        written = 0
        try:
            for record in self._waiting:
                journal.append(self._journal, record)
                written += 1
                self._unsynced = True
        finally:
            del self._waiting[:written]


def _folders_above(path: str) -> Iterator[str]:
    while path := parent_of(path):
        yield path
