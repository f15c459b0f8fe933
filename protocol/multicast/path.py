"""What the way to one member carries, as its receipts show it.

The rate rises by a step that itself grows while all is well. It falls to what arrived when a queue
builds or datagrams are lost. Loss that stays however we slow down is learnt as the link's own.

A queue shows in the time from our sending to the arrival on the member's clock. The two clocks
differ by a constant, so only the rise over the lowest such time counts. Unlike a round trip, it
does not include the broker, or either agent's wait for a processor.
"""

import math
from collections import deque
from typing import NamedTuple

from mergecast.protocol.carrying.flight import Flight
from mergecast.protocol.messages.models import Receipt

FIRST_RATE = 2e6
"""Bytes per second, shared by all senders."""

_SLOWEST_RATE = 2500.0
_LARGEST_STEP, _SMALLEST_STEP, _STEP_GROWTH = 1.0, 0.02, 2.0
_SHORT_QUEUE, _LONG_QUEUE, _DRAIN_TIME = 0.02, 0.05, 1.0
_QUEUE_ACCEPTED = 0.1
_CLOCK_DRIFT = 2e-4
_BACK_OFF = 0.95
_FEWEST_TO_JUDGE, _SHORTEST_TO_JUDGE = 8, 0.01
_DATAGRAM_BYTES = 1494


class _Reading(NamedTuple):
    seq: int
    received: int
    sent_at: float
    arrived_at: float


class Path:
    def __init__(self, flight: Flight, rate: float) -> None:
        self.flight = flight
        self.rate = max(rate, _SLOWEST_RATE)
        """Bytes per second."""
        self._step = _LARGEST_STEP
        self._own_loss = 0.0
        self._delays: deque[float] = deque(maxlen=2)
        self._least_delay = math.inf
        self._last: _Reading | None = None

    @property
    def is_confirmed(self) -> bool:
        return self._last is not None

    def on_receipt(self, receipt: Receipt, now: float) -> None:
        if (sent_at := self.flight.on_receipt(receipt.datagram, now)) is None:
            return
        reading = _Reading(receipt.datagram, receipt.received, sent_at, receipt.at / 1000)
        self._delays.append(reading.arrived_at - sent_at)
        self._least_delay = min(self._least_delay, self._delays[-1])
        if not (last := self._last):
            self._last = reading
        elif (
            reading.seq - last.seq >= _FEWEST_TO_JUDGE
            and sent_at > last.sent_at + _SHORTEST_TO_JUDGE
        ):
            self._last = reading
            self._adjust(last, reading)
            self._least_delay += _CLOCK_DRIFT * (sent_at - last.sent_at)

    def _adjust(self, last: _Reading, reading: _Reading) -> None:
        sent, received = reading.seq - last.seq, reading.received - last.received
        loss = min(1.0, max(0.0, 1 - received / sent))
        by_chance = 2.5 * math.sqrt(max(self._own_loss, 0.01) / sent)
        is_losing = loss > self._own_loss + by_chance
        # One late reading may be our own wait for a processor, so it takes two to slow down.
        queue, lasting_queue = (
            d - self._least_delay for d in (self._delays[-1], min(self._delays))
        )
        offered = min(self.rate, sent * _DATAGRAM_BYTES / (reading.sent_at - last.sent_at))
        if is_losing or lasting_queue > _LONG_QUEUE:
            seconds = max(reading.arrived_at - last.arrived_at, _SHORTEST_TO_JUDGE)
            carried = received * _DATAGRAM_BYTES / seconds / (1 - self._own_loss)
            share = _BACK_OFF if is_losing else 1 - (lasting_queue - _SHORT_QUEUE) / _DRAIN_TIME
            self.rate = max(min(offered, carried) * share, offered / 2, _SLOWEST_RATE)
            self._step = _SMALLEST_STEP
            # A queue that stays is somebody else's, and giving way to it for ever would starve us.
            self._least_delay += lasting_queue * _QUEUE_ACCEPTED
        elif queue <= _LONG_QUEUE:
            if lasting_queue > _SHORT_QUEUE:
                self._step = _SMALLEST_STEP
            self.rate = max(self.rate, offered * (1 + self._step))
            if queue <= _SHORT_QUEUE:
                self._step = min(_LARGEST_STEP, self._step * _STEP_GROWTH)
        self._own_loss += (min(loss, 0.5) - self._own_loss) * 0.25
