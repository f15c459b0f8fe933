"""Choosing the pair to merge, from standing offers.

Each coalition offers its best pair once, when it forms. That is enough: when an offer's partner
merges, the new coalition overlaps at least as much, and makes an offer of its own.
"""

import heapq
from typing import NamedTuple

import numpy as np

from mergecast.protocol.planning.coalition import Coalition
from mergecast.protocol.planning.partition import Partition

_WORDS_AT_ONCE = 65_536


class Offer(NamedTuple):
    maker: Coalition
    partner: Coalition

    @property
    def parts(self) -> list[Coalition]:
        return [*self] if self.maker.first < self.partner.first else [self.partner, self.maker]


def best_offer(partition: Partition, maker: Coalition) -> Offer:
    """The partner with the largest overlap, ties to the lowest first member."""
    has, best, partner = maker.has, (1, 0), maker
    for negated_size, first in partition.by_size:
        if (negated_size, first) > best:  # not even all of its packets would be enough
            break
        other = partition.coalitions[first]
        if other is not maker and (rank := (-(has & other.has).bit_count(), first)) < best:
            best, partner = rank, other
    return Offer(maker, partner)


def opening_offers(partition: Partition) -> list[Offer]:
    """`best_offer` for every client before the first merge, as one computation."""
    count, singles = len(partition.has_sets), partition.coalitions
    words = max(map(int.bit_length, partition.has_sets)) // 64 + 1
    packed = b"".join(has.to_bytes(8 * words, "little") for has in partition.has_sets)
    rows = np.frombuffer(packed, np.uint64).reshape(count, words)
    overlaps = np.zeros((count, count), np.int32)
    batch = max(1, _WORDS_AT_ONCE // (count * words))
    for start in range(0, count, batch):  # the matrix is symmetric, so half of it will do
        shared = rows[start : start + batch, None] & rows[start:]
        overlaps[start : start + batch, start:] = np.bitwise_count(shared).sum(2, np.int32)
    overlaps = np.maximum(overlaps, overlaps.T)
    np.fill_diagonal(overlaps, -1)
    return [
        Offer(singles[seat], singles[at]) for seat, at in enumerate(overlaps.argmax(1).tolist())
    ]


class StandingOffers:
    """Offers, each standing until either of its sides merges."""

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._heap: list[tuple[int, int, int, int, int, Offer]] = []
        self._made = 0

    def add(self, offer: Offer) -> None:
        overlap = (offer.maker.has & offer.partner.has).bit_count()
        maker, partner = offer.maker.first, offer.partner.first
        self._made += 1
        heapq.heappush(
            self._heap,
            (-overlap, min(maker, partner), max(maker, partner), maker, self._made, offer),
        )

    def winner(self) -> Offer | None:
        """The best offer, if its ξ is negative or only its two sides are left."""
        partition = self._partition
        while self._heap:
            negated_overlap, *_, offer = self._heap[0]
            if partition.holds(offer.maker) and partition.holds(offer.partner):
                wins = -negated_overlap > partition.slack or len(partition.coalitions) == 2
                return offer if wins else None
            heapq.heappop(self._heap)
        return None
