"""Whom to link to, and who could not be reached."""

import math
from bisect import bisect
from collections.abc import Collection, Mapping
from hashlib import blake2s

from mergecast.protocol.interface.links import Dial, HangUp, PeerLink
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import slowdown
from mergecast.protocol.limits import MAX_ASKERS, MAX_SOURCES
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.neighbours import Neighbour

_SOURCES_PER_WHOLE_COPY = 4
_REDIAL_PAUSE = 2.0
_SLOW_ANSWER = 0.7
"""A firewall may drop a call without a word, so after this long the holder is asked to call."""
_LINKS_IN_A_ROOM, _FEWEST_SOURCES = 400, 6


def _sources_among(holders: int) -> int:
    """Each link costs both ends a handshake and news, and a few spread a piece as surely."""
    return min(MAX_SOURCES, max(_FEWEST_SOURCES, _LINKS_IN_A_ROOM // max(1, holders)))


class Dialer:
    def __init__(self, me: Address, outbox: Outbox) -> None:
        self._me, self._outbox = me, outbox
        self._dialing: dict[PeerLink, float] = {}
        self._resting: dict[PeerLink, float] = {}
        """The links that have failed or ended, and when each may be dialed again."""
        self._drained: set[Address] = set()
        """Holders that were hung up on as they had nothing more. They are called last."""

    def on_linked(self, link: PeerLink) -> None:
        self._dialing.pop(link, None)
        self._resting.pop(link, None)

    def on_unlinked(self, link: PeerLink, now: float) -> None:
        self._dialing.pop(link, None)
        self._resting[link] = now + _REDIAL_PAUSE

    def forget_all_but(self, present: Collection[Address]) -> None:
        self._resting = {link: at for link, at in self._resting.items() if link.peer in present}
        self._drained.intersection_update(present)

    def make_space(self, holders: Collection[Address], idle: Collection[Address]) -> list[Address]:
        """Which of the `idle` links to give up for holders that have not been tried."""
        if len(idle) + self._calls(serves=False) < _sources_among(len(holders)):
            return []
        untried = sum(peer not in idle and peer not in self._drained for peer in holders)
        given_up = self._in_ring(idle)[::-1][: min(untried, (len(idle) + 1) // 2)]
        self._drained.update(given_up)
        return given_up

    def stop_calling_holders(self) -> None:
        self._drained.clear()
        for link in [link for link in self._dialing if not link.serves]:
            del self._dialing[link]
            self._outbox.add(HangUp(link))

    def call_holders(
        self, holders: Mapping[Address, Neighbour], linked: Collection[Address], now: float
    ) -> tuple[str, ...]:
        """Return the ids of those that should call us instead."""
        unreached, slow = [], _SLOW_ANSWER * slowdown(len(holders))
        most = _sources_among(len(holders))
        space = most - len(linked) - self._calls(serves=False)
        for peer in self._in_order(holders) if len(linked) < most else ():
            if peer in linked:
                continue
            link = PeerLink(peer, serves=False)
            if space > 0 and self._dial(link, holders[peer], now):
                space -= 1
            if link in self._resting or now >= self._dialing.get(link, math.inf) + slow:
                unreached.append(peer.id)
        return tuple(unreached[: max(0, most - len(linked))])

    def call_back(
        self, members: Mapping[Address, Neighbour], linked: Collection[Address], now: float
    ) -> None:
        """Offer pieces to those that say that they cannot reach us."""
        space = MAX_ASKERS - len(linked) - self._calls(serves=True)
        for peer, member in members.items():
            is_calling = member.offer and self._me.id in member.offer.unreached
            if is_calling and peer not in linked and space > 0:
                space -= self._dial(PeerLink(peer, serves=True), member, now)

    def _calls(self, *, serves: bool) -> int:
        return sum(link.serves == serves for link in self._dialing)

    def _dial(self, link: PeerLink, member: Neighbour, now: float) -> bool:
        if link in self._dialing or now < self._resting.get(link, now):
            return False
        if not (member.offer and member.offer.port):
            self.on_unlinked(link, now)
            return False
        self._dialing[link] = now
        self._outbox.add(Dial(link, member.offer.hosts, member.offer.port))
        return True

    def _in_order(self, holders: Mapping[Address, Neighbour]) -> list[Address]:
        """A few whole copies, then those that follow us in a ring. That spreads the links."""
        ring = self._in_ring(holders)
        if len(ring) > MAX_SOURCES:  # Round a large ring, a piece would take many steps.
            ring.sort(key=lambda peer: blake2s(f"{self._me}{peer}".encode()).digest())
        ring.sort(key=lambda peer: (peer in self._drained, holders[peer].is_far))
        whole = [peer for peer in ring if holders[peer].has_all]
        # A keeper is the one whole copy that will not leave in a moment.
        whole = sorted(whole, key=lambda peer: not holders[peer].role.keeps)[
            : max(1, _sources_among(len(ring)) // _SOURCES_PER_WHOLE_COPY)
        ]
        return [*whole, *(peer for peer in ring if peer not in whole)]

    def _in_ring(self, peers: Collection[Address]) -> list[Address]:
        ring = sorted(peers)
        start = bisect(ring, self._me)
        return ring[start:] + ring[:start]
