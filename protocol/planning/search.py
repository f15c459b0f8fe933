"""Finding a set of coalitions with ξ < 0 that has no proper subset with ξ < 0.

Coalitions line up by last member. Each in turn gathers its whole has-set while those before it
keep v(X) = |H_X| − slack packets. It falls short by −ξ of the worst set that ends with it.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mergecast.protocol.planning.coalition import Coalition
from mergecast.protocol.planning.flow import Matching
from mergecast.protocol.planning.partition import Partition


class Candidate(NamedTuple):
    position: int
    """Where in the line the search fell short."""
    parts: list[Coalition]
    """In order of first member."""


def line_up(partition: Partition) -> list[Coalition]:
    """By last member, so that a merge never puts anything new into the part already searched."""
    return sorted(partition.coalitions.values(), key=_key)


class CandidateSearch:
    """Searches one partition as it changes, and does not search again what it has cleared."""

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._slack = partition.slack
        self._assignment = Matching()
        self._cleared: dict[int, Coalition] = {}

    def find(self) -> Candidate | None:
        """The first candidate in the whole line."""
        self._forget_outdated()
        line = line_up(self._partition)
        return _first_candidate(self._assignment, self._cleared, line, self._slack)

    def _forget_outdated(self) -> None:
        if self._slack != self._partition.slack:
            self._slack, self._assignment, self._cleared = self._partition.slack, Matching(), {}
        for key in [key for key, part in self._cleared.items() if not self._partition.holds(part)]:
            self._assignment.remove(key)
            del self._cleared[key]


def search_share(partition: Partition, share: range) -> Candidate | None:
    """The first candidate that ends at a position in `share`, given that none ends earlier."""
    line = line_up(partition)[: share.stop]
    assignment, cleared = Matching(), {}
    for part in line[: share.start]:
        assignment.add(_key(part), part.has)
        quota = part.size - partition.slack
        if assignment.gather(_key(part), quota) < quota:
            return None  # an earlier share said "none" wrongly, which the search's end will show
        cleared[_key(part)] = part
    return _first_candidate(assignment, cleared, line, partition.slack)


def _key(part: Coalition) -> int:
    return part.members[-1]


def _first_candidate(
    assignment: Matching, cleared: dict[int, Coalition], line: Sequence[Coalition], slack: int
) -> Candidate | None:
    for position, part in enumerate(line):
        key = _key(part)
        if key in cleared:
            continue
        assignment.add(key, part.has)
        shortfall = part.size - assignment.gather_and_release(key, part.size, slack)
        if shortfall:
            keys = _minimal(assignment, key, part.size, shortfall)
            assignment.remove(key)
            parts = [part, *(cleared[other] for other in keys - {key})]
            return Candidate(position, sorted(parts, key=lambda found: found.first))
        cleared[key] = part
    return None


def _minimal(assignment: Matching, last: int, wanted: int, shortfall: int) -> set[int]:
    """Try dropping each member in line order, and keep the worst set that is left, if any.

    Holders outside the worst set need not be removed: no path leads to them from inside it. A
    member that cannot be dropped is in every set that falls short, so the last one takes over its
    has-set and its quota, which keeps the later paths short.
    """
    worst = set(assignment.reached)
    needed: set[int] = set()
    trial = assignment.copy()
    for key in sorted(worst - {last}):
        if shortfall == 1:  # the smallest set with ξ = −1 cannot contain another
            break
        if key in worst:
            has, quota = trial.remove(key)
            if remaining := wanted - trial.gather(last, wanted):
                shortfall, worst = remaining, needed.union(trial.reached)
            else:
                needed.add(key)
                trial.widen(last, has)
                wanted += quota
    return worst
