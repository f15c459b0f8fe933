"""How each member's direct pulls are getting on, from its announcements."""

from collections.abc import Collection
from dataclasses import replace

from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.observing.story import PullProgress


class Pullers:
    """They are remembered after they have left, as the rounds say nothing of their pulls."""

    def __init__(self) -> None:
        self._known: dict[Address, PullProgress] = {}

    def on_hello(self, address: Address, hello: Hello) -> PullProgress | None:
        offer, pieces, known = hello.offer, hello.pieces, self._known.get(address)
        if not (offer and pieces and (hello.is_pulling or offer.pulled or known)):
            return None
        is_whole = hello.role.aside or hello.role.keeps
        held = pieces.count if is_whole else max(0, pieces.count - offer.lacks)
        if known and not (known.is_pulling or hello.is_pulling):
            held = known.held  # A broadcast has brought the rest.
        at_first = min(held, known.held_at_first) if known else held
        puller = self._known[address] = PullProgress(
            address.id,
            pieces.count,
            at_first,
            held,
            offer.pulled,
            offer.reason,
            hello.is_pulling,
            is_whole=is_whole,
        )
        if len(self._known) > MAX_MEMBERS:
            del self._known[next(iter(self._known))]
        return puller

    def all(self, present: Collection[Address]) -> tuple[PullProgress, ...]:
        return tuple(
            replace(each, is_pulling=False, has_gone=True)
            if each.is_pulling and address not in present
            else each
            for address, each in self._known.items()
            if each.is_pulling or each.bytes
        )
