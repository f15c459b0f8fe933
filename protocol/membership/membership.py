"""The other agents, as one agent sees them come, speak, fall silent and go."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.events import Joined, Left, Progressed, Pulled, StillHashing
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.membership.announcer import Announcer
from mergecast.protocol.membership.liveness import Liveness
from mergecast.protocol.membership.rejections import Rejections
from mergecast.protocol.membership.roster import GATHERING, Peer, Roster
from mergecast.protocol.membership.starts import ViewStarter
from mergecast.protocol.messages.models import (
    Hello,
    Message,
    Probe,
    Progress,
    RejectReason,
    ViewMessage,
)
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address


class Departure(NamedTuple):
    hello: Hello
    is_loss: bool
    """It was heard alive, and went before it had finished."""
    was_silent: bool = False
    """It had left a probe unanswered."""


class Membership:
    def __init__(
        self,
        settings: Settings,
        me: Address,
        hello: Hello,
        outbox: Outbox,
        has_finished: Callable[[Address], bool],
        is_at_work: Callable[[], bool],
        goes_on: Callable[[Seating, float], bool],
        on_change: Callable[[float], None],
    ) -> None:
        """`on_change` tells of news, and the other functions ask about the current view."""
        self.roster = roster = Roster(hello.manifest)
        self.announcer = Announcer(hello, outbox, roster)
        self.liveness = Liveness(settings, me, roster)
        self.starter = ViewStarter(settings, me, roster, has_finished, goes_on)
        self.rejections = Rejections(me, roster, outbox)
        self.departures: dict[str, Departure] = {}
        self._settings, self._me, self._outbox = settings, me, outbox
        self._has_finished, self._is_at_work, self._on_change = has_finished, is_at_work, on_change
        self._broker_retains = True
        self._returns_awaited_until = -math.inf

    @property
    def deadline(self) -> float:
        return min(
            self.starter.review_at,
            self.liveness.probe_at,
            self.announcer.deadline,
            self.rejections.mismatch_at,
        )

    def connected(self, now: float, *, in_view: bool, broker_retains: bool) -> None:
        self._broker_retains = broker_retains
        if in_view and not self._settings.key:  # With a key, no will has taken anybody away.
            self.starter.reconnected(now)
        self.liveness.reconnected()
        self.liveness.moved(now, gathering=not in_view)
        if in_view and self._settings.hosts:
            self.liveness.call_the_roll(now)
        self.announcer.announce()

    def admit(
        self, sender: Address, message: Message, retained: bool, now: float, *, is_report: bool
    ) -> Peer:
        """Every message passes here first. Raises `MessageError` if it is to be dropped."""
        if retained and (is_report or not isinstance(message, Hello)):
            raise MessageError("malformed", "only announcements are retained")
        peer = self.roster.admit(sender, message, retained, now, is_report=is_report)
        if sender.id == self._me.id and sender.incarnation > self._me.incarnation:
            self.rejections.tell(sender, "duplicate-id", "an earlier agent has this id")
        return peer

    def on_hello(self, peer: Peer, hello: Hello, now: float) -> None:
        before, id_, is_own = peer.hello, peer.address.id, peer.address == self._me
        if not (self._broker_retains or before or is_own):
            self.announcer.repeat_soon(None)  # The broker has not told the newcomer about us.
        has_changed = self.roster.announce(peer, hello)
        if self.roster.is_foreign(peer):
            self.rejections.on_other_manifest(peer.address, hello, is_new=not before)
        elif hello.is_pulling:
            if hello.offer and hello.pieces and not is_own:
                total = hello.pieces.count
                self._outbox.add(Pulled(id_, max(0, total - hello.offer.lacks), total))
        elif hello.stage != "ready":
            if before and not before.hashed and hello.hashed and not is_own:
                self._outbox.add(StillHashing(f"{id_} is here, and still hashing"))
        elif not before or before.stage != "ready":
            self._outbox.add(Joined(id_, hello.size, len(self.roster), self._settings.expect))
        if hello.role.aside and has_changed and not (is_own or self.roster.is_foreign(peer)):
            self._outbox.add(Progressed(id_, 0, 0, whole=True))
        if has_changed:
            self._changed(now)
        elif before and before.role != hello.role:  # A view may have been closed or opened.
            self.starter.review_again(now)

    def on_withdrawal(self, address: Address, now: float) -> None:
        if address == self._me:  # A peer gave us up, or our last connection's will came late.
            self.announcer.repeat_soon(None)
        elif not self._settings.key:  # With a key, anyone could have sent it.
            self.remove(address, "left", now)
        else:
            self.roster.note_withdrawal(address)

    def on_probe(self, peer: Peer, probe: Probe) -> None:
        self.roster.note_view(peer, probe.view or GATHERING, is_stalled=True)
        # Where nothing is retained, a stranger cannot know whom to ask.
        if self._me.id in probe.ask or not (self._broker_retains or peer.hello):
            is_keepers = peer.address in self.roster.seated_keepers
            self.announcer.repeat_soon(probe.view, to_all=not is_keepers)

    def on_own_probe(self, probe: Probe, dispensable: Collection[Address], now: float) -> None:
        for peer in self.liveness.count_echo(probe, dispensable, now):
            self.give_up_on(peer.address, "does not answer", now)

    def give_up_on(self, address: Address, reason: str, now: float) -> None:
        self._outbox.withdraw(address)
        self.remove(address, reason, now)

    def on_other_view(self, peer: Peer, message: ViewMessage, size: int) -> None:
        # On a slow link, news of our view reaches a peer behind the last one's frames.
        if isinstance(message, Progress) and self.roster.note_work(peer, message.work):
            self.liveness.excuse_stall()
        self.roster.hold_early(peer, message, size)

    def probe(
        self,
        now: float,
        view: str | None,
        awaited: list[Address],
        relied_on: Collection[Address] | None,
    ) -> None:
        """Those that are `relied_on` hear reports, so a probe for them alone is one."""
        own = self.roster.peers.get(self._me)
        if not own or not own.hello or own.hello.stance != self.announcer.hello.stance:
            self.announcer.announce()  # The broker never relayed it.
        probe = self.liveness.probe(now, view, awaited, relied_on)
        is_report = relied_on is not None and {each.id for each in relied_on} >= set(probe.ask)
        self._outbox.send(probe, as_report=is_report)

    def remove(self, address: Address, reason: str, now: float) -> None:
        if not (peer := self.roster.peers.get(address)):
            return
        has_finished = self._has_finished(address) or bool(peer.hello and peer.hello.role.aside)
        self._note_departure(peer, has_finished=has_finished)
        if self.roster.remove(peer):
            if not has_finished:
                self._outbox.add(Left(address.id, reason))
            if self._is_at_work():
                self._returns_awaited_until = now + self._settings.peer_timeout
            self._changed(now)

    def reject(self, address: Address, reason: RejectReason, detail: str, now: float) -> None:
        self.rejections.tell(address, reason, detail)
        self._outbox.add(Left(address.id, f"is rejected: {detail}"))
        if peer := self.roster.peers.get(address):
            self._note_departure(peer, has_finished=False)
            self.roster.remove(peer, for_good=True)
        self._changed(now)

    def awaits_a_return(self, now: float) -> bool:
        """Whether a member has vanished so lately that it may be back, with pieces that we lack."""
        return now < self._returns_awaited_until

    def _note_departure(self, peer: Peer, *, has_finished: bool) -> None:
        if peer.hello and not self.roster.is_foreign(peer):
            is_loss = peer.heard_at is not None and not has_finished
            self.departures[peer.address.id] = Departure(peer.hello, is_loss, peer.unanswered > 0)
            if len(self.departures) > MAX_MEMBERS:
                del self.departures[next(iter(self.departures))]

    def _changed(self, now: float) -> None:
        self.starter.roster_changed(now)
        self._on_change(now)
