"""Choosing the pair to merge, from standing offers.

Each coalition offers its best pair once, when it forms. That is enough: when an offer's partner
merges, the new coalition overlaps at least as much, and makes an offer of its own.
"""

import heapq
from typing import NamedTuple

from mergecast.protocol import bitmaps
from mergecast.protocol.planning.coalition import Coalition
from mergecast.protocol.planning.partition import Partition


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
    singles = partition.coalitions
    partners = bitmaps.overlaps(partition.has_sets).argmax(1).tolist()
    return [Offer(singles[seat], singles[at]) for seat, at in enumerate(partners)]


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
