"""Bandwidth and queues: one direction of a machine's link, and a connection's use of it."""

import math
from collections import deque

from mergecast.broker.sender import MAX_BULK_IN_FLIGHT, Window

HEADERS, SEGMENT, ACKNOWLEDGEMENT = 66, 1448, 4
QUEUE_SECONDS = 0.3


class Line:
    """Packets take turns. By default they take no time, and only the weather holds them up."""

    def __init__(self, clock, bits_per_second=math.inf, delay=0.0, *, nagle=False):
        """With `nagle`, as on stock Mosquitto, small messages go once in a round trip."""
        self.nagle = nagle
        self.clock, self.delay = clock, delay
        self.set_rate(bits_per_second)
        self.bytes_carried, self._free_at = 0, 0.0

    def set_rate(self, bits_per_second):
        self.rate = bits_per_second / 8
        self.is_instant = bits_per_second == math.inf and not self.delay
        self.is_limited = bits_per_second < math.inf

    def occupy(self, size):
        """Return when a packet that is queued now will have left."""
        self.bytes_carried += size
        self._free_at = max(self._free_at, self.clock.now) + (size + HEADERS) / self.rate
        return self._free_at

    def send_datagrams(self, payloads, arrive):
        """Those that find the queue full are lost."""
        if self.is_instant:
            arrive(payloads)
        elif not self.is_limited:
            self.clock.after(self.delay, arrive, payloads)
        else:
            for payload in payloads:
                if self._free_at - self.clock.now <= QUEUE_SECONDS:
                    self.clock.at(self.occupy(len(payload)) + self.delay, arrive, [payload])


class Stream:
    """Messages over TCP, one way: the queue is long, and nothing is lost or overtaken."""

    def __init__(self, line):
        self._line, self._clock = line, line.clock
        self._queue, self._is_sending = deque(), False
        self._held, self._hold_until = [], 0.0

    def send(self, size, arrive):
        if self._line.is_instant:
            arrive()
            return
        self._held.append((size, arrive))
        if self._clock.now >= self._hold_until or sum(n for n, _ in self._held) >= SEGMENT:
            self._release()
        elif len(self._held) == 1:
            self._clock.at(self._hold_until, self._release)

    def reset(self):
        self._held.clear()
        self._queue.clear()

    def _release(self):
        if self._held and self._line.nagle:
            self._hold_until = self._clock.now + 2 * self._line.delay
        self._queue += self._held
        self._held.clear()
        if not self._is_sending:
            self._send_segment()

    def _send_segment(self):
        self._is_sending = bool(self._queue)
        if self._queue:
            left, arrive = self._queue.popleft()
            size = min(left, SEGMENT) if self._line.is_limited else left
            gone_at = self._line.occupy(size)
            if size < left:
                self._queue.appendleft((left - size, arrive))
            else:
                self._clock.at(gone_at + self._line.delay, arrive)
            self._clock.at(gone_at, self._send_segment)


class Publisher:
    """The rules of `Sender` on a virtual clock: others overtake only bulk that has not started.

    Bulk starts as acknowledgements come, and those wait behind whatever is coming down.
    """

    def __init__(self, clock, up, down):
        self._clock, self._up, self._down = clock, up, down
        self._waiting, self._in_flight, self._window = deque(), deque(), Window()

    def publish(self, size, arrive, bulk, paced):
        if bulk:
            self._waiting.append((size, arrive, paced))
            self._start_bulk()
        else:
            self._start(size, arrive, bulk=False)

    def discard_bulk(self):
        self._waiting.clear()

    def _start_bulk(self):
        while self._waiting and self._has_room():
            size, arrive, _ = self._waiting.popleft()
            self._in_flight.append(size)
            self._start(size, arrive, bulk=True)

    def _has_room(self):
        *_, paced = self._waiting[0]
        fits = paced or sum(self._in_flight) <= self._window.size(self._clock.now)
        return fits and len(self._in_flight) < MAX_BULK_IN_FLIGHT

    def _start(self, size, arrive, bulk):
        sent_at = self._clock.now

        def reach_broker():
            arrive()
            self._down.send(ACKNOWLEDGEMENT, acknowledged)

        def acknowledged():
            self._window.note_round_trip(self._clock.now - sent_at)
            if bulk:
                self._window.note_acknowledged(self._in_flight.popleft(), self._clock.now)
            self._start_bulk()

        self._up.send(size, reach_broker)
