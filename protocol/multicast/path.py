"""What the way to one member carries, as its receipts show it.

The rate rises by a step that itself grows while all is well. It falls to what arrived when a queue
builds or datagrams are lost.

A queue shows in the time from our sending to the arrival on the member's clock. The two clocks
differ by a constant, so only the rise over the lowest such time counts. Unlike a round trip, it
does not include the broker, or either agent's wait for a processor.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from mergecast.protocol.carrying.flight import Flight, Sending
from mergecast.protocol.messages.datagrams import OVERHEAD_BYTES
from mergecast.protocol.messages.models import Receipt
from mergecast.protocol.multicast.cross_traffic import CrossTraffic
from mergecast.protocol.multicast.loss import LossWatch

FIRST_RATE = 3e6
"""Bytes per second, shared by all senders."""

_SLOWEST_RATE = 2500.0
_LARGEST_STEP, _SMALLEST_STEP, _STEP_GROWTH = 0.6, 0.02, 2.0
_WARY_STEP, _CLIMBING_STEP = 0.04, 0.3
_SHORT_QUEUE, _WANTED_QUEUE, _LONG_QUEUE, _DRAIN_TIME = 0.02, 0.03, 0.05, 1.0
_FULL_QUEUE = 0.08
_CLOCK_DRIFT = 2e-4
_SHORTEST_TO_MEASURE, _MEMORY_OF_MOST, _MEMORY_OF_CUTS = 0.15, 0.99, 0.8
_MAIN_SENDER = 0.75
"""With a smaller share of the data, the company that we would find is the other senders."""
_BACK_OFF, _WELL_PAST, _CUTS_TO_DRAIN = 0.95, 1.04, 3
_FEWEST_BYTES_TO_JUDGE, _SHORTEST_TO_JUDGE = 10_000, 0.01
_MEMORY_OF_LOSS, _FEWEST_FOR_LOSS = 0.7, 30


class _Reading(NamedTuple):
    receipt: Receipt
    burst: Sending


class Path:
    def __init__(self, flight: Flight, rate: float, share: float = 1) -> None:
        """`rate` is what all senders start at together, and `share` our part of the data."""
        self.flight = flight
        self._rate, self._share = max(rate * share, _SLOWEST_RATE), share
        self._cross_traffic = CrossTraffic()
        self._most_carried = self._to_regain = self._foreign_queue = 0.0
        self._step = _LARGEST_STEP
        self._loss = LossWatch()
        self._lately_sent = self._lately_lost = 0.0
        self._lately_offered = self._capacity = self._careful_until = 0.0
        self._cuts, self._slowed_at = 0, -math.inf
        self._delays: deque[float] = deque(maxlen=2)
        self._least_delay = math.inf
        self._last: _Reading | None = None
        self._heard_at, self._back_at = math.inf, -math.inf

    @property
    def rate(self) -> float:
        """Bytes per second."""
        return min(self._rate, self._cross_traffic.ceiling)

    @property
    def loss(self) -> float:
        """The share of the latest datagrams that did not arrive."""
        return self._lately_lost / max(self._lately_sent, _FEWEST_FOR_LOSS)

    @property
    def is_confirmed(self) -> bool:
        return self._last is not None

    def learn_from(self, earlier: "Path") -> None:
        """Delays are not taken over, as the member's clock starts again in each view."""
        self.flight.learn_from(earlier.flight)
        self._loss = earlier._loss
        # With a larger share, the others may have gone, or may have left us the space before.
        scale = min(1, self._share / earlier._share)
        known = max(earlier._rate * scale, _SLOWEST_RATE)
        self._rate = known if earlier._capacity else max(known, self._rate)
        self._to_regain = earlier._to_regain * scale
        if earlier._capacity and self._share <= _WELL_PAST * earlier._share:
            self._capacity = earlier._capacity * scale
            self._careful_until, self._step = self._capacity * _BACK_OFF, _SMALLEST_STEP

    def on_sent(self, seq: int, size: int, now: float) -> None:
        self.flight.on_sent(seq, size, now)
        self._cross_traffic.on_sent(seq, size, self.rate, now)

    def on_receipt(
        self, receipt: Receipt, now: float, hold_ups: Mapping[float, float] | None = None
    ) -> None:
        burst, last = self.flight.sending_of(receipt.datagram), self._last
        self.flight.on_receipt(receipt.datagram, now)
        if not burst or (last and receipt.datagram <= last.receipt.datagram):
            return
        delay = receipt.at / 1000 - burst.at
        # The clock of a machine that sleeps may stand still, and then only the delay shows that.
        silence, self._heard_at = max(now - self._heard_at, delay - self._least_delay), now
        counts_afresh = last and receipt.received < last.receipt.received
        if silence > self.flight.longest_silence or counts_afresh:
            self._forget_the_outage(now)
            last = None
        if burst.at < self._back_at:  # It may have waited in the broker from before the outage.
            return
        hold_up = hold_ups.get(burst.at, 0) if hold_ups else 0
        self._delays.append(max(delay - hold_up, min(delay, self._least_delay)))
        drained = max(0, self._least_delay - self._delays[-1]) if last else 0
        self._foreign_queue = max(0, self._foreign_queue - drained)
        self._least_delay = min(self._least_delay, self._delays[-1])
        if not last:
            self._last = _Reading(receipt, burst)
        elif (
            burst.total - last.burst.total >= _FEWEST_BYTES_TO_JUDGE
            and burst.at - last.burst.at >= _SHORTEST_TO_JUDGE
        ):
            self._last = _Reading(receipt, burst)
            self._adjust(last, self._last, now)
            if self._share >= _MAIN_SENDER:
                self._look_for_company(burst, now)
            self._least_delay += _CLOCK_DRIFT * (burst.at - last.burst.at)

    def _forget_the_outage(self, now: float) -> None:
        """What was lost or late in it says nothing of the link."""
        self._last, self._least_delay, self._foreign_queue = None, math.inf, 0
        self._back_at = now
        self._delays.clear()

    def _look_for_company(self, burst: Sending, now: float) -> None:
        queue = self._delays[-1] - self._least_delay + self._foreign_queue
        has_been_full = self._capacity or self._step <= _WARY_STEP
        full_rate = self._most_carried if has_been_full else 0
        self._cross_traffic.on_reading(burst.seq, burst.at, queue, full_rate, now)

    def _adjust(self, last: _Reading, new: _Reading, now: float) -> None:
        datagrams = new.burst.seq - last.burst.seq
        size = (new.burst.total - last.burst.total) / datagrams + OVERHEAD_BYTES
        offered = min(self.rate, datagrams * size / (new.burst.at - last.burst.at))
        sent = new.receipt.datagram - last.receipt.datagram
        received = min(sent, max(0, new.receipt.received - last.receipt.received))
        seconds = max((new.receipt.at - last.receipt.at) / 1000, _SHORTEST_TO_JUDGE)
        self._note_carried(received * size, seconds)
        self._lately_sent = _MEMORY_OF_LOSS * self._lately_sent + sent
        self._lately_lost = _MEMORY_OF_LOSS * self._lately_lost + sent - received
        if last.burst.at < self._slowed_at:  # What went before then tells of the old rate.
            return
        self._lately_offered = max(offered, self._lately_offered / 2)
        is_losing = self._loss.has_risen(sent, sent - received)
        carried = received * size / seconds / (1 - self._loss.usual)
        # One late reading may be our own wait for a processor, so it takes two to slow down,
        # unless it is so late that the queue is about to overflow.
        queue, lasting = (d - self._least_delay for d in (self._delays[-1], min(self._delays)))
        if is_losing or lasting > _LONG_QUEUE or queue > _FULL_QUEUE:
            self._slowed_at = now
            self._note_what_to_regain(is_proven=is_losing and offered > self._rate / 2)
            self._slow_down(carried, 0 if is_losing else max(lasting, queue / 2))
        elif queue <= _LONG_QUEUE and self._rate < self._cross_traffic.ceiling:
            is_climbing = not self._capacity and carried >= 0.9 * offered
            if queue > _SHORT_QUEUE:
                self._step = min(self._step, _CLIMBING_STEP if is_climbing else _WARY_STEP)
            self._speed_up(offered, is_clear=is_climbing or lasting <= _SHORT_QUEUE)

    def _note_carried(self, size: float, seconds: float) -> None:
        """A burst can pass a slow link at any speed, so a short reading does not count."""
        if seconds >= _SHORTEST_TO_MEASURE and not self._cross_traffic.is_easing_off:
            carried = size / seconds / (1 - self._loss.usual)
            self._most_carried = max(carried, _MEMORY_OF_MOST * self._most_carried)

    def _note_what_to_regain(self, *, is_proven: bool) -> None:
        """A stalled host looks like a queue. With little to send, any loss looks like a limit."""
        if is_proven:
            self._to_regain /= 2
        else:
            before = min(self._rate, self._most_carried) / 2
            self._to_regain = max(before, _MEMORY_OF_CUTS * self._to_regain)

    def _slow_down(self, carried: float, queue: float) -> None:
        """A queue is drained only part of the way, as an empty one would leave the link idle."""
        share = 1 - (queue - _WANTED_QUEUE) / _DRAIN_TIME if queue else _BACK_OFF
        fitting = min(self._rate, carried * share)
        # A delay may come while we have little to send, so it halves the rate at most.
        least = min(self.rate, self._lately_offered) / 2 if queue else 0
        self._rate, self._step = max(fitting, least, _SLOWEST_RATE), _SMALLEST_STEP
        self._capacity = max(carried, self._rate) if queue else self._rate
        # A queue gives warning. Loss does not, so there we pass the same rate more carefully.
        self._careful_until = self._capacity * (_BACK_OFF if queue else _WELL_PAST)
        if fitting >= least:
            self._loss.slowed_down()
        self._cuts += 1
        if self._cuts >= _CUTS_TO_DRAIN:
            # This queue is somebody else's, and giving way to it for ever would starve us.
            self._least_delay += queue
            self._foreign_queue += queue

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
        if is_clear and self._foreign_queue <= _WANTED_QUEUE:
            wanted = max(wanted, min(self._to_regain, 2 * self._rate))
        self._rate = max(self._rate, wanted)
