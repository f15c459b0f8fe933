"""What every member of a view ought to say, worked out beforehand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from mergecast.protocol import Plan
from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Hello, Move
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.names import seat_order
from mergecast.protocol.session.negotiation import Allowance, Negotiation


class Line(NamedTuple):
    speaker: str
    move: Move


@dataclass(frozen=True)
class Script:
    view: str
    ids: tuple[str, ...]
    lines: tuple[Line, ...]
    """Each after all that it depends on."""
    plan: Plan
    plan_digest: str
    committer: str

    @classmethod
    def of(cls, announcements: Mapping[Address, Hello]) -> Self:
        members = dict(sorted(announcements.items(), key=lambda item: seat_order(item[0].id)))
        view, ids = digests.view(members), tuple(address.id for address in members)
        has_sets = [hello.bitmap for hello in members.values()]
        seats = [
            Negotiation(view, 0, has_sets, seat, Allowance(len(ids))) for seat in range(len(ids))
        ]
        lines = []
        while not all(negotiation.partition.is_whole for negotiation in seats):
            for seat, negotiation in enumerate(seats):
                negotiation.advance()
                for move in negotiation.take_own_moves():
                    lines.append(Line(ids[seat], move))
                    for listener in seats:
                        listener.receive(seat, move)
        result = seats[0]
        plan_digest = digests.plan(view, [result.history])
        return cls(
            view,
            ids,
            tuple(lines),
            result.partition.plan(ids),
            plan_digest,
            ids[result.delegates[0]],
        )
