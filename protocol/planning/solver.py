"""Iterative merging in one process."""

from collections.abc import Sequence

from mergecast.protocol.planning.instance import Holdings, Instance
from mergecast.protocol.planning.pairs import StandingOffers, best_offer
from mergecast.protocol.planning.partition import Partition
from mergecast.protocol.planning.plan import Plan
from mergecast.protocol.planning.search import CandidateSearch


def solve(holdings: Holdings) -> Plan:
    """The plan with the fewest broadcasts.

    >>> solve({"a": [1, 2], "b": [2, 3], "c": [1, 3]}).sum_rate
    2
    """
    instance = Instance.of(holdings)
    return merge_all(instance.has_sets).plan(instance.clients)


def merge_all(has_sets: Sequence[int]) -> Partition:
    """Merge until one coalition is left."""
    partition = Partition(has_sets)
    offers, search = StandingOffers(partition), CandidateSearch(partition)
    newcomers = list(partition.coalitions.values())
    while not partition.is_whole:
        for newcomer in newcomers:
            offers.add(best_offer(partition, newcomer))
        if offer := offers.winner():
            parts = offer.parts
        elif candidate := search.find():
            parts = candidate.parts
        else:
            parts = list(partition.coalitions.values())
        coalition = partition.preview(parts)
        assert coalition, "a minimal candidate always has rates"
        partition.merge(parts, coalition)
        newcomers = [coalition]
    return partition
