"""How much a sender may have on its way to one member.

Whatever a link cannot carry at once waits in a queue, and probes and their answers wait behind it.
So the window is kept to what the member was seen to take in a round trip and a little more.
"""

import math
from collections import deque
from typing import NamedTuple

FIRST_WINDOW, SMALLEST_WINDOW = 32 * 1024, 4 * 1024
"""The first lasts a second at 250 kbit/s. Senders share that much for each second of headroom."""

_LARGEST_FIRST_WINDOW = 60 * 1024
_FASTEST_GROWTH = 4
"""For each second of headroom. A burst can pass a slow link at any speed, so it proves little."""
_MOST_REMEMBERED = 4096
_HEADROOMS_OF_AN_OUTAGE = 5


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
        least, most = FIRST_WINDOW // 2, _LARGEST_FIRST_WINDOW
        self.window = int(min(max(FIRST_WINDOW * headroom / max(1, senders), least), most))
        self._senders, self._shortest_trip = max(1, senders), math.inf
        self._inherited = 0
        self._headroom, self._growth = headroom, _FASTEST_GROWTH * max(1, headroom)
        self._sendings: deque[Sending] = deque(maxlen=_MOST_REMEMBERED)
        self._sent = self._arrived = self._confirmed = 0
        self._active_at = -math.inf
        self._seems_lost = False

    @property
    def space(self) -> int:
        return self.window - (self._sent - self._arrived)

    @property
    def longest_silence(self) -> float:
        """Seconds. No queue explains a longer one, so a machine has slept or was cut off."""
        return _HEADROOMS_OF_AN_OUTAGE * self._headroom

    @property
    def is_open(self) -> bool:
        """Whether something may go. Past the window, its receipt would write off what was lost."""
        return self.space > 0 or self._seems_lost

    def learn_from(self, earlier: "Flight") -> None:
        """A larger window waits for the first receipt, which shows that the member is there."""
        known = earlier.window if earlier._confirmed else earlier._inherited
        if known:
            self._inherited = max(
                int(known * min(1, earlier._senders / self._senders)), SMALLEST_WINDOW
            )
            self.window = min(self.window, self._inherited)
        self._shortest_trip = earlier._shortest_trip

    def on_sent(self, seq: int, size: int, now: float) -> None:
        self._sent += size
        self._active_at, self._seems_lost = now, False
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
        # Only a member that speaks shows a loss. One that is silent must be seen to stall us.
        self._seems_lost = not newest and now >= self._active_at + 2 * self._headroom
        if not newest:
            return
        self._confirmed, self._arrived, self._active_at = newest.seq, newest.total, now
        trip = max(now - newest.at, 1e-4)
        self._shortest_trip = min(self._shortest_trip, trip)
        stretch = (self._shortest_trip + self._headroom) / trip
        fitting = int((newest.total - newest.arrived_before) * min(stretch, self._growth))
        # A short trip with little data only shows that we had little to send.
        least = max(self.window, self._inherited) if stretch >= 1 else self.window // 2
        self.window, self._inherited = max(fitting, least, SMALLEST_WINDOW), 0
