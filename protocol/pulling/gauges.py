"""Measuring a real transfer: the pulls, or a broadcast."""

import math

from mergecast.protocol.transfer.exchange import Exchange

_FIRST_SAMPLE = 0.75
_SPEEDING_UP, _BROADCAST_SAMPLE, _NOTABLY_SLOWER = 2.0, 3.0, 0.6


class PullGauge:
    def __init__(self) -> None:
        self.rate: int | None = None
        """Bytes per second."""
        self._since, self._before = math.inf, 0

    def restart(self, total: int, now: float) -> None:
        self._since, self._before = now, total

    def read(self, total: int, now: float) -> None:
        """`total` is all the bytes that have been pulled."""
        if total == self._before:
            self.restart(total, now)
        elif now >= self._since + _FIRST_SAMPLE:
            self.rate = max(1, int((total - self._before) / (now - self._since)))


class BroadcastGauge:
    """Corrects what the trains promised by what a broadcast really brings."""

    def __init__(self) -> None:
        self._exchange: Exchange | None = None
        self._since, self._before = 0.0, 0

    def corrected(self, rate: int | None, exchange: Exchange | None, now: float) -> int | None:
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
            at_most = max(1, int((most - self._before) / (now - self._since)))
            return at_most if at_most < _NOTABLY_SLOWER * rate else rate
        return rate
