"""What every member of a view ought to say, worked out beforehand."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, Self, TypeAlias

from mergecast.conformance import reference
from mergecast.conformance.reference import Generation
from mergecast.protocol import Plan
from mergecast.protocol.messages.models import Hello, Move
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.names import seat_order
from mergecast.protocol.negotiation.merging import EarlyMoveBudget, IterativeMerging

Dealer: TypeAlias = Callable[[Sequence[int]], Sequence[Sequence[int]]]
"""From the members' has-sets to the packets of each generation."""


class Turn(NamedTuple):
    sender: str
    move: Move


@dataclass(frozen=True)
class ExpectedNegotiation:
    view: str
    ids: tuple[str, ...]
    turns: tuple[Turn, ...]
    """Each after all that it depends on."""
    plans: tuple[Plan, ...]
    generations: tuple[Generation, ...]
    """Empty if the agents only plan."""
    histories: tuple[str, ...]
    """The last of each plan."""
    committer: str

    @classmethod
    def of(cls, announcements: Mapping[Address, Hello], deal: Dealer | None = None) -> Self:
        seating = _seated(announcements)
        view, ids, whole = seating.digest, seating.ids, seating.has_sets
        dealt = [(packets, _cut_down(whole, packets)) for packets in deal(whole)] if deal else []
        turns: list[Turn] = []
        results = []
        for number, has_sets in enumerate([has for _, has in dealt] if deal else [whole]):
            members = [
                IterativeMerging(
                    view, number, has_sets, seat, EarlyMoveBudget(len(ids)), seating.preferences
                )
                for seat in range(len(ids))
            ]
            turns += _turns_of(ids, members)
            results.append(members[0])
        return cls(
            view,
            ids,
            tuple(turns),
            tuple(result.partition.plan(ids) for result in results),
            tuple(
                Generation(view, number, packets, has_sets, results[number].partition.rates)
                for number, (packets, has_sets) in enumerate(dealt)
            ),
            tuple(result.history for result in results),
            ids[results[0].delegates[0] if results else 0],
        )

    @classmethod
    def sparse(cls, announcements: Mapping[Address, Hello], numbering: reference.Numbering) -> Self:
        """Each run is negotiated as if it were a generation, and the real ones follow from that."""
        runs = cls.of(announcements, numbering.runs)
        rates = [tuple(run.rates) for run in runs.generations]
        return replace(runs, generations=numbering.sparse(_seated(announcements), rates))

    @property
    def plan_digest(self) -> str:
        return reference.plan_digest(self.view, self.histories)

    def seeds(self, start: int = 0) -> tuple[int, ...]:
        """For each generation, the first seed from `start` on that is good for every member."""
        seats = range(len(self.ids))
        return tuple(
            next(s for s in count(start) if all(each.first_good_seed(j, s) == s for j in seats))
            for each in self.generations
        )


def _seated(announcements: Mapping[Address, Hello]) -> Seating:
    return Seating(dict(sorted(announcements.items(), key=lambda item: seat_order(item[0].id))))


def _cut_down(has_sets: Sequence[int], packets: Sequence[int]) -> list[int]:
    """The has-sets as columns of a generation."""
    return [sum((has >> p & 1) << column for column, p in enumerate(packets)) for has in has_sets]


def _turns_of(ids: Sequence[str], members: Sequence[IterativeMerging]) -> Iterator[Turn]:
    """Let honest members negotiate, with every move delivered at once."""
    while not all(member.partition.is_whole for member in members):
        for seat, member in enumerate(members):
            member.advance()
            for move in member.take_own_moves():
                yield Turn(ids[seat], move)
                for listener in members:
                    listener.receive(seat, move)
