"""The local-recovery rates of a merge.

Rates r recover H_Y within Y exactly when they sum to |H_Y| − slack and no subset S sends more
than |H_S| − slack, where slack = L − λ. Everything here keeps the second condition as it raises
the sum to the first.
"""

import copy
from bisect import bisect
from collections.abc import Sequence
from typing import Self

from mergecast.protocol import bitmaps
from mergecast.protocol.planning.coalition import Coalition, partition_bound
from mergecast.protocol.planning.flow import Matching


def merged(parts: Sequence[Coalition], has_sets: Sequence[int]) -> Coalition | None:
    """The coalition that `parts` form, given in order of first member.

    None if no rates exist at the merge's level, which shows that a smaller set should merge first.
    """
    if len(parts) == 2:
        smaller, larger = parts if len(parts[0].members) < len(parts[1].members) else parts[::-1]
        if len(smaller.members) == 1:
            return _joined(larger, smaller)
    has = bitmaps.union(part.has for part in parts)
    size = has.bit_count()
    bound = partition_bound(size, len(parts), sum(part.size for part in parts))
    slack = min(size - bound, *(part.slack for part in parts))
    largest = max(parts, key=lambda part: len(part.members))
    others = [part for part in parts if part is not largest]
    rates = _refilled(largest, others, has_sets, slack, size - slack)
    if sum(rates.values()) != size - slack:
        return None
    members = tuple(sorted(rates))
    return Coalition(members, tuple(map(rates.__getitem__, members)), has, size)


def _joined(group: Coalition, single: Coalition) -> Coalition:
    """The usual case, by the paper's rule. For a pair, the slack is at most their overlap."""
    has = group.has | single.has
    size = has.bit_count()
    novel = size - group.size
    shortfall = group.slack - (single.size - novel)
    rates = _spread(group.rates, shortfall) if shortfall > 0 else group.rates
    at = bisect(group.members, single.first)
    members = group.members[:at] + single.members + group.members[at:]
    return Coalition(members, rates[:at] + (novel,) + rates[at:], has, size)  # noqa: RUF005


def _spread(rates: Sequence[int], units: int) -> tuple[int, ...]:
    """Add each unit to the lowest rate, ties to the earliest, without counting them out singly."""
    ascending = sorted(rates)
    pool, sharers = units, 0
    while sharers < len(rates) and ascending[sharers] * sharers <= pool:
        pool += ascending[sharers]
        sharers += 1
    floor, extra = divmod(pool, sharers)
    raised = [rate if rate > floor else floor for rate in rates]
    for position in [at for at, rate in enumerate(raised) if rate == floor][:extra]:
        raised[position] += 1
    return tuple(raised)


def _refilled(
    kept: Coalition, others: Sequence[Coalition], has_sets: Sequence[int], slack: int, total: int
) -> dict[int, int]:
    """Keep one part's rates, restore the others' as far as they fit, then fill up in order."""
    former = {
        seat: rate for part in others for seat, rate in zip(part.members, part.rates, strict=True)
    }
    filling = RateFilling(has_sets, slack, total)
    for seat, rate in zip(kept.members, kept.rates, strict=True):
        filling.enter(seat, rate)
    for seat in former:
        filling.enter(seat, 0)
    for seat in sorted(former):
        filling.raise_towards(seat, former[seat])
    for seat in sorted(filling.rates):
        filling.raise_towards(seat, total)
    return filling.rates


class RateFilling:
    """Rates that only ever rise as far as their ceilings, until they sum to `total`."""

    def __init__(self, has_sets: Sequence[int], slack: int, total: int) -> None:
        self.rates: dict[int, int] = {}
        self.space = total
        self._has_sets = has_sets
        self._slack = slack
        self._assignment = Matching()

    def enter(self, seat: int, rate: int) -> None:
        """Add a client at a rate that is known to fit."""
        self._assignment.add(seat, self._has_sets[seat])
        self._assignment.gather(seat, rate)
        self.rates[seat] = rate
        self.space -= rate

    def raise_towards(self, seat: int, target: int) -> bool:
        """Raise the client's rate to `target`, or else to its ceiling. Return whether the first."""
        rate, slack = self.rates[seat], self._slack
        most = min(target, rate + self.space, self._has_sets[seat].bit_count() - slack)
        if most > rate:
            raised = self._assignment.gather_and_release(seat, most + slack, slack) - slack
            self.rates[seat] = raised
            self.space -= raised - rate
        return self.rates[seat] >= target

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.rates, twin._assignment = dict(self.rates), self._assignment.copy()
        return twin
