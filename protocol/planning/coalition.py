"""Coalitions, and the two formulas that all of planning rests on."""

from collections.abc import Sequence

from mergecast.protocol import bitmaps


class Coalition:
    """Clients that can recover all that they hold between them by sending at `rates`.

    It is never changed, and is compared by identity. Planning makes and reads these in its
    innermost loop, so derived values are stored.
    """

    __slots__ = ("first", "has", "members", "rates", "size", "slack")

    def __init__(
        self, members: tuple[int, ...], rates: tuple[int, ...], has: int, size: int
    ) -> None:
        self.members = members
        """Seats, ascending."""
        self.rates = rates
        self.has = has
        self.size = size
        """|H_X|, the number of packets in `has`."""
        self.first = members[0]
        """The lowest seat, which names the coalition."""
        self.slack = size - sum(rates)
        """L − level(X): the broadcasts that coding saves, against sending all of H_X once."""


def partition_bound(total: int, parts: int, size_sum: int) -> int:
    """⌈Σ (total − |H_X|) / (parts − 1)⌉: fewer broadcasts cannot give every part `total`."""
    return -((size_sum - parts * total) // (parts - 1)) if parts > 1 else 0


def xi(parts: Sequence[Coalition], slack: int) -> int:
    """ξ(Y) at α = L − `slack`. Merging the parts is worthwhile when it is negative."""
    joint = bitmaps.union(part.has for part in parts).bit_count()
    return joint - slack - sum(part.size - slack for part in parts)
