"""Keeping to a rate, and backing off under loss."""

import math

_EPOCH = 0.5
_RECOVERY = 0.06
_SLOWEST = 0.02
_SHORTEST_WAIT, _BURST_SECONDS = 0.005, 0.06
_FEWEST_TO_JUDGE = 50


class Pacer:
    """A token bucket. Each epoch, its rate loses the worst receiver's share of lost datagrams, and
    regains a fixed part of the full rate.

    That drops at once to what a congested link carries. Loss that is merely random, which slowing
    down cannot cure, leaves it at 0.06 / loss of the full rate rather than at nothing.
    """

    def __init__(self, bits_per_second: float) -> None:
        self.throttle = 1.0
        self._ceiling = math.inf
        self._full_rate = bits_per_second / 8
        self._bytes = 0.0
        self._filled_at: float | None = None
        self._adjusted_at = 0.0
        self._worst_loss = 0.0
        self._reported: dict[int, tuple[int, int]] = {}

    @property
    def may_send(self) -> bool:
        return self._bytes >= 0

    @property
    def allowance(self) -> float:
        return self._bytes

    @property
    def ready_at(self) -> float:
        """Not for each datagram, which would cost too much. A burst makes up for being late."""
        wait = 0 if self._bytes > 0 else max(_SHORTEST_WAIT, -self._bytes / self._rate)
        return (self._filled_at or 0) + wait

    def keep_below(self, bytes_per_second: float) -> None:
        self._ceiling = bytes_per_second

    def spend(self, size: int) -> None:
        self._bytes -= size

    def refill(self, now: float) -> None:
        if self._filled_at is None:
            self._filled_at = self._adjusted_at = now
        earned = (now - self._filled_at) * self._rate
        self._bytes, self._filled_at = min(self._bytes + earned, _BURST_SECONDS * self._rate), now
        if now >= self._adjusted_at + _EPOCH:
            adjusted = self.throttle * (1 - self._worst_loss) + _RECOVERY * (self._worst_loss < 0.5)
            self.throttle = min(1, max(_SLOWEST, adjusted))
            self._worst_loss, self._adjusted_at = 0, now

    def on_report(self, seat: int, sent: int, received: int) -> None:
        """A receiver has had `received` of our first `sent` datagrams."""
        sent_before, received_before = self._reported.get(seat, (0, 0))
        if sent - sent_before >= _FEWEST_TO_JUDGE:
            self._reported[seat] = sent, received
            loss = 1 - (received - received_before) / (sent - sent_before)
            self._worst_loss = max(self._worst_loss, min(1, loss))

    @property
    def _rate(self) -> float:
        return min(self._ceiling, self._full_rate * self.throttle)
