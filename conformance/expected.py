"""What every member of a view ought to say, worked out beforehand."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, Self, TypeAlias

from mergecast.conformance import reference
from mergecast.conformance.reference import ExpectedGeneration
from mergecast.protocol import Plan
from mergecast.protocol.messages.models import GROUPS, Hello, Move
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
    speakers: tuple[str, ...]
    """Those that negotiate and accept. Outside a crowd, that is everybody."""
    turns: tuple[Turn, ...]
    """Each after all that it depends on."""
    plans: tuple[Plan, ...]
    generations: tuple[ExpectedGeneration, ...]
    """Empty if the agents only plan."""
    histories: tuple[str, ...]
    """The last of each plan."""
    committer: str

    @classmethod
    def of(
        cls,
        announcements: Mapping[Address, Hello],
        deal: Dealer | None = None,
        numbering: reference.PacketNumbering | None = None,
    ) -> Self:
        """Skipped packets count only with a `numbering`."""
        seating = _seated(announcements)
        view, ids = seating.digest, seating.ids
        whole = numbering.as_asked(seating) if numbering else seating.has_sets
        dealt = [(packets, _cut_down(whole, packets)) for packets in deal(whole)] if deal else []
        seats = seating.speakers
        speakers = tuple(ids[seat] for seat in seats)
        terms = replace(seating.preferences, prices=tuple(seating.hellos[n].cost for n in seats))
        turns: list[Turn] = []
        results = []
        for number, has_sets in enumerate([has for _, has in dealt] if deal else [whole]):
            held = [has_sets[seat] for seat in seats]
            members = [
                IterativeMerging(view, number, held, position, EarlyMoveBudget(len(seats)), terms)
                for position in range(len(seats))
            ]
            turns += _turns_of(speakers, members)
            results.append(members[0])
        plans = tuple(result.partition.plan(speakers) for result in results)
        rates = [tuple(plan.rates.get(id_, 0) for id_ in ids) for plan in plans]
        return cls(
            view,
            ids,
            speakers,
            tuple(turns),
            plans,
            tuple(
                ExpectedGeneration(view, number, packets, has_sets, rates[number])
                for number, (packets, has_sets) in enumerate(dealt)
            ),
            tuple(result.history for result in results),
            speakers[results[0].delegates[0] if results else 0],
        )

    @classmethod
    def sparse(
        cls, announcements: Mapping[Address, Hello], numbering: reference.PacketNumbering
    ) -> Self:
        """Each section is negotiated as one generation, and the real ones follow from that."""
        sections = cls.of(announcements, numbering.sections, numbering)
        rates = [tuple(section.rates) for section in sections.generations]
        return replace(sections, generations=numbering.sparse(_seated(announcements), rates))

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
    aside: set[Address] = set()
    if all(GROUPS in hello.features for hello in announcements.values()):
        aside = {address for address, hello in announcements.items() if hello.role.aside}
        keepers = {address for address, hello in announcements.items() if hello.role.keeps}
        if keepers and keepers <= aside:
            aside.remove(min(keepers))
    ready = {address for address, hello in announcements.items() if hello.stage == "ready"}
    by_seat = sorted(ready - aside, key=lambda address: seat_order(address.id))
    return Seating({address: announcements[address] for address in by_seat})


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
