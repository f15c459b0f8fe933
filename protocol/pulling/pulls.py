"""One member's part in direct pulls: when it pulls, from whom, and what it announces of that."""

import math
from collections.abc import Mapping

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.links import Congested, Heard, Linked, LinkNews, PeerLink
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_ASKERS, MAX_SOURCES
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling import trains
from mergecast.protocol.pulling.choice import Reason, choose
from mergecast.protocol.pulling.dialer import Dialer
from mergecast.protocol.pulling.gauges import BroadcastGauge, PullGauge
from mergecast.protocol.pulling.members import Member
from mergecast.protocol.pulling.puller import Puller
from mergecast.protocol.pulling.server import Server
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.ledger import Ledger, Task

_REVIEW_PAUSE, _REVIEW_PAUSE_IN_VIEW = 0.1, 1.0
_WAIT_FOR_OTHERS = 5.0
"""Seconds for which members that still hash or measure put off the choice."""
_WAIT_FOR_TRAINS = 0.4
"""Seconds of pulling after which a member goes by the trains that it has heard, or has not."""
_WAIT_FOR_OFFERS = 4.0
"""Seconds without data after which a member leaves the rest to a view."""
_WAIT_FOR_GAINS = 1.0
"""Seconds without data after which a member with no link to spare tries other holders."""
_LARGE_FOLDER = 32 * 1024 * 1024


class Pulls:
    """It exists once the folder is hashed. `review` decides, and `advance` keeps the links busy."""

    def __init__(
        self,
        settings: Settings,
        me: Address,
        ledger: Ledger,
        outbox: Outbox,
        listener: trains.TrainListener,
    ) -> None:
        self.reason: Reason | None = None
        """Behind the latest choice. None if there has been nothing to choose."""
        self.review_at = -math.inf
        assert settings.offer
        self.offer = settings.offer
        self._settings, self._me, self._ledger, self._outbox = settings, me, ledger, outbox
        self._puller = Puller(me, ledger, outbox, settings.peer_timeout)
        self._server, self._dialer = Server(ledger, outbox), Dialer(me, outbox)
        self._trains = trains.TrainSender(ledger.layout.manifest.digest, outbox)
        self._listener = listener
        self._pull_gauge, self._broadcast_gauge = PullGauge(), BroadcastGauge()
        self._channel = str(settings.channel) if settings.channel else None
        self._members: dict[Address, Member] = {}
        self._announced_lack: int | None = None
        """Our own, as the others know it. Beside their older figures a fresh one would be least."""
        self._spent: set[Address] = set()
        """The holders that were there when pulls last ran dry. Only another starts them again."""
        self._began_at, self._swapped_at = math.inf, -math.inf
        self._is_stopping = self._saves_next = False

    @property
    def deadline(self) -> float:
        return min(self.review_at, self._puller.deadline, self._server.deadline)

    def note_members(self, announcements: Mapping[Address, Hello]) -> None:
        layout, self.review_at = self._ledger.layout, -math.inf
        self._members = {
            address: Member.of(hello, layout)
            for address, hello in announcements.items()
            if address != self._me
        }
        own = announcements.get(self._me)
        self._announced_lack = Member.of(own, layout).lacks if own else None
        self._spent.intersection_update(self._members)
        self._dialer.forget_all_but(self._members)
        for end in (self._puller, self._server):
            for peer in sorted(end.links - self._members.keys()):
                end.hang_up(peer)

    def on_link(self, news: LinkNews, now: float) -> None:
        peer, serves = link = news.link
        end = self._server if serves else self._puller
        if isinstance(news, Heard):
            self._on_record(link, news.record, now)
        elif isinstance(news, Congested):
            if serves:
                self._server.on_congested(peer, is_congested=news.is_congested)
        elif not isinstance(news, Linked):
            end.on_unlinked(peer)
            self._dialer.on_unlinked(link, now)
        elif not self._is_welcome(link):
            self._drop(link, now)
        else:
            self._dialer.on_linked(link)
            self._server.on_linked(peer) if serves else self._puller.on_linked(peer, now)

    @property
    def heeds_trains(self) -> bool:
        """Its own may come back without the network."""
        return self.offer.multicast_rate is None and not self._sends_trains()

    def advance(self, now: float) -> None:
        self._puller.ask(now)
        self._server.tell_gains(now)
        if self.offer.pulling and not (self._puller.is_asking or self._puller.is_saving):
            is_over = self._is_stopping or not self._ledger.wanted
            self.review_at = now if is_over else self.review_at

    def next_task(self) -> Task | None:
        """Serving and saving take turns."""
        self._saves_next = not self._saves_next
        if self._saves_next:
            return self._puller.next_task() or self._server.next_task()
        return self._server.next_task() or self._puller.next_task()

    def review(self, needed: int, exchange: Exchange | None, now: float) -> None:
        """Bring `offer` up to date. No pull starts until `needed` members have hashed."""
        self._update(lacks=(self._ledger.layout.pieces & ~self._ledger.has).bit_count())
        if self.offer.pulling:
            self._go_on(now)
        elif self._ledger.wanted:
            rate = self._broadcast_gauge.corrected(self.offer.multicast_rate, exchange, now)
            self._update(multicast_rate=rate)
            if 1 + sum(each.lacks is not None for each in self._members.values()) >= needed:
                self._consider_starting(now)
        self._dialer.call_back(self._members, self._server.links, now)
        self._trains.send(self._listeners(), now)
        self.review_at = math.inf
        if self.offer.pulling or any(each.is_pulling for each in self._members.values()):
            self.review_at = now + _REVIEW_PAUSE
        elif exchange and not exchange.is_received:
            self.review_at = now + _REVIEW_PAUSE_IN_VIEW
        self.review_at = min(self.review_at, self._trains.deadline)

    # Starting and stopping

    def _consider_starting(self, now: float) -> None:
        wanted, is_broadcasting = self._ledger.wanted, self.reason is Reason.FIRST_CHOICE
        holders = [each for peer, each in self._holders().items() if peer not in self._spent]
        if not any(each.is_pulling or each.has & wanted for each in holders):
            if not self.reason and any(each.has & wanted for each in self._members.values()):
                self.reason = Reason.NOT_OFFERED
            return
        # A member that has yet to choose measures first, and so counts as one that pulls.
        reason = self._choose(now, as_pulling=not is_broadcasting)
        if not (is_broadcasting and reason is Reason.ALONE):
            self.reason = reason
        if self.reason and self.reason.pulls:
            self._began_at = now
            self._pull_gauge.restart(self._outbox.counters.bytes_pulled, now)
            self._update(pulling=True)
            self._measure(now)
            self._call_holders(now)

    def _go_on(self, now: float) -> None:
        if not self._is_stopping:
            self._measure(now)
            if not self._ledger.wanted:
                self._stop()
            elif self._has_run_dry(now):
                self._spent = set(self._holders())
                if any(each.has & self._ledger.wanted for each in self._members.values()):
                    is_offered = not self._spent <= self._puller.holders
                    self.reason = Reason.UNREACHABLE if is_offered else Reason.NOT_OFFERED
                self._stop()
            else:
                self.reason = self._choose(now, as_pulling=True)
                self._call_holders(now) if self.reason.pulls else self._stop()
        if self._is_stopping and not self._puller.is_saving:  # A view needs the final holdings.
            self._is_stopping, self._began_at = False, math.inf
            self._update(pulling=False, unreached=())

    def _stop(self) -> None:
        self._is_stopping = True
        self._dialer.stop_calling_holders()
        for peer in sorted(self._puller.links):
            self._puller.hang_up(peer)

    def _has_run_dry(self, now: float) -> bool:
        puller = self._puller
        idle = now - max(self._began_at, puller.received_at)
        if puller.is_saving or puller.is_asking:
            return puller.is_asking and idle >= 2 * self._settings.peer_timeout
        return idle >= _WAIT_FOR_OFFERS or self._holders().keys() <= puller.holders

    def _choose(self, now: float, *, as_pulling: bool) -> Reason:
        offer, ledger = self.offer.model_copy(update={"pulling": as_pulling}), self._ledger
        return choose(
            Member(offer, offer.lacks, 0, self._channel),
            self._members.values(),
            ledger.wanted,
            ledger.layout.manifest.piece_size,
            may_wait=as_pulling and now < self._began_at + _WAIT_FOR_OTHERS,
        )

    # Measuring

    def _measure(self, now: float) -> None:
        pulled, gauge = self._outbox.counters.bytes_pulled, self._pull_gauge
        is_early = now < self._began_at + _WAIT_FOR_OTHERS
        # The rate will be another once the others pull too, and once trains leave the link to us.
        will_change = any(each.lacks is None for each in self._members.values())
        will_change |= self.offer.multicast_rate is None and self._listener.has_heard
        if is_early and will_change and not gauge.rate:
            gauge.restart(pulled, now)
        gauge.read(pulled, now)
        self._update(pull_rate=gauge.rate)
        if self.offer.multicast_rate is None and self._channel:
            # Gaps shrink unevenly, so the part can pass to one that has had time to listen.
            is_own = self._sends_trains() and now < self._began_at + _WAIT_FOR_TRAINS
            rate = trains.FASTEST_RATE if is_own else self._listener.rate(now - self._began_at)
            self._update(multicast_rate=rate)

    def _sends_trains(self) -> bool:
        """That falls to the member that lacks least, as it would broadcast most."""
        ranks = [
            (each.lacks or 0, peer)
            for peer, each in self._members.items()
            if each.serves and each.channel == self._channel
        ]
        if not self._channel or (lack := self._announced_lack) is None:
            return False
        return all((lack, self._me) < rank for rank in ranks)

    def _listeners(self) -> dict[Address, bool]:
        """With whether each pulls. Pulls slow a train down, so a large folder's come earlier."""
        listeners = {
            peer: offer.pulling
            for peer, (offer, lacks, _, channel) in self._members.items()
            if offer and offer.multicast_rate is None and channel == self._channel
            if offer.pulling or lacks is None
        }
        layout = self._ledger.layout
        if len(listeners) < 2 or layout.piece_count * layout.manifest.piece_size < _LARGE_FOLDER:
            listeners = {peer: pulls for peer, pulls in listeners.items() if pulls}
        return listeners if listeners and self._sends_trains() else {}

    # Links

    def _holders(self) -> dict[Address, Member]:
        return {
            p: each for p, each in self._members.items() if each.serves and self._ledger.trusts(p)
        }

    def _call_holders(self, now: float) -> None:
        pulling = sorted([self._me, *(p for p, each in self._members.items() if each.is_pulling)])
        pieces = self._ledger.layout.piece_count
        self._puller.picker.take_stripe(pulling.index(self._me), len(pulling), pieces)
        self._swap_idle_links(now)
        self._update(unreached=self._dialer.call_holders(self._holders(), self._puller.links, now))

    def _swap_idle_links(self, now: float) -> None:
        """The first to announce themselves take all links, though a later one may hold the rest."""
        puller = self._puller
        since = max(self._began_at, self._swapped_at, puller.received_at)
        if not puller.is_asking and now >= since + _WAIT_FOR_GAINS:
            self._swapped_at = now
            for peer in self._dialer.make_room(self._holders(), puller.links):
                puller.hang_up(peer)

    def _is_welcome(self, link: PeerLink) -> bool:
        if link.serves:
            return link.peer in self._members and len(self._server.links) < MAX_ASKERS
        is_needed = self.offer.pulling and not self._is_stopping
        return is_needed and link.peer in self._holders() and len(self._puller.links) < MAX_SOURCES

    def _on_record(self, link: PeerLink, record: bytes | None, now: float) -> None:
        try:
            if record == b"":
                raise MessageError("malformed", "an empty record")
            if link.serves:
                self._server.on_record(link.peer, record)
            else:
                self._puller.on_record(link.peer, record, now)
        except MessageError as error:
            self._outbox.counters.dropped[error.kind] += 1
            self._drop(link, now)

    def _drop(self, link: PeerLink, now: float) -> None:
        (self._server if link.serves else self._puller).hang_up(link.peer)
        if link.peer in self._members:
            self._dialer.on_unlinked(link, now)
        else:  # Its announcement may be near, and ask for a call. So it gets no pause.
            self._dialer.on_linked(link)

    def _update(self, **fields: object) -> None:
        self.offer = self.offer.model_copy(update=fields)
