"""Measuring a real transfer: the pulls, or a broadcast."""

import math
from typing import NamedTuple

from mergecast.protocol.transfer.exchange import Exchange

_FIRST_SAMPLE, _LAP = 0.75, 1.5
_SPEEDING_UP, _BROADCAST_SAMPLE, _NOTABLY_SLOWER = 2.0, 3.0, 0.6


class _Sample(NamedTuple):
    total: int
    time: float

    def rate_since(self, earlier: "_Sample") -> float:
        return (self.total - earlier.total) / (self.time - earlier.time)


class PullGauge:
    """The rate rises at once, as when others finish, but a hiccup hardly lowers it."""

    def __init__(self) -> None:
        self.rate: int | None = None
        """Bytes per second."""
        self.restart(0, math.inf)

    def restart(self, total: int, now: float) -> None:
        self._start = self._lap = _Sample(total, now)
        self._last_lap_rate = 0.0

    def read(self, total: int, now: float) -> None:
        """`total` is all the bytes that have been pulled."""
        reading = _Sample(total, now)
        if total == self._start.total:
            self.restart(total, now)
        elif now >= self._start.time + _FIRST_SAMPLE:
            if now >= self._lap.time + _LAP:
                self._last_lap_rate, self._lap = reading.rate_since(self._lap), reading
            self.rate = int(max(1, reading.rate_since(self._start), self._last_lap_rate))


class BroadcastGauge:
    """Corrects what the trains promised by what a broadcast really brings."""

    def __init__(self) -> None:
        self._exchange: Exchange | None = None
        self._since, self._before = 0.0, 0

    def corrected(
        self, rate: int | None, exchange: Exchange | None, now: float, share: float = 1
    ) -> int | None:
        """Compression leaves this `share` of the data to cross the wire."""
        if exchange is not self._exchange:
            self._exchange, self._since = exchange, now + _SPEEDING_UP
        if not exchange or exchange.is_received:
            return rate
        if exchange.is_deaf:
            return 0
        least, most = exchange.bytes_reached
        if now <= self._since:
            self._before = least
        elif rate and now >= self._since + _BROADCAST_SAMPLE:
            at_most = max(1, int(share * (most - self._before) / (now - self._since)))
            return at_most if at_most < _NOTABLY_SLOWER * rate else rate
        return rate
