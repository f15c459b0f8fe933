"""What every member of a view ought to say, worked out beforehand."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, Self

from mergecast.protocol import Plan
from mergecast.protocol.coding.generations import Code, deal
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Hello, Move
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.names import seat_order
from mergecast.protocol.negotiation.merging import EarlyMoveBudget, IterativeMerging


class Line(NamedTuple):
    speaker: str
    move: Move


@dataclass(frozen=True)
class Script:
    view: str
    ids: tuple[str, ...]
    lines: tuple[Line, ...]
    """Each after all that it depends on."""
    plans: tuple[Plan, ...]
    codes: tuple[Code, ...]
    """One for each generation, if there is data to move."""
    plan_digest: str
    committer: str

    @classmethod
    def of(cls, announcements: Mapping[Address, Hello], layout: Layout | None = None) -> Self:
        members = dict(sorted(announcements.items(), key=lambda item: seat_order(item[0].id)))
        view, ids = digests.view(members), tuple(address.id for address in members)
        has_sets = [hello.bitmap for hello in members.values()]
        generations = deal(has_sets, layout.lacked(has_sets), layout.capacity) if layout else []
        problems = [generation.has_sets for generation in generations] if layout else [has_sets]
        lines: list[Line] = []
        preferences, results = Seating(members).preferences, []
        for number, problem in enumerate(problems):
            seats = [
                IterativeMerging(
                    view, number, problem, seat, EarlyMoveBudget(len(ids)), preferences
                )
                for seat in range(len(ids))
            ]
            lines += _rehearse(ids, seats)
            results.append(seats[0])
        return cls(
            view,
            ids,
            tuple(lines),
            tuple(result.partition.plan(ids) for result in results),
            tuple(
                Code(view, n, each, results[n].partition.rates)
                for n, each in enumerate(generations)
            ),
            digests.plan(view, [result.history for result in results]),
            ids[results[0].delegates[0] if results else 0],
        )

    def seeds(self, start: int = 0) -> tuple[int, ...]:
        """For each generation, the first seed from `start` on that is good for every member."""
        seats = range(len(self.ids))
        return tuple(
            next(s for s in count(start) if all(code.first_good_seed(j, s) == s for j in seats))
            for code in self.codes
        )


def _rehearse(ids: Sequence[str], seats: Sequence[IterativeMerging]) -> Iterator[Line]:
    while not all(negotiation.partition.is_whole for negotiation in seats):
        for seat, negotiation in enumerate(seats):
            negotiation.advance()
            for move in negotiation.take_own_moves():
                yield Line(ids[seat], move)
                for listener in seats:
                    listener.receive(seat, move)
