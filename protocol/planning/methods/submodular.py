"""The approach of Courtade and Wesel: search on α, with one submodular minimisation per client."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from mergecast.protocol.planning.coalition import partition_bound
from mergecast.protocol.planning.flow import Matching
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.methods.solution import Solution
from mergecast.protocol.planning.verifier import certified_bound

# The minimum is nearly always at the lower bound, so the search looks there before it bisects.
_TRIALS_AT_THE_BOUND = 4


class Saturation(NamedTuple):
    rates: list[int]
    """They sum to α exactly if α is enough."""
    partition: list[list[int]]
    """The finest one that minimises Σ v(X). If α is not enough, its bound is higher."""


def saturate(has_sets: Sequence[int], slack: int, enough: int | None = None) -> Saturation:
    """Give each client in turn min over S ∋ j of v(S) − r(S − j), which is a minimum cut.

    `slack` is L − α, and no has-set may be smaller. Once the rates add up to `enough`, the other
    clients get none, and no partition is given.
    """
    assignment, total = Matching(), 0
    rates: list[int] = []
    part_of: dict[int, list[int]] = {}
    for client, has in enumerate(has_sets):
        if total == enough:
            return Saturation(rates + [0] * (len(has_sets) - client), [])
        assignment.add(client, has)
        size = has.bit_count()
        gathered = assignment.gather_and_release(client, size, slack)
        part_of[client] = [client]
        if gathered < size:  # the cut is a tight set, and those that overlap join
            for other in assignment.reached:
                if part_of[other] is not part_of[client]:
                    smaller, larger = sorted((part_of[client], part_of[other]), key=len)
                    larger += smaller
                    part_of.update(dict.fromkeys(smaller, larger))
        rates.append(gathered - slack)
        total += gathered - slack
    parts = {id(part): part for part in part_of.values()}
    return Saturation(rates, sorted(map(sorted, parts.values())))


def solve(instance: Instance) -> Solution:
    clients, has_sets, packets = instance.clients, instance.has_sets, instance.packet_count
    sizes = [has.bit_count() for has in has_sets]
    poorest = sizes.index(min(sizes))

    @cache
    def trial(alpha: int) -> Saturation:
        return saturate(has_sets, packets - alpha, alpha)

    low = max(packets - sizes[poorest], partition_bound(packets, len(sizes), sum(sizes)))
    high, failures = packets, 0
    while low < high:
        alpha = low if failures < _TRIALS_AT_THE_BOUND else (low + high) // 2
        if sum(trial(alpha).rates) == alpha:
            high = alpha
        else:
            low, failures = certified_bound(has_sets, trial(alpha).partition), failures + 1
    rates = trial(low).rates
    if low == packets - sizes[poorest]:
        proof = [[poorest], [client for client in range(len(clients)) if client != poorest]]
    else:
        proof = trial(low - 1).partition
    certificate = tuple(tuple(clients[j] for j in part) for part in sorted(proof) if part)
    return Solution("sfm", dict(zip(clients, rates, strict=True)), certificate)
