"""One member's links: which it opens and accepts, and which end hears what comes on them."""

import math
from collections.abc import Collection, Mapping

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.links import Congested, Heard, Linked, LinkNews, PeerLink
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import slowdown
from mergecast.protocol.limits import MAX_ASKERS, MAX_SOURCES
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.dialer import Dialer
from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.pulling.puller import Puller
from mergecast.protocol.pulling.server import Server
from mergecast.protocol.pulling.slack import Slack
from mergecast.protocol.transfer.ledger import Ledger, Task

_WAIT_FOR_GAINS = 1.0
"""Seconds without data after which a member with no link to spare tries other holders."""


class Mesh:
    def __init__(self, me: Address, ledger: Ledger, outbox: Outbox, patience: float) -> None:
        self.neighbours: Mapping[Address, Neighbour] = {}
        self.puller = Puller(me, ledger, outbox, patience)
        self.waited_at = -math.inf
        """When it last had a reason to get no data, such as leaving a keeper to its broadcast."""
        self.slack = Slack()
        self._server, self._dialer = Server(ledger, outbox, self.slack), Dialer(me, outbox)
        self._me, self._ledger, self._outbox = me, ledger, outbox
        self._is_calling = self._saves_next = False
        self._swapped_at = self._busy_at = -math.inf

    @property
    def deadline(self) -> float:
        return min(self.puller.deadline, self._server.deadline)

    @property
    def holders(self) -> dict[Address, Neighbour]:
        trusts = self._ledger.trusts
        return {p: each for p, each in self.neighbours.items() if each.serves and trusts(p)}

    @property
    def is_serving(self) -> bool:
        return bool(self._server.links)

    def note_neighbours(self, neighbours: Mapping[Address, Neighbour]) -> None:
        self.neighbours = neighbours
        self.puller.note_neighbours(neighbours)
        self._dialer.forget_all_but(neighbours)
        for end in (self.puller, self._server):
            for peer in sorted(end.links - neighbours.keys()):
                end.hang_up(peer)

    def start_afresh(self, peers: Collection[Address], now: float, *, hangs_up: bool) -> None:
        self.waited_at = now
        for end in (self.puller, self._server) if hangs_up else ():
            for peer in sorted(end.links & set(peers)):
                end.hang_up(peer)

    def on_link(self, news: LinkNews, now: float) -> None:
        peer, serves = link = news.link
        if isinstance(news, Heard):
            self._on_record(link, news.record, now)
        elif isinstance(news, Congested):
            if serves:
                self._server.on_congested(peer, is_congested=news.is_congested)
        elif not isinstance(news, Linked):
            self._server.on_unlinked(peer) if serves else self.puller.on_broken(peer, now)
            self._dialer.on_unlinked(link, now)
        elif not self._is_welcome(link):
            self._drop(link, now)
        elif serves:
            self._dialer.on_linked(link)
            self._server.on_linked(peer, decompresses=self.neighbours[peer].decompresses)
        else:
            self._dialer.on_linked(link)
            self.puller.on_linked(peer, now)

    def advance(self, now: float) -> None:
        self.puller.ask(now)
        self._server.tell_gains(now)

    def next_task(self) -> Task | None:
        """Serving and saving take turns."""
        self._saves_next = not self._saves_next
        if self._saves_next:
            return self.puller.next_task() or self._server.next_task()
        return self._server.next_task() or self.puller.next_task()

    def call_holders(self, now: float) -> tuple[str, ...]:
        """Return the ids of those that should call us instead."""
        if not self._is_calling:
            self._is_calling, self._swapped_at, self._busy_at = True, now, now
        fetchers, holders, puller = self._fetchers(), self.holders, self.puller
        rank = fetchers.index(self._me) if self._me in fetchers else None
        puller.picker.take_stripe(rank, len(fetchers), self._ledger.layout.piece_count)
        if puller.is_asking:
            self._busy_at = now
        patience = _WAIT_FOR_GAINS * slowdown(len(holders))
        idle = now - max(self._busy_at, puller.received_at)
        keepers = {p for p, each in holders.items() if each.role.keeps and not each.role.aside}
        is_broadcasting = len(holders) > 1 and any(holders[p].role.broadcast for p in keepers)
        is_broadcasting &= not any(each.is_lossy for each in holders.values())
        if is_broadcasting and self._can_follow_the_listeners():
            self.waited_at = now
            for peer in sorted(keepers & puller.links):
                puller.hang_up(peer)
        elif not ((rank is None and idle < patience) or (is_broadcasting and idle < 2 * patience)):
            keepers = set()
        holders = {peer: each for peer, each in holders.items() if peer not in keepers}
        self._swap_idle_links(holders, now)
        return self._dialer.call_holders(holders, puller.links, now)

    def _can_follow_the_listeners(self) -> bool:
        """A broadcast gives way to TCP, so a few pulls from its sender would starve all of them."""
        lacking = {peer for peer, each in self.neighbours.items() if each.lacks}
        listeners = {peer for peer in lacking if not self.neighbours[peer].is_pulling}
        return 2 * len(listeners) > len(lacking) + 1 and bool(listeners & self.puller.holders)

    def _fetchers(self) -> list[Address]:
        """Those that take a stripe from a whole copy, and pass it on. Each subnet has its own.

        They are few, or the whole copy would send most pieces many times. The oldest change least.
        """
        pulling = {peer for peer, each in self.neighbours.items() if each.is_pulling}
        near = pulling - self.puller.router.far or pulling
        return sorted(sorted([self._me, *near], key=lambda each: each.incarnation)[:MAX_SOURCES])

    def leave_holders(self) -> None:
        self._is_calling = False
        self._dialer.stop_calling_holders()
        for peer in sorted(self.puller.links):
            self.puller.hang_up(peer)

    def call_back(self, now: float) -> None:
        self._dialer.call_back(self.neighbours, self._server.links, now)

    def _swap_idle_links(self, holders: Mapping[Address, Neighbour], now: float) -> None:
        """The first to announce themselves take all links, though a later one may hold the rest."""
        puller = self.puller
        since = max(self._swapped_at, puller.received_at)
        if not puller.is_asking and now >= since + _WAIT_FOR_GAINS * slowdown(len(holders)):
            self._swapped_at = now
            for peer in self._dialer.make_space(holders, puller.links):
                puller.hang_up(peer)

    def _is_welcome(self, link: PeerLink) -> bool:
        if link.serves:
            return link.peer in self.neighbours and len(self._server.links) < MAX_ASKERS
        has_space = len(self.puller.links) < MAX_SOURCES
        return self._is_calling and has_space and link.peer in self.holders

    def _on_record(self, link: PeerLink, record: bytes | None, now: float) -> None:
        try:
            if record == b"":
                raise MessageError("malformed", "an empty record")
            if link.serves:
                self._server.on_record(link.peer, record)
            else:
                self.puller.on_record(link.peer, record, now)
        except MessageError as error:
            self._outbox.counters.dropped[error.kind] += 1
            self._drop(link, now)

    def _drop(self, link: PeerLink, now: float) -> None:
        (self._server if link.serves else self.puller).hang_up(link.peer)
        if link.peer in self.neighbours:
            self._dialer.on_unlinked(link, now)
        else:  # Its announcement may be near, and ask for a call. So it gets no pause.
            self._dialer.on_linked(link)
