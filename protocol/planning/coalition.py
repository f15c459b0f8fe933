"""Coalitions, and the two formulas that all of planning rests on."""

from collections.abc import Sequence
from dataclasses import dataclass

from mergecast.protocol import bitmaps


@dataclass(frozen=True, slots=True, eq=False)
class Coalition:
    """Clients that can recover all that they hold between them by sending at `rates`."""

    members: tuple[int, ...]
    """Seats, ascending."""
    rates: tuple[int, ...]
    has: int
    size: int
    """|H_X|, the number of packets in `has`."""

    @property
    def first(self) -> int:
        """The lowest seat, which names the coalition."""
        return self.members[0]

    @property
    def slack(self) -> int:
        """L − level(X): the broadcasts that coding saves, against sending all of H_X once."""
        return self.size - sum(self.rates)


def partition_bound(total: int, parts: int, size_sum: int) -> int:
    """⌈Σ (total − |H_X|) / (parts − 1)⌉: fewer broadcasts cannot give every part `total`."""
    return -((size_sum - parts * total) // (parts - 1)) if parts > 1 else 0


def xi(parts: Sequence[Coalition], slack: int) -> int:
    """ξ(Y) at α = L − `slack`. Merging the parts is worthwhile when it is negative."""
    joint = bitmaps.union(part.has for part in parts).bit_count()
    return joint - slack - sum(part.size - slack for part in parts)
