"""The local-recovery rates of a merge.

Rates r recover H_Y within Y exactly when they sum to |H_Y| − slack and no subset S sends more
than |H_S| − slack, where slack = L − λ. Everything here keeps the second condition as it raises
the sum to the first.
"""

from collections.abc import Sequence

from mergecast.protocol import bitmaps
from mergecast.protocol.planning.coalition import Coalition, partition_bound
from mergecast.protocol.planning.flow import Assignment


def merged(parts: Sequence[Coalition], has_sets: Sequence[int]) -> Coalition | None:
    """The coalition that `parts` form, given in order of first member.

    None if no rates exist at the merge's level, which shows that a smaller set should merge first.
    """
    has = bitmaps.union(part.has for part in parts)
    size = has.bit_count()
    bound = partition_bound(size, len(parts), sum(part.size for part in parts))
    slack = min(size - bound, *(part.slack for part in parts))
    largest = max(parts, key=lambda part: len(part.members))
    others = [part for part in parts if part is not largest]
    if len(others) == 1 and len(others[0].members) == 1:
        rates = dict(
            zip(largest.members, _spread(largest.rates, largest.slack - slack), strict=True)
        )
        rates[others[0].first] = size - largest.size
    else:
        rates = _refilled(largest, others, has_sets, slack, size - slack)
    if sum(rates.values()) != size - slack:
        return None
    members = tuple(sorted(rates))
    return Coalition(members, tuple(map(rates.__getitem__, members)), has, size)


def _spread(rates: Sequence[int], units: int) -> Sequence[int]:
    """Add each unit to the lowest rate, ties to the earliest, without counting them out singly."""
    if not units:
        return rates
    ascending = sorted(rates)
    pool, sharers = units, 0
    while sharers < len(rates) and ascending[sharers] * sharers <= pool:
        pool += ascending[sharers]
        sharers += 1
    floor, extra = divmod(pool, sharers)
    raised = [max(rate, floor) for rate in rates]
    for position in [at for at, rate in enumerate(raised) if rate == floor][:extra]:
        raised[position] += 1
    return raised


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
        self.room = total
        self._has_sets = has_sets
        self._slack = slack
        self._assignment = Assignment()

    def enter(self, seat: int, rate: int) -> None:
        """Add a client at a rate that is known to fit."""
        self._assignment.add(seat, self._has_sets[seat])
        self._assignment.gather(seat, rate)
        self.rates[seat] = rate
        self.room -= rate

    def raise_towards(self, seat: int, target: int) -> None:
        """Raise the client's rate to `target` or to its ceiling, whichever is lower."""
        rate = self.rates[seat]
        target = min(target, rate + self.room, self._has_sets[seat].bit_count() - self._slack)
        if target > rate:
            raised = self._assignment.gather(seat, target + self._slack) - self._slack
            self._assignment.trim(seat, raised)
            self.rates[seat] = raised
            self.room -= raised - rate
