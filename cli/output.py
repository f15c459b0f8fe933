"""Output that a long-running command can do without.

Its reader may go away, stop reading or run out of disk. The swarm counts on this member all the
same, so a thread does the writing, and what cannot be written is dropped.
"""

import io
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

MAX_BACKLOG = 1024 * 1024
"""Bytes that may wait for a reader. What comes meanwhile is dropped."""

_LAST_WAIT, _STDERR = 1.0, 2


class _Writer:
    """One thread for both streams, so that they keep their order on a terminal."""

    def __init__(self) -> None:
        self._backlog: deque[tuple[int, bytes]] = deque()
        self._size, self._changed = 0, threading.Condition()
        self._has_complained = not sys.stderr  # A closed descriptor may be a socket's by now.
        threading.Thread(target=self._run, daemon=True).start()

    def put(self, descriptor: int, data: bytes) -> None:
        with self._changed:
            if self._size < MAX_BACKLOG:
                self._backlog.append((descriptor, data))
                self._size += len(data)
                self._changed.notify_all()

    def finish(self, timeout: float | None) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._size, timeout)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._backlog)
                descriptor, data = self._backlog.popleft()
            try:
                _write_all(descriptor, memoryview(data))
            except OSError as error:
                self._complain(error)
            with self._changed:
                self._size -= len(data)
                self._changed.notify_all()

    def _complain(self, error: OSError) -> None:
        """A reader that has gone is no news. But a full disk may have swallowed the ticket."""
        if not (self._has_complained or isinstance(error, BrokenPipeError)):
            self._has_complained = True
            note = f"note    going on, although the output cannot be written: {error.strerror}\n"
            with suppress(OSError):
                os.write(_STDERR, note.encode())


def _write_all(descriptor: int, data: memoryview) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:  # Another program that shares the stream has made it so.
            select.select([], [descriptor], [])


class _Stream(io.RawIOBase):
    def __init__(self, descriptor: int, writer: _Writer) -> None:
        self._descriptor, self._writer = descriptor, writer

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        self._writer.put(self._descriptor, bytes(data))
        return len(data)


@contextmanager
def dispensable(was_stopped: Callable[[], bool]) -> Iterator[None]:
    """At the end nobody counts on us, so a reader may take its time, unless we were told to go."""
    writer, before = _Writer(), (sys.stdout, sys.stderr)
    streams = [
        each
        and io.TextIOWrapper(
            io.BufferedWriter(_Stream(each.fileno(), writer)),
            each.encoding,
            each.errors,
            line_buffering=True,
        )
        for each in before
    ]
    sys.stdout, sys.stderr = streams
    try:
        yield
    finally:
        for stream in filter(None, streams):
            stream.flush()
        sys.stdout, sys.stderr = before
        with suppress(KeyboardInterrupt):
            writer.finish(_LAST_WAIT if was_stopped() else None)
