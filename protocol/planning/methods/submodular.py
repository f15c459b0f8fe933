"""The approach of Courtade and Wesel: search on α, with one submodular minimisation per client."""

from collections.abc import Sequence
from typing import NamedTuple

from mergecast.protocol.planning.flow import Assignment
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.methods.solution import Solution


class Saturation(NamedTuple):
    rates: list[int]
    """They sum to α exactly if α is enough."""
    partition: list[list[int]]
    """The finest one that minimises Σ v(X). If α is not enough, its bound is higher."""


def saturate(has_sets: Sequence[int], slack: int) -> Saturation:
    """Give each client in turn min over S ∋ j of v(S) − r(S − j), which is a minimum cut.

    `slack` is L − α, and no has-set may be smaller.
    """
    assignment, rates = Assignment(), []
    part_of: dict[int, list[int]] = {}
    for client, has in enumerate(has_sets):
        assignment.add(client, has)
        gathered = assignment.gather(client, has.bit_count())
        part_of[client] = [client]
        if gathered < has.bit_count():  # the cut is a tight set, and those that overlap join
            for other in assignment.reached:
                smaller, larger = sorted((part_of[client], part_of[other]), key=len)
                if smaller is not larger:
                    larger += smaller
                    part_of.update(dict.fromkeys(smaller, larger))
        rates.append(gathered - slack)
        assignment.trim(client, rates[-1])
    parts = {id(part): part for part in part_of.values()}
    return Saturation(rates, sorted(map(sorted, parts.values())))


def solve(instance: Instance) -> Solution:
    clients, has_sets, packets = instance.clients, instance.has_sets, instance.packet_count
    poorest = min(range(len(clients)), key=lambda client: has_sets[client].bit_count())
    others = [client for client in range(len(clients)) if client != poorest]
    low, high, proof = packets - has_sets[poorest].bit_count(), packets, [[poorest], others]
    rates = None
    while low < high:
        alpha = (low + high) // 2
        trial = saturate(has_sets, packets - alpha)
        if sum(trial.rates) == alpha:
            high, rates = alpha, trial.rates
        else:
            low, proof = alpha + 1, trial.partition
    rates = rates or saturate(has_sets, 0).rates
    certificate = tuple(tuple(clients[j] for j in part) for part in sorted(proof) if part)
    return Solution("sfm", dict(zip(clients, rates, strict=True)), certificate)
