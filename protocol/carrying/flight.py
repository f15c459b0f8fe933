"""How much a sender may have on its way to one member.

Whatever a link cannot carry at once waits in a queue, and probes and their answers wait behind it.
So the window is kept to what the member was seen to take in a round trip and a little more.
"""

import math
from collections import deque
from typing import NamedTuple

FIRST_WINDOW, SMALLEST_WINDOW = 32 * 1024, 4 * 1024
"""The first is shared by all senders. At 250 kbit/s it lasts a second."""

_FASTEST_GROWTH = 4
_MOST_REMEMBERED = 4096


class Sending(NamedTuple):
    seq: int
    """Of its last chunk or datagram."""
    total: int
    """Bytes sent up to its end."""
    arrived_before: int
    at: float


class Flight:
    def __init__(self, senders: int, headroom: float) -> None:
        """Data may wait in queues for `headroom` seconds."""
        self.window = max(SMALLEST_WINDOW, FIRST_WINDOW // max(1, senders))
        self.shortest_trip = math.inf
        self._headroom = headroom
        self._sendings: deque[Sending] = deque(maxlen=_MOST_REMEMBERED)
        self._sent = self._arrived = self._confirmed = 0
        self._active_at = -math.inf

    @property
    def room(self) -> int:
        return self.window - (self._sent - self._arrived)

    @property
    def overdue_at(self) -> float:
        """When a receipt should have come. What is in flight then may well be lost."""
        return self._active_at + 2 * self._headroom

    def on_sent(self, seq: int, size: int, now: float) -> None:
        self._sent += size
        self._active_at = now
        self._sendings.append(Sending(seq, self._sent, self._arrived, now))

    def sending_of(self, seq: int) -> Sending | None:
        """The burst that had this chunk or datagram, unless it has been confirmed whole."""
        burst = next((each for each in self._sendings if each.seq >= seq), None)
        return burst if seq > self._confirmed else None

    def on_receipt(self, seq: int, now: float) -> None:
        """All up to `seq` has arrived or is lost."""
        newest = None
        while self._sendings and self._sendings[0].seq <= seq:
            newest = self._sendings.popleft()
        if not newest:
            return
        self._confirmed, self._arrived, self._active_at = newest.seq, newest.total, now
        trip = max(now - newest.at, 1e-4)
        self.shortest_trip = min(self.shortest_trip, trip)
        stretch = (self.shortest_trip + self._headroom) / trip
        fitting = int((newest.total - newest.arrived_before) * min(stretch, _FASTEST_GROWTH))
        # A short trip with little data only shows that we had little to send.
        least = self.window if stretch >= 1 else self.window // 2
        self.window = max(fitting, least, SMALLEST_WINDOW)
