"""One run's files in `.mergecast`: its journal, its intent log and its shelves."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mergecast.agents.disk.backup.intent_log import IntentLog
from mergecast.agents.disk.backup.journal import Journal, NotShelved, Shelved
from mergecast.agents.disk.backup.runs import Run, RunKind
from mergecast.agents.disk.fs import FileSystem, parent_of, way_to


class Recorder:
    def __init__(self, fs: FileSystem, kind: RunKind) -> None:
        self._fs = fs
        self.run = Run.begin(fs, kind)
        self.intents = IntentLog(fs, self.run)
        try:
            self.intents.note_length(0)
            self.journal = Journal(fs, self.run.journal)
        except OSError:
            self.intents.close()
            raise
        self._flushed_length = 0
        self._unflushed_folders: set[str] = set()
        self._things: defaultdict[int, set[str]] = defaultdict(set)
        self._folders: defaultdict[int, set[str]] = defaultdict(set)
        """The paths on each shelf, and the folders that were made to hold them."""

    @contextmanager
    def shelving(self, path: str) -> Iterator[str]:
        """A free place for the path, where the block must put it."""
        above, number = way_to(path)[1:], 1
        while path in self._folders[number] or not self._things[number].isdisjoint([path, *above]):
            number += 1
        location = f"{self.run.shelf(number)}/{path}"
        self._fs.make_private(parent_of(location))
        self._unflushed_folders.update(way_to(location))
        self._folders[number].update(above)
        self.journal.add(Shelved(path, number))
        try:
            yield location
        except OSError:
            with suppress(OSError):
                self.journal.add(NotShelved(path))
            raise
        self._things[number].add(path)

    def flush(self) -> None:
        self.intents.flush_intents()
        if self.journal.length > self._flushed_length:
            self.journal.flush()
            self.intents.note_length(self.journal.length)
            self._flushed_length = self.journal.length

    def finish(self) -> None:
        """More may be added afterwards."""
        self.flush()
        self.intents.finish()
        self._fs.flush(sorted(self._unflushed_folders))
        self._unflushed_folders.clear()

    def close(self) -> None:
        self.journal.close()
        self.intents.close()
