"""Iterative merging in one process."""

from collections.abc import Mapping, Sequence
from typing import Any

from mergecast.protocol.planning.instance import Holdings, Instance
from mergecast.protocol.planning.pairs import StandingOffers, best_offer, opening_offers
from mergecast.protocol.planning.partition import Partition
from mergecast.protocol.planning.plan import Plan
from mergecast.protocol.planning.preferences import Preferences
from mergecast.protocol.planning.search import CandidateSearch


def solve(
    holdings: Holdings, *, costs: Mapping[Any, float] | None = None, fair: bool = False
) -> Plan:
    """A plan with the fewest broadcasts. Among those, the cheapest by `costs`, a price per
    broadcast for each client; and among those, if `fair`, the one with the most even loads.

    >>> solve({"a": [1, 2], "b": [2, 3], "c": [1, 3]}).sum_rate
    2
    """
    instance = Instance.of(holdings)
    preferences = Preferences.of(instance.clients, costs, fair)
    return merge_all(instance.has_sets, preferences).plan(instance.clients)


def merge_all(has_sets: Sequence[int], preferences: Preferences | None = None) -> Partition:
    """Merge until one coalition is left."""
    partition = Partition(has_sets, preferences)
    offers, search = StandingOffers(partition), CandidateSearch(partition)
    for opening in opening_offers(partition):
        offers.add(opening)
    while not partition.is_whole:
        if offer := offers.winner():
            parts = offer.parts
        elif candidate := search.find():
            parts = candidate.parts
        else:
            parts = list(partition.coalitions.values())
        coalition = partition.preview(parts)
        assert coalition, "a minimal candidate always has rates"
        partition.merge(parts, coalition)
        offers.add(best_offer(partition, coalition))
    return partition
