"""What to ask of holders behind a router, so that each piece crosses it about once."""

import math
from collections.abc import Mapping, Set

from mergecast.protocol import bitmaps
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.neighbours import Neighbour

_FIRST_WINDOW, _PULLED_PER_WINDOW = 512 * 1024, 16
"""Neighbours that come a moment later may ask for the same, so the window opens slowly."""
_TAKEN_OVER_AT_ONCE = 128 * 1024


class Router:
    """The members on this side each fetch their own stripe, and pass it on."""

    def __init__(self, piece_size: int) -> None:
        self.far: Set[Address] = frozenset()
        self.is_shared = False
        """Others on this side pull too."""
        self._near = 0
        """What the holders on this side offer."""
        self.owed = 0
        """The packets that far holders owe."""
        self._piece_size = piece_size
        self._pulled = self._pulled_before = 0
        self._sampled_at, self._best_rate = math.inf, 0.0
        self._is_slack = False

    def note_neighbours(self, neighbours: Mapping[Address, Neighbour]) -> None:
        self.far = {peer for peer, each in neighbours.items() if each.is_far}
        self.is_shared = any(each.is_pulling and not each.is_far for each in neighbours.values())

    def note_pulled(self, total: int, pause: float, now: float) -> None:
        """While data comes about as fast as ever, the neighbours keep the router busy."""
        self._pulled, seconds = total, now - self._sampled_at
        if seconds >= pause:
            rate = (total - self._pulled_before) / seconds
            self._best_rate = max(rate, self._best_rate)
            self._is_slack = rate <= self._best_rate / 2 or (self._is_slack and self.owed > 0)
        if not 0 <= seconds < pause:
            self._sampled_at, self._pulled_before = now, total

    def note_offers(self, offers: Mapping[Address, int]) -> None:
        self._near = bitmaps.union(has for peer, has in offers.items() if peer not in self.far)

    def worth_asking(self, holder: Address, offered: int) -> int:
        return offered & ~self._near if holder in self.far else offered

    def allow(self, offered: int, count: int, stripe: int) -> tuple[int, int]:
        """Which of a far holder's packets to choose from, and how many.

        A neighbour's stripe is taken over only if the router has space, and bit by bit.
        """
        offered &= ~self._near
        window = max(2, max(_FIRST_WINDOW, self._pulled // _PULLED_PER_WINDOW) // self._piece_size)
        if self.is_shared and offered & stripe:
            offered, self._is_slack = offered & stripe, False
        elif self.is_shared:
            window = max(1, _TAKEN_OVER_AT_ONCE // self._piece_size) if self._is_slack else 0
        return offered, min(count, window - self.owed) if self.owed <= window // 2 else 0
