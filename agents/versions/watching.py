"""Noticing that a folder has changed, and has then been quiet for a while."""

import asyncio
import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver
from watchdog.observers.polling import PollingObserver

from mergecast.agents.disk.fs.names import OWN_NAMES, from_native
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.sharing import stored
from mergecast.protocol.interface.events import Notice

QUIET = 3.0
LONGEST_PAUSE = 300.0
"""Seconds after which the folder is looked at anyway. No system tells of every change: not of
those behind a link, nor of another machine's on a network file system."""

_POLLING_PAUSE = 2.0
_CHANGES: list[type[events.FileSystemEvent]] = [
    *(events.FileCreatedEvent, events.FileModifiedEvent, events.FileAttribEvent),
    *(events.FileDeletedEvent, events.FileMovedEvent, events.EventsLostEvent),
    *(events.DirCreatedEvent, events.DirAttribEvent, events.DirDeletedEvent, events.DirMovedEvent),
]


class Watch(events.FileSystemEventHandler):
    def __init__(self, root: Root, exclusions: Exclusions) -> None:
        self._top, self._file, self._exclusions = root.folder.resolve(), root.file, exclusions
        self._records = str(stored.state_folder().parent.resolve())
        self._changed_at = self._seen_at = time.monotonic()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        """It runs in the library's thread."""
        paths = (os.fsdecode(each) for each in (event.src_path, event.dest_path) if each)
        if any(self._matters(path, is_folder=event.is_directory) for path in paths):
            self._changed_at = time.monotonic()

    @property
    def is_quiet(self) -> bool:
        """Whether nothing has changed since `settled` returned."""
        return self._changed_at <= self._seen_at

    async def settled(self) -> None:
        while True:
            await asyncio.sleep(QUIET / 6)
            now = time.monotonic()
            is_due = not self.is_quiet or now >= self._seen_at + LONGEST_PAUSE
            if is_due and now >= self._changed_at + QUIET:
                self._seen_at = now
                return

    @asynccontextmanager
    async def running(self, tell: EventHandler) -> AsyncIterator[None]:
        try:
            observer = await in_thread(lambda: self._start(Observer()))
        except OSError as error:
            tell(Notice(f"cannot watch {self._top} ({error.strerror}); polling it instead"))
            observer = await in_thread(lambda: self._start(PollingObserver(timeout=_POLLING_PAUSE)))
        try:
            yield
        finally:
            observer.stop()
            await in_thread(observer.join)

    def _start(self, observer: BaseObserver) -> BaseObserver:
        observer.schedule(self, str(self._top), recursive=not self._file, event_filter=_CHANGES)
        observer.start()
        return observer

    def _matters(self, path: str, *, is_folder: bool) -> bool:
        inner = from_native(path.removeprefix(str(self._top)).lstrip("/"))
        if self._file:
            return inner == self._file
        is_own = path.startswith(self._records) or any(
            name in OWN_NAMES for name in inner.split("/")
        )
        return not (is_own or (inner and self._exclusions.covers(inner, is_folder=is_folder)))
