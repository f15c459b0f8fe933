"""What waits to be published on one connection, and how much of it may be on its way."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NamedTuple

MAX_QUEUE_BYTES = 64 * 1024 * 1024

MAX_URGENT_IN_FLIGHT, MAX_BULK_IN_FLIGHT = 64, 32
"""Unacknowledged messages. Together they stay under the 100 that AWS IoT allows."""

QUEUEING_DELAY = 0.25
"""Seconds of bulk that may be ahead of an urgent message, beyond a round trip and a message."""

_BYTES_PER_ENTRY = 256  # so that tiny messages count too


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    retained: bool

    @property
    def size(self) -> int:
        return _BYTES_PER_ENTRY + len(self.topic) + len(self.payload)


class Window:
    """Allows as many bytes in flight as were acknowledged in the last two round trips and a bit.

    Two, because a broker that saves up small packets holds acknowledgements back for one.
    While the link has space, the window grows with each round trip.
    """

    def __init__(self) -> None:
        self._round_trip = math.inf
        self._recent: deque[tuple[float, int]] = deque()
        self._bytes = 0

    def note_round_trip(self, seconds: float) -> None:
        self._round_trip = min(self._round_trip, seconds)

    def note_acknowledged(self, size: int, now: float) -> None:
        self._recent.append((now, size))
        self._bytes += size

    def size(self, now: float) -> int:
        since = now - 2 * self._round_trip - QUEUEING_DELAY
        while self._recent and self._recent[0][0] < since:
            self._bytes -= self._recent.popleft()[1]
        return self._bytes


class _Lane:
    def __init__(self) -> None:
        self.waiting: deque[tuple[Delivery, bool]] = deque()
        """Each with whether its sender has paced it."""
        self.waiting_bytes = 0
        self.in_flight: set[asyncio.Task[None]] = set()
        self.bytes_in_flight = 0


class SendQueue:
    """Run `run` as a task. Each of the two kinds of message, urgent and bulk, stays in order."""

    def __init__(self, publish: Callable[[str, bytes, bool], Awaitable[None]]) -> None:
        self.idle = asyncio.Event()
        """The broker has all that was queued, or never will."""
        self.idle.set()
        self._publish = publish
        self._urgent, self._bulk = _Lane(), _Lane()
        self._window = Window()
        self._has_news = asyncio.Event()
        self._failure: Exception | None = None

    def put(self, message: Delivery, *, bulk: bool, paced: bool = False) -> bool:
        """Return whether there was space."""
        lane = self._bulk if bulk else self._urgent
        if fits := lane.waiting_bytes + message.size <= MAX_QUEUE_BYTES:
            lane.waiting.append((message, paced))
            lane.waiting_bytes += message.size
            self.idle.clear()
            self._has_news.set()
        return fits

    def discard_bulk(self) -> None:
        self._bulk.waiting.clear()
        self._bulk.waiting_bytes = 0
        self._has_news.set()

    async def run(self) -> None:
        """Send until cancelled, or until a message fails."""
        urgent, bulk = self._urgent, self._bulk
        try:
            while not self._failure:
                # Acknowledgements can be stuck behind incoming data, so these do not wait for any.
                while urgent.waiting and len(urgent.in_flight) < MAX_URGENT_IN_FLIGHT:
                    self._start_next(urgent)
                while bulk.waiting and not urgent.waiting and self._has_space():
                    self._start_next(bulk)
                if not (urgent.in_flight or bulk.in_flight):
                    self.idle.set()
                await self._has_news.wait()
                self._has_news.clear()
            raise self._failure
        finally:
            self.idle.set()
            for task in (unfinished := urgent.in_flight | bulk.in_flight):
                task.cancel()
            await asyncio.gather(*unfinished, return_exceptions=True)

    def _has_space(self) -> bool:
        bulk = self._bulk
        # One message may go past the window, or one that fills it would leave the link idle.
        fits = bulk.waiting[0][1] or bulk.bytes_in_flight <= self._window.size(time.monotonic())
        return fits and len(bulk.in_flight) < MAX_BULK_IN_FLIGHT

    def _start_next(self, lane: _Lane) -> None:
        message, _ = lane.waiting.popleft()
        lane.waiting_bytes -= message.size
        lane.bytes_in_flight += message.size
        task = asyncio.create_task(self._send(message, lane))  # tasks start in order
        lane.in_flight.add(task)

    async def _send(self, message: Delivery, lane: _Lane) -> None:
        sent_at = time.monotonic()
        try:
            await self._publish(*message)
        except Exception as error:
            self._failure = self._failure or error
        now = time.monotonic()
        self._window.note_round_trip(now - sent_at)
        if lane is self._bulk:
            self._window.note_acknowledged(message.size, now)
        lane.in_flight.discard(asyncio.current_task())
        lane.bytes_in_flight -= message.size
        self._has_news.set()
