"""Sending frames through the broker, no faster than the members take them."""

import math
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from mergecast.protocol.carrying.chunks import Assembler, chunk_of
from mergecast.protocol.carrying.flight import SMALLEST_WINDOW, Flight
from mergecast.protocol.carrying.output import OutputCounter
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages import frames
from mergecast.protocol.messages.compression import Compressor
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.topics import Address


class _Waiting(NamedTuple):
    frame: Frame
    to: int | None
    """The one seat that it is for, or None for the common topic."""


class Relay:
    """Without `flights`, some member gives no receipts, so frames go whole and at once."""

    def __init__(
        self,
        outbox: Outbox,
        addresses: Sequence[Address],
        seat: int,
        flights: Sequence[Flight],
        counter: OutputCounter,
        compressor: Compressor | None = None,
    ) -> None:
        self.heard: dict[int, int] = {}
        """The highest `seq` of each other sender's chunks."""
        self._outbox, self._addresses, self._seat = outbox, addresses, seat
        self.counter = counter
        self._flights = dict(enumerate(flights))
        self._assembler, self._compressor = Assembler(), compressor
        self._rows: deque[_Waiting] = deque()
        self._top_ups: deque[_Waiting] = deque()
        self._current: _Waiting | None = None
        self._encoded, self._offset = b"", 0

    @property
    def deadline(self) -> float:
        if not self._current:
            return -math.inf if self._rows or self._top_ups else math.inf
        is_open = all(each.is_open for each in self._flights_for(self._current))
        return -math.inf if is_open else math.inf

    @property
    def is_sending_top_ups(self) -> bool:
        return bool(
            self._top_ups or (self._current and self._current.frame.kind is FrameKind.PLAIN)
        )

    @property
    def first_unsent(self) -> float:
        """The lowest generation of which a row still waits here."""
        waiting = (*self._rows, *filter(None, [self._current]))
        rows = (frame.generation for frame, _ in waiting if frame.kind is FrameKind.CODED)
        return min(rows, default=math.inf)

    def send(self, outgoing: Iterable[Frame], seats: Collection[int], *, spare: bool) -> None:
        """With `spare`, the others must not get what is for one seat alone."""
        to = next(iter(seats)) if len(seats) == 1 and (spare or self._flights) else None
        for frame in outgoing:
            if not self._flights:
                self._publish(frames.compressed(frame, self._compressor), to)
                self.counter.on_published(frame)
            elif to is None or to in self._flights:
                (self._rows if frame.kind is FrameKind.CODED else self._top_ups).append(
                    _Waiting(frame, to)
                )

    def on_chunk(self, chunk: Frame, now: float, *, is_private: bool) -> Frame | None:
        """Return the frame that it completes. Our own chunks come back too, and load our link."""
        if chunk.seat == self._seat:
            self.on_receipt(self._seat, chunk.generation, now)
            return None
        self.heard[chunk.seat] = max(self.heard.get(chunk.seat, 0), chunk.generation)
        return self._assembler.add(chunk, is_private=is_private)

    def on_receipt(self, seat: int, seq: int, now: float) -> None:
        if flight := self._flights.get(seat):
            flight.on_receipt(seq, now)

    def laggards(self) -> set[int]:
        """Those whose receipt the next chunk waits for."""
        if not self._current:
            return set()
        return {seat for seat, flight in self._flights.items() if not flight.is_open}

    def forget(self, seat: int) -> None:
        """Nothing more is sent for this member, and nothing waits for it."""
        self._flights.pop(seat, None)
        self._rows = deque(each for each in self._rows if each.to != seat)
        self._top_ups = deque(each for each in self._top_ups if each.to != seat)
        if self._current and self._current.to == seat:
            self._current = None

    def advance(self, now: float, floor: int) -> None:
        """Nobody needs the generations below `floor` any more."""
        while self._rows and self._rows[0].frame.generation < floor:
            self._rows.popleft()
        while now >= self.deadline:
            if self._current:
                self._send_chunk(self._current, now)
            else:
                self._current = (self._top_ups or self._rows).popleft()
                frame = frames.compressed(self._current.frame, self._compressor)
                self._encoded, self._offset = frames.encode(frame), 0

    def _send_chunk(self, waiting: _Waiting, now: float) -> None:
        """Past a full window, only a small one goes."""
        flights = self._flights_for(waiting)
        fitting = min(each.window // 2 if each.space > 0 else 0 for each in flights)
        size = min(max(fitting, SMALLEST_WINDOW), self._outbox.largest_part)
        view = waiting.frame.view
        (seq,) = self._outbox.chunk_numbers.take(view)
        chunk = chunk_of(view, self._seat, seq, self._encoded, self._offset, size)
        self._publish(chunk, waiting.to)
        for flight in flights:
            flight.on_sent(seq, len(chunk.payload), now)
        self._offset += size
        if self._offset >= len(self._encoded):
            self._current = None
            self.counter.on_published(waiting.frame)

    def _flights_for(self, waiting: _Waiting) -> Collection[Flight]:
        return self._flights.values() if waiting.to is None else [self._flights[waiting.to]]

    def _publish(self, frame: Frame, to: int | None) -> None:
        copies = len(self._addresses) - 1 if to is None else 1
        self.counter.on_wire(copies * len(frame.payload))
        if to is None:
            self._outbox.send_to_all(frame)
        else:
            self._outbox.send_to(self._addresses[to], frame)
