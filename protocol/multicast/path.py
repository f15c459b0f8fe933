"""What the way to one member carries, as its receipts show it.

The rate rises by a step that itself grows while all is well. It falls to what arrived when a queue
builds or datagrams are lost.

A queue shows in the time from our sending to the arrival on the member's clock. The two clocks
differ by a constant, so only the rise over the lowest such time counts. Unlike a round trip, it
does not include the broker, or either agent's wait for a processor.
"""

import math
from collections import deque
from typing import NamedTuple

from mergecast.protocol.carrying.flight import Flight, Sending
from mergecast.protocol.messages.datagrams import OVERHEAD_BYTES
from mergecast.protocol.messages.models import Receipt
from mergecast.protocol.multicast.loss import LossWatch

FIRST_RATE = 3e6
"""Bytes per second, shared by all senders."""

_SLOWEST_RATE = 2500.0
_LARGEST_STEP, _SMALLEST_STEP, _STEP_GROWTH = 0.6, 0.02, 2.0
_WARY_STEP = 0.04
_SHORT_QUEUE, _WANTED_QUEUE, _LONG_QUEUE, _DRAIN_TIME = 0.02, 0.03, 0.05, 1.0
_FULL_QUEUE = 0.08
_CLOCK_DRIFT = 2e-4
_BACK_OFF, _WELL_PAST, _CUTS_TO_DRAIN = 0.95, 1.04, 3
_FEWEST_BYTES_TO_JUDGE, _SHORTEST_TO_JUDGE = 10_000, 0.01


class _Reading(NamedTuple):
    receipt: Receipt
    burst: Sending


class Path:
    def __init__(self, flight: Flight, rate: float) -> None:
        self.flight = flight
        self.rate = max(rate, _SLOWEST_RATE)
        """Bytes per second."""
        self._step = _LARGEST_STEP
        self._loss = LossWatch()
        self._lately_offered = self._capacity = self._careful_until = 0.0
        self._cuts, self._slowed_at = 0, -math.inf
        self._delays: deque[float] = deque(maxlen=2)
        self._least_delay = math.inf
        self._last: _Reading | None = None

    @property
    def is_confirmed(self) -> bool:
        return self._last is not None

    def on_receipt(self, receipt: Receipt, now: float) -> None:
        burst, last = self.flight.sending_of(receipt.datagram), self._last
        self.flight.on_receipt(receipt.datagram, now)
        if not burst or (last and receipt.datagram <= last.receipt.datagram):
            return
        self._delays.append(receipt.at / 1000 - burst.at)
        self._least_delay = min(self._least_delay, self._delays[-1])
        if not last:
            self._last = _Reading(receipt, burst)
        elif (
            burst.total - last.burst.total >= _FEWEST_BYTES_TO_JUDGE
            and burst.at - last.burst.at >= _SHORTEST_TO_JUDGE
        ):
            self._last = _Reading(receipt, burst)
            if last.burst.at >= self._slowed_at:  # What went before then tells of the old rate.
                self._adjust(last, self._last, now)
            self._least_delay += _CLOCK_DRIFT * (burst.at - last.burst.at)

    def _adjust(self, last: _Reading, new: _Reading, now: float) -> None:
        datagrams = new.burst.seq - last.burst.seq
        size = (new.burst.total - last.burst.total) / datagrams + OVERHEAD_BYTES
        offered = min(self.rate, datagrams * size / (new.burst.at - last.burst.at))
        self._lately_offered = max(offered, self._lately_offered / 2)
        sent = new.receipt.datagram - last.receipt.datagram
        received = min(sent, max(0, new.receipt.received - last.receipt.received))
        is_losing = self._loss.has_risen(sent, sent - received)
        # One late reading may be our own wait for a processor, so it takes two to slow down,
        # unless it is so late that the queue is about to overflow.
        queue, lasting = (d - self._least_delay for d in (self._delays[-1], min(self._delays)))
        if is_losing or lasting > _LONG_QUEUE or queue > _FULL_QUEUE:
            seconds = max((new.receipt.at - last.receipt.at) / 1000, _SHORTEST_TO_JUDGE)
            carried = received * size / seconds / (1 - self._loss.usual)
            self._slowed_at = now
            self._slow_down(carried, 0 if is_losing else max(lasting, queue / 2))
        elif queue <= _LONG_QUEUE:
            if queue > _SHORT_QUEUE:
                self._step = min(self._step, _WARY_STEP)
            self._speed_up(offered, is_clear=lasting <= _SHORT_QUEUE)

    def _slow_down(self, carried: float, queue: float) -> None:
        """A queue is drained only part of the way, as an empty one would leave the link idle."""
        share = 1 - (queue - _WANTED_QUEUE) / _DRAIN_TIME if queue else _BACK_OFF
        fitting = min(self.rate, carried * share)
        # A delay may come while we have little to send, so it halves the rate at most.
        least = min(self.rate, self._lately_offered) / 2 if queue else 0
        self.rate, self._step = max(fitting, least, _SLOWEST_RATE), _SMALLEST_STEP
        self._capacity = max(carried, self.rate) if queue else self.rate
        # A queue gives warning. Loss does not, so there we pass the same rate more carefully.
        self._careful_until = self._capacity * (_BACK_OFF if queue else _WELL_PAST)
        if fitting >= least:
            self._loss.slowed_down()
        self._cuts += 1
        if self._cuts >= _CUTS_TO_DRAIN:
            # This queue is somebody else's, and giving way to it for ever would starve us.
            self._least_delay += queue

    def _speed_up(self, offered: float, *, is_clear: bool) -> None:
        """Near the rate at which the link was last full, steps stay small."""
        self._cuts = 0
        if is_clear and offered > self._careful_until:
            wanted = max(offered * (1 + self._step), self._capacity)
            self._step = min(_LARGEST_STEP, self._step * _STEP_GROWTH)
        else:
            self._step = max(_SMALLEST_STEP, 0 if self._capacity else self._step / 2)
            step = self._step if is_clear else self._step / 2
            wanted = max(offered * (1 + step), min(self._capacity, 2 * offered))
        self.rate = max(self.rate, wanted)
