"""Noticing that a folder has changed, and has then been quiet for a while."""

import asyncio
import math
import os
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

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

QUIET, LONGEST_BUSY = 3.0, 60.0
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
    def __init__(self, root: Root, patterns: Sequence[str], tell: EventHandler) -> None:
        self._root, self._tell = root, tell
        self._patterns, self._exclusions = patterns, Exclusions(patterns)
        self._records = str(stored.state_folder().parent.resolve())
        self._changed_at = self._seen_at = time.monotonic()
        self._last_changed = ""
        self._top, self._inode = root.folder, (0, 0)
        self._observer: BaseObserver | None = None

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        """It runs in the library's thread."""
        paths = (os.fsdecode(each) for each in (event.src_path, event.dest_path) if each)
        for path in (each for each in paths if self._matters(each, is_folder=event.is_directory)):
            self._changed_at, self._last_changed = time.monotonic(), path

    @property
    def is_quiet(self) -> bool:
        """Whether nothing has changed since `settled` returned."""
        return self._changed_at <= self._seen_at

    async def settled(
        self, patterns: Callable[[], Sequence[str]], on_busy: Callable[[str], object]
    ) -> None:
        """Another run may change the `patterns`. `on_busy` hears why this is taking long."""
        busy_since = math.inf
        while True:
            await asyncio.sleep(QUIET / 6)
            if (latest := patterns()) != self._patterns:
                self._patterns, self._exclusions = latest, Exclusions(latest)
            await self._follow_the_name()
            now = time.monotonic()
            is_due = not self.is_quiet or now >= self._seen_at + LONGEST_PAUSE
            if is_due and now >= self._changed_at + QUIET:
                self._seen_at = now
                return
            busy_since = min(busy_since, now) if is_due else math.inf
            if now >= busy_since + LONGEST_BUSY:
                busy_since = math.inf
                on_busy(f"nothing is published while {self._last_changed} keeps changing")

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            await self._follow_the_name()
            self._changed_at = self._seen_at
            yield
        finally:
            await self._stop()

    async def _follow_the_name(self) -> None:
        """A watch stays with a folder that is moved away, and another may have taken its place."""
        with suppress(OSError):
            status = self._root.folder.stat()
            if (inode := (status.st_dev, status.st_ino)) != self._inode:
                await self._stop()
                self._top = self._root.folder.resolve()
                await self._start_any()
                self._inode, self._changed_at = inode, time.monotonic()

    async def _stop(self) -> None:
        if observer := self._observer:
            self._observer = None
            observer.stop()
            await in_thread(observer.join)

    async def _start_any(self) -> None:
        try:
            await in_thread(lambda: self._start(Observer()))
        except OSError as error:
            self._tell(Notice(f"cannot watch {self._top} ({error.strerror}); polling it instead"))
            await in_thread(lambda: self._start(PollingObserver(timeout=_POLLING_PAUSE)))

    def _start(self, observer: BaseObserver) -> None:
        observer.schedule(
            self, str(self._top), recursive=not self._root.file, event_filter=_CHANGES
        )
        observer.start()
        self._observer = observer

    def _matters(self, path: str, *, is_folder: bool) -> bool:
        inner = from_native(path.removeprefix(str(self._top)).lstrip("/"))
        if self._root.file:
            return inner == self._root.file
        is_own = path.startswith(self._records) or any(
            name in OWN_NAMES for name in inner.split("/")
        )
        return not (is_own or (inner and self._exclusions.covers(inner, is_folder=is_folder)))
