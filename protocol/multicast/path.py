"""What the way to one member carries, as its receipts show it.

The rate rises by a step that itself grows while all is well. It falls to what arrived when a queue
builds or datagrams are lost. Loss that stays however we slow down is learnt as the link's own.
"""

import math
from collections import deque
from typing import NamedTuple

from mergecast.protocol.carrying.flight import Flight

FIRST_RATE = 1e6
"""Bytes per second, shared by all senders."""

_SLOWEST_RATE = 2500.0
_LARGEST_STEP, _SMALLEST_STEP, _STEP_GROWTH = 1.0, 0.02, 1.5
_LONGEST_QUEUE = 0.05
_BACK_OFF = 0.95
_FEWEST_TO_JUDGE = 8
_DATAGRAM_BYTES = 1500


class _Reading(NamedTuple):
    seq: int
    received: int
    at: float


class Path:
    def __init__(self, flight: Flight, rate: float) -> None:
        self.flight = flight
        self.rate = max(rate, _SLOWEST_RATE)
        """Bytes per second."""
        self._step = _LARGEST_STEP
        self._own_loss = 0.0
        self._trips: deque[float] = deque(maxlen=2)
        self._last: _Reading | None = None

    @property
    def is_confirmed(self) -> bool:
        return self._last is not None

    def on_receipt(self, seq: int, received: int, arrived_at: float) -> None:
        """Of our first `seq` datagrams, `received` came."""
        if (trip := self.flight.on_receipt(seq, arrived_at)) is None:
            return
        self._trips.append(trip)
        last, reading = self._last, _Reading(seq, received, arrived_at)
        if not last:
            self._last = reading
        elif seq - last.seq >= _FEWEST_TO_JUDGE and arrived_at > last.at:
            self._last = reading
            self._adjust(seq - last.seq, received - last.received, arrived_at - last.at)

    def _adjust(self, sent: int, received: int, seconds: float) -> None:
        loss = min(1.0, max(0.0, 1 - received / sent))
        by_chance = 2 * math.sqrt(max(self._own_loss, 0.01) / sent)
        is_losing = loss > self._own_loss + by_chance
        # A broker that saves up small packets holds a receipt back for up to a round trip.
        is_queueing = min(self._trips) > 2 * self.flight.shortest_trip + _LONGEST_QUEUE
        carried = received * _DATAGRAM_BYTES / seconds / (1 - self._own_loss)
        if is_losing or is_queueing:
            # Little may have arrived only because we had little to send, so halve at most.
            fitting = max(min(self.rate, carried) * _BACK_OFF, self.rate / 2, _SLOWEST_RATE)
            self.rate, self._step = fitting, _SMALLEST_STEP
        else:
            offered = min(self.rate, sent * _DATAGRAM_BYTES / seconds)
            self.rate = max(self.rate, offered * (1 + self._step))
            self._step = min(_LARGEST_STEP, self._step * _STEP_GROWTH)
        self._own_loss += (min(loss, 0.5) - self._own_loss) * 0.25
