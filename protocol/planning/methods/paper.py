"""Algorithms 1 to 3 as the paper prints them, with only the misprints mended.

Where it leaves a choice open, this takes the one that its examples take.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import InputError, PlanError
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.methods.solution import Solution
from mergecast.protocol.planning.plan import Merge, Plan
from mergecast.protocol.planning.verifier import verify

WORK_LIMIT = 30_000_000
"""Evaluations of a set's size."""


class _Group(NamedTuple):
    members: tuple[int, ...]
    has: int


def solve(instance: Instance) -> Solution:
    run = _Run(instance)
    if len(instance.clients) > 1:
        run.iterative_merge()
    clients = instance.clients
    rates = dict(zip(clients, run.rates, strict=True))
    certificate = tuple(tuple(clients[j] for j in group.members) for group in run.certificate)
    flaw = None
    try:
        verify(instance, Plan(run.alpha, rates, certificate))
    except PlanError as error:
        flaw = f"the paper's rates fail verification: {error}"
    return Solution("paper", rates, certificate, tuple(run.merges), run.evaluations, flaw)


class _Run:
    def __init__(self, instance: Instance) -> None:
        self._clients = instance.clients
        self._singles = [_Group((j,), has) for j, has in enumerate(instance.has_sets)]
        self._packets = instance.packet_count
        self.evaluations = self.alpha = 0
        self.rates = [0] * len(self._singles)
        self.certificate = self._singles
        self.merges: list[Merge] = []

    def iterative_merge(self) -> None:
        """Algorithm 1."""
        singles = self._singles
        rests = [_joined(singles[:j] + singles[j + 1 :]) for j in range(len(singles))]
        splits = ([single, rest] for single, rest in zip(singles, rests, strict=True))
        for partition in (singles, *splits):
            if (bound := self._bound(self._packets, partition)) > self.alpha:
                self.alpha, self.certificate = bound, partition
        while not (partition := self._merge_from_singles()):
            self.alpha += 1
        self._update_rates(partition)
        if excess := max(sum(self.rates) - self.alpha, 0):
            for j, rest in enumerate(rests):
                if self.rates[j] - (self._packets - self._size([rest])) >= excess:
                    self.rates[j] -= excess
                    break
        self._record(_joined(partition))

    def _merge_from_singles(self) -> list[_Group]:
        """The last partition, or nothing if α turns out too low."""
        partition, self.rates, self.merges = self._singles, [0] * len(self._singles), []
        while len(partition) > 2 and (chosen := self._find_merge_candidate(partition)):
            self._update_rates(chosen)
            self._record(joined := _joined(chosen))
            partition = sorted([joined, *(group for group in partition if group not in chosen)])
            if self.alpha > sum(self._v([group]) for group in partition):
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
            best = min(combinations(partition, k), key=self._xi)
            if self._xi(best) < 0:
                return best
        return ()

    def _update_rates(self, groups: Sequence[_Group]) -> None:
        """Algorithm 3."""
        joint = self._size(groups)
        alpha = self._bound(joint, groups)
        shares = [alpha - joint + self._size([group]) for group in groups]
        unassigned = [at for at, group in enumerate(groups) if len(group.members) == 1]
        shares[unassigned[-1] if unassigned else -1] -= sum(shares) - alpha
        for group, share in zip(groups, shares, strict=True):
            lacking = max(share - sum(self.rates[j] for j in group.members), 0)
            self.rates[min(group.members, key=self.rates.__getitem__)] += lacking

    def _record(self, group: _Group) -> None:
        rates = {self._clients[j]: self.rates[j] for j in group.members}
        self.merges.append(Merge(tuple(rates), self.alpha, rates))

    def _size(self, groups: Iterable[_Group]) -> int:
        self.evaluations += 1
        has = 0
        for group in groups:
            has |= group.has
        return has.bit_count()

    def _v(self, groups: Iterable[_Group]) -> int:
        return self.alpha - self._packets + self._size(groups)

    def _xi(self, groups: Sequence[_Group]) -> int:
        return self._v(groups) - sum(self._v([group]) for group in groups)

    def _bound(self, total: int, groups: Sequence[_Group]) -> int:
        return -(-sum(total - self._size([group]) for group in groups) // (len(groups) - 1))


def _joined(groups: Sequence[_Group]) -> _Group:
    members = sorted(member for group in groups for member in group.members)
    return _Group(tuple(members), bitmaps.union(group.has for group in groups))
