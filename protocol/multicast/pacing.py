"""Keeping to a rate."""

_SHORTEST_WAIT, _BURST_SECONDS = 0.005, 0.06


class Pacer:
    """A token bucket. It decides nothing: the paths find the rate, within a limit."""

    def __init__(self, bits_per_second: float) -> None:
        self._limit = self._rate = bits_per_second / 8
        self._bytes = 0.0
        self._filled_at: float | None = None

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
        self._rate = min(self._limit, bytes_per_second)

    def spend(self, size: int) -> None:
        self._bytes -= size

    def refill(self, now: float) -> None:
        earned = 0 if self._filled_at is None else (now - self._filled_at) * self._rate
        self._bytes, self._filled_at = min(self._bytes + earned, _BURST_SECONDS * self._rate), now
