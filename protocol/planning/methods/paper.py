"""Algorithms 1 to 3 as the paper prints them, with only the misprints mended.

Where it leaves a choice open, this takes the one that its examples take. `evaluations`
counts each size that the printed algorithms ask for, though a coalition's own is computed once.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import InputError, PlanError
from mergecast.protocol.planning.coalition import partition_bound
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.methods.solution import Solution
from mergecast.protocol.planning.plan import Merge
from mergecast.protocol.planning.verifier import verify

WORK_LIMIT = 30_000_000
"""Evaluations of a set's size."""


class _Group(NamedTuple):
    members: tuple[int, ...]
    has: int
    size: int


def solve(instance: Instance) -> Solution:
    solution, alpha = unverified(instance)
    try:
        verify(instance, replace(solution.as_plan(), sum_rate=alpha))
    except PlanError as error:
        return replace(solution, flaw=f"the paper's rates fail verification: {error}")
    return solution


def unverified(instance: Instance) -> tuple[Solution, int]:
    """What the printed algorithms give, and their last α."""
    algorithm = _Algorithm(instance)
    if len(instance.clients) > 1:
        algorithm.iterative_merge()
    clients = instance.clients
    rates = dict(zip(clients, algorithm.rates, strict=True))
    certificate = tuple(tuple(clients[j] for j in group.members) for group in algorithm.certificate)
    return Solution(
        "paper", rates, certificate, tuple(algorithm.merges), algorithm.evaluations
    ), algorithm.alpha


class _Algorithm:
    def __init__(self, instance: Instance) -> None:
        self._clients = instance.clients
        self._singles = [
            _Group((j,), has, has.bit_count()) for j, has in enumerate(instance.has_sets)
        ]
        self._packets = instance.packet_count
        self.evaluations = self.alpha = 0
        self.rates = [0] * len(self._singles)
        self.certificate = self._singles
        self.merges: list[Merge] = []

    def iterative_merge(self) -> None:
        """Algorithm 1."""
        singles = self._singles
        rests = bitmaps.unions_of_others([single.has for single in singles])
        self.alpha = self._bound(self._packets, singles)
        for j, rest in enumerate(rests):
            others = _Group((*range(j), *range(j + 1, len(singles))), rest, rest.bit_count())
            if (bound := self._bound(self._packets, [singles[j], others])) > self.alpha:
                self.alpha, self.certificate = bound, [singles[j], others]
        while not (partition := self._merge_from_singles()):
            self.alpha += 1
        self._update_rates(partition)
        if excess := max(sum(self.rates) - self.alpha, 0):
            for j, rest in enumerate(rests):
                self.evaluations += 1
                if self.rates[j] - (self._packets - rest.bit_count()) >= excess:
                    self.rates[j] -= excess
                    break
        self._record(_joined(partition))

    def _merge_from_singles(self) -> list[_Group]:
        """The last partition, or nothing if α turns out too low."""
        partition, self.rates, self.merges = [*self._singles], [0] * len(self._singles), []
        slack, size_sum = self._packets - self.alpha, sum(group.size for group in partition)
        while len(partition) > 2 and (chosen := self._find_merge_candidate(partition)):
            self._update_rates(chosen)
            self._record(joined := _joined(chosen))
            for group in chosen:
                del partition[bisect_left(partition, group)]
            insort(partition, joined)
            size_sum += joined.size - sum(group.size for group in chosen)
            self.evaluations += len(partition)
            if self.alpha > size_sum - slack * len(partition):
                self.certificate = partition
                return []
        return partition

    def _find_merge_candidate(self, partition: list[_Group]) -> Sequence[_Group]:
        """Algorithm 2: the smallest k, then the smallest ξ."""
        for k in range(2, len(partition)):
            if self.evaluations + math.comb(len(partition), k) * (k + 1) > WORK_LIMIT:
                raise InputError(
                    f"the method paper would pass its limit of {WORK_LIMIT:,} evaluations by "
                    f"listing all {k}-subsets of {len(partition)} coalitions; use im"
                )
            # Each ξ takes k + 1 sizes, and the best is looked at again.
            self.evaluations += (math.comb(len(partition), k) + 1) * (k + 1)
            repeats, best = _most_overlapping(partition, k)
            if repeats > (k - 1) * (self._packets - self.alpha):  # which says that ξ < 0
                return best
        return ()

    def _update_rates(self, groups: Sequence[_Group]) -> None:
        """Algorithm 3."""
        self.evaluations += 1 + len(groups)
        joint = bitmaps.union(group.has for group in groups).bit_count()
        alpha = self._bound(joint, groups)
        shares = [alpha - joint + group.size for group in groups]
        unassigned = [at for at, group in enumerate(groups) if len(group.members) == 1]
        shares[unassigned[-1] if unassigned else -1] -= sum(shares) - alpha
        for group, share in zip(groups, shares, strict=True):
            lacking = max(share - sum(map(self.rates.__getitem__, group.members)), 0)
            if lacking:
                self.rates[min(group.members, key=self.rates.__getitem__)] += lacking

    def _record(self, group: _Group) -> None:
        rates = {self._clients[j]: self.rates[j] for j in group.members}
        self.merges.append(Merge(tuple(rates), self.alpha, rates))

    def _bound(self, total: int, groups: Sequence[_Group]) -> int:
        self.evaluations += len(groups)
        return partition_bound(total, len(groups), sum(group.size for group in groups))


def _most_overlapping(groups: list[_Group], k: int) -> tuple[int, list[_Group]]:
    """List all k-subsets for the first with the largest Σ |H_X| − |H_Y|, so the smallest ξ."""
    if k == 2:
        overlaps = bitmaps.overlaps([group.has for group in groups])
        first, second = divmod(int(overlaps.argmax()), len(groups))
        return int(overlaps[first, second]), [groups[first], groups[second]]
    has_sets, most, best = [group.has for group in groups], -1, []
    for start in combinations(range(len(groups) - 1), k - 1):
        has = size_sum = 0
        for at in start:
            has, size_sum = has | has_sets[at], size_sum + groups[at].size
        shared = [(has & last).bit_count() for last in has_sets[start[-1] + 1 :]]
        if (repeats := size_sum - has.bit_count() + max(shared)) > most:
            most, best = repeats, [*start, start[-1] + 1 + shared.index(max(shared))]
    return most, [groups[at] for at in best]


def _joined(groups: Sequence[_Group]) -> _Group:
    members = sorted([member for group in groups for member in group.members])
    has = bitmaps.union(group.has for group in groups)
    return _Group(tuple(members), has, has.bit_count())
