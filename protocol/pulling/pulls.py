"""When a member pulls, and what it announces of that.

| From | To | When |
| --- | --- | --- |
| RESTING | PULLING | A holder that is not spent may have what it lacks, and the rule says to pull |
| PULLING | STOPPING | It lacks nothing, the rule says to broadcast, or its links have run dry |
| STOPPING | RESTING | All that has come is saved, so a view can have its final holdings |

The holders that were there when the links ran dry are *spent*. One whose link broke after it had
brought data gets another try when the next exchange shows the network to be back.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings, news_pause
from mergecast.protocol.messages.models import Direct, Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.pulling.arrival import ArrivalWatch
from mergecast.protocol.pulling.choice import WAIT_FOR_OTHERS, Reason, choose
from mergecast.protocol.pulling.mesh import Mesh
from mergecast.protocol.pulling.neighbours import Neighbour
from mergecast.protocol.pulling.rates import Rates
from mergecast.protocol.pulling.sparing import Sparing
from mergecast.protocol.pulling.trains import TrainListener
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.ledger import Ledger

_REVIEW_PAUSE, _REVIEW_PAUSE_IN_VIEW = 0.1, 1.0
_TIME_TO_ENTER = 3.0
_SLUGGISH_TRIP = 0.2
_CHOSEN_BROADCASTS = Reason.FIRST_CHOICE, Reason.TOGETHER, Reason.SPARING, Reason.LOSSY
_WAIT_FOR_OFFERS = 4.0
"""Seconds without data after which a member leaves the rest to a view."""


class _State(Enum):
    RESTING = auto()
    PULLING = auto()
    STOPPING = auto()


class Outlook(NamedTuple):
    """What the rest of the session knows that bears on pulls."""

    needed: int
    """No pull starts until so many members have hashed."""
    is_held: bool
    is_stranded: bool
    """It has told a keeper that pulls bring it nothing."""
    in_crowd: bool
    """It is one of a crowd that has a keeper."""
    round_trip: float
    """Seconds that a member took to answer through the broker, or 0 if that is not known."""
    is_overloaded: bool
    view: str | None
    exchange: Exchange | None


class Pulls:
    """It exists once the folder is hashed. `review` decides, and `advance` keeps the links busy."""

    def __init__(
        self,
        settings: Settings,
        me: Address,
        ledger: Ledger,
        outbox: Outbox,
        listener: TrainListener,
        now: float,
    ) -> None:
        assert settings.offer
        self.reason: Reason | None = None
        """Why its data goes the way that it does. None if there has been nothing to choose."""
        self.review_at = -math.inf
        self._channel = str(settings.channel) if settings.channel else None
        self.mesh = Mesh(me, ledger, outbox, settings.peer_timeout)
        self.rates = Rates(me, self._channel, ledger.layout, outbox, listener)
        self._terms, self._peer_timeout = settings.offer, settings.peer_timeout
        self._me, self._ledger, self._counters = me, ledger, outbox.counters
        self._state, self._began_at = _State.RESTING, math.inf
        self._spent: set[Address] = set()
        self._unreached: tuple[str, ...] = ()
        self._subnets, self._hellos = settings.subnets, dict[Address, Hello]()
        self._arrival = ArrivalWatch(now, is_restart=settings.is_restart)
        self._sparing = Sparing(ledger, rejoins=settings.rejoins)

    @property
    def deadline(self) -> float:
        return min(self.review_at, self.mesh.deadline)

    @property
    def offer(self) -> Direct:
        news = {
            "pulling": self._state is not _State.RESTING,
            "lacks": self._ledger.lacks.bit_count(),
            "pull_rate": self.rates.pull,
            "multicast_rate": self.rates.multicast,
            "loss": self.rates.loss,
            "unreached": self._unreached,
            "reason": self.reason and self.reason.value,
            "pulled": self._counters.bytes_pulled,
        }
        return self._terms.model_copy(update=news)

    @property
    def is_stranded(self) -> bool:
        return bool(self._spent) and self._spent >= self.mesh.holders.keys()

    def note_members(self, announcements: dict[Address, Hello], now: float) -> None:
        layout, self.review_at = self._ledger.layout, -math.inf
        known, before, self._hellos = self.mesh.neighbours, self._hellos, announcements
        neighbours = {
            peer: known[peer]
            if peer in known and before.get(peer) is hello
            else Neighbour.of(hello, layout, self._subnets)
            for peer, hello in announcements.items()
        }
        own = neighbours.pop(self._me, None)
        self._spent.intersection_update(neighbours)
        for peer, each in neighbours.items():
            if (old := known.get(peer)) and old.offer and each.offer and old is not each:
                self._on_moved([peer], old.offer, each.offer, now)
        self.mesh.note_neighbours(neighbours)
        self.rates.note_neighbours(neighbours, own.lacks if own and not own.role.aside else None)

    def move(self, settings: Settings, now: float) -> None:
        """Take over the addresses."""
        assert settings.offer
        self._on_moved(list(self.mesh.neighbours), self._terms, settings.offer, now)
        self._terms, self._subnets = settings.offer, settings.subnets
        hellos, self._hellos = self._hellos, {}  # Who is behind a router has to be judged anew.
        self.note_members(hellos, now)

    def _on_moved(self, peers: list[Address], old: Direct, new: Direct, now: float) -> None:
        """A link from an address that has gone would stay silent until our patience ends."""
        if set(old.hosts) != set(new.hosts):
            self._spent.difference_update(peers)
            self.mesh.start_afresh(peers, now, hangs_up=not set(old.hosts) <= set(new.hosts))

    def on_dropped(self) -> None:
        self._arrival.note_dropped()
        if self.reason is Reason.LOSSY:
            self.reason = Reason.BEHIND
        self.review_at = -math.inf

    def advance(self, now: float) -> None:
        self.mesh.advance(now)
        is_idle = not (self.mesh.puller.is_asking or self.mesh.puller.is_saving)
        is_whole = self._state is _State.PULLING and not self._ledger.wanted
        if is_idle and (is_whole or self._state is _State.STOPPING):
            self.review_at = now

    def review(self, outlook: Outlook, now: float) -> None:
        neighbours, exchange = self.mesh.neighbours.values(), outlook.exchange
        has_chosen = self.reason and not self.reason.pulls
        self._arrival.note_keepers(
            neighbours, outlook.view, _TIME_TO_ENTER if has_chosen else 0, now
        )
        if self._state is _State.PULLING:
            self._go_on(outlook, now)
        elif outlook.is_held:
            self._arrival.note_hold()
        elif self._state is _State.RESTING and self._ledger.wanted:
            # Many pulls starve a broadcast, which is no reason for a whole crowd to join them.
            is_starved = outlook.in_crowd and any(each.is_pulling for each in neighbours)
            self.rates.measure_broadcast(exchange, now, is_starved=is_starved)
            if exchange:
                self._spent -= self.mesh.puller.broken
                self.mesh.puller.broken.clear()
            # Leaving its view for each new holder would make the others plan again each time.
            is_served = outlook.is_stranded and exchange and not exchange.is_received
            if (
                not is_served
                and 1 + sum(each.lacks is not None for each in neighbours) >= outlook.needed
            ):
                self._consider_starting(outlook, now)
        if self._state is _State.STOPPING and not self.mesh.puller.is_saving:
            self._state, self._began_at, self._unreached = _State.RESTING, math.inf, ()
        self.mesh.call_back(now)
        self.rates.send_trains(exchange, now)
        pause = _REVIEW_PAUSE_IN_VIEW if exchange and not exchange.is_received else math.inf
        if self._state is not _State.RESTING or any(each.is_pulling for each in neighbours):
            pause = _REVIEW_PAUSE + news_pause(len(neighbours))
        self.review_at = min(now + pause, self.rates.deadline, self._arrival.deadline)

    def _consider_starting(self, outlook: Outlook, now: float) -> None:
        wanted = self._ledger.wanted
        is_broadcasting = self.reason in _CHOSEN_BROADCASTS
        holders = [each for peer, each in self.mesh.holders.items() if peer not in self._spent]
        if not any(each.is_pulling or each.has & wanted for each in holders):
            self.reason = self.reason or self._why_a_view_must_do()
            return
        # A member that has yet to choose measures first, and so counts as one that pulls.
        reason = self._choose(outlook, now, as_pulling=not is_broadcasting)
        if is_broadcasting and reason is Reason.ALONE:
            return
        self.reason = reason
        if reason.pulls:
            self._state, self._began_at = _State.PULLING, now
            self._arrival.note_pulls_begun(self.mesh.neighbours.values())
            self.rates.on_pulls_begun(now)
            self.rates.measure_pulls(0, now)
            self._call_holders(now)

    def _go_on(self, outlook: Outlook, now: float) -> None:
        elapsed = now - self._began_at
        is_behind = self.reason is Reason.BEHIND and self._arrival.is_shut_out
        is_late = self.reason is Reason.LATE and not self.rates.hears_trains
        if is_behind or is_late or self.reason is Reason.SMALL:
            self.rates.put_off_listening(now)
        self.rates.measure_pulls(elapsed, now)
        if not self._ledger.wanted:
            self._stop()
        elif self._has_run_dry(now):
            self._spent = set(self.mesh.holders)
            self.reason = self._why_a_view_must_do() or self.reason
            self._stop()
        else:
            self._choose_again(outlook, elapsed, now)

    def _choose_again(self, outlook: Outlook, elapsed: float, now: float) -> None:
        reason = self._choose(outlook, now, as_pulling=True)
        self._arrival.note_reason(reason, now)
        # The last of a group to finish is alone, but that is not why it has been pulling.
        was_measuring = self.reason is Reason.MEASURING and elapsed < WAIT_FOR_OTHERS
        had_a_cause = was_measuring or self.reason in (Reason.SOONER, Reason.LATE)
        if not (reason is Reason.ALONE and had_a_cause):
            self.reason = reason
        if reason.pulls:
            self._call_holders(now)
        else:
            self._stop()

    def _call_holders(self, now: float) -> None:
        if self.reason is Reason.WAITING:
            self.mesh.waited_at = now
        else:
            self._unreached = self.mesh.call_holders(now)

    def _stop(self) -> None:
        self._state = _State.STOPPING
        self.mesh.leave_holders()

    def _has_run_dry(self, now: float) -> bool:
        puller = self.mesh.puller
        idle = now - max(self._began_at, puller.received_at, puller.broken_at, self.mesh.waited_at)
        if puller.is_saving or puller.is_asking or puller.is_holding_back:
            return puller.is_asking and idle >= 2 * self._peer_timeout * puller.slowdown
        patience = _WAIT_FOR_OFFERS * puller.slowdown
        return idle >= patience or self.mesh.holders.keys() <= puller.holders

    def _why_a_view_must_do(self) -> Reason | None:
        """None if nobody has announced a piece that this member lacks."""
        having = [each for each in self.mesh.neighbours.values() if each.has & self._ledger.wanted]
        if any(each.offer for each in having):
            return Reason.UNREACHABLE
        return Reason.NOT_OFFERED if having else None

    def _choose(self, outlook: Outlook, now: float, *, as_pulling: bool) -> Reason:
        offer = self.offer.model_copy(update={"pulling": as_pulling})
        unwanted = self._ledger.unwanted & ~self._ledger.layout.packs
        me = Neighbour(offer, offer.lacks, 0, self._channel, unwanted=unwanted)
        others = self.mesh.neighbours.values()
        waited = max(0, now - self._began_at) if as_pulling else math.inf
        is_sluggish = outlook.in_crowd and outlook.round_trip > _SLUGGISH_TRIP
        sparing = self._sparing.verdict(
            me,
            others,
            self.reason,
            waited,
            hears_trains=self.rates.hears_trains,
            is_overloaded=outlook.is_overloaded or is_sluggish,
        )
        return choose(
            me,
            others,
            self._ledger.wanted,
            self._ledger.layout.manifest.piece_size,
            waited=waited,
            freed=self.rates.freed(now),
            arrival=self._arrival.at(now),
            round_trip=outlook.round_trip if outlook.in_crowd else 0,
            is_overloaded=outlook.in_crowd and outlook.is_overloaded,
            sparing=sparing,
            drops=self._arrival.drops,
        )
