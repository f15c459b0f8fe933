"""Following a swarm from outside. It is driven like a `Session`, and never publishes."""

import math

from mergecast.protocol.errors import MessageError, PeerError, SwarmError
from mergecast.protocol.interface.actions import Action, Failed
from mergecast.protocol.interface.events import Joined, Left, Notice, Pulled
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.membership.roster import Peer, Roster
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import (
    Bye,
    Fetch,
    Hello,
    Message,
    Probe,
    Progress,
    Reject,
    ViewMessage,
)
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.seal import KEYS_MAY_DIFFER
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.observing.chronicle import Chronicle
from mergecast.protocol.observing.repairs import RepairView
from mergecast.protocol.observing.standings import Standings
from mergecast.protocol.observing.story import Story
from mergecast.protocol.session.following import PlanView

_NOBODY = Address("", "")


class Observer:
    will_topic = inbox = None
    is_demanding = True
    misses_frames = False
    news_pause = 0.0

    def __init__(
        self, swarm: str, key: bytes | None, give_up_at: float = math.inf, *, encrypt: bool = False
    ) -> None:
        self.deadline = give_up_at
        self.story = Story()
        """All that was seen up to the last `advance`."""
        self._topics = Topics(swarm)
        self.subscriptions = [self._topics.all_agents]
        protection = protection_for(swarm, _NOBODY, key, encrypt=encrypt)
        self._seal = protection.seal
        self._outbox = Outbox(self._topics, _NOBODY, protection)
        self.counters = self._outbox.counters
        self._swarm = swarm
        self._roster, self._chronicle = Roster(None), Chronicle()
        self._view: PlanView | RepairView | None = None
        self._actions: list[Action] = []

    @property
    def announcements(self) -> dict[Address, Hello]:
        return self._roster.announcements()

    def connected(
        self, now: float, *, retains: bool = True, largest_payload: int | None = None
    ) -> None:
        self._chronicle.now = now
        self._chronicle.set_connected(True)
        self._outbox.add(Notice(f"watching swarm {self._swarm}"))
        if not retains:
            self._outbox.add(Notice("the broker retains nothing, so agents show once they speak"))

    def disconnected(self) -> None:
        self._chronicle.set_connected(False)
        self._roster.forget_announcements()

    def leave(self) -> list[Action]:
        return []

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        self._chronicle.now = now
        try:
            sender = self._topics.sender(topic)
            if not payload:
                self._on_withdrawal(sender)
                return
            message = codec.decode(self._seal.open(topic, payload))
            peer = self._roster.admit(sender, message, retained, now)
            self._on_message(peer, message, len(payload), now)
        except MessageError as error:
            self.counters.dropped[error.kind] += 1
            is_first = self.counters.dropped[error.kind] == 1
            if is_first and error.kind == self._seal.sign_of_another_key:
                self._outbox.add(Notice(KEYS_MAY_DIFFER))
                self._chronicle.write(f"Some messages cannot be read: {KEYS_MAY_DIFFER}")

    def advance(self, now: float) -> list[Action]:
        self._chronicle.now = now
        self._follow()
        self.story = self._chronicle.story(self.announcements)
        if now >= self.deadline:
            self._actions.append(Failed(SwarmError("the swarm did not conclude in time")))
        actions, self._actions = self._actions, []
        return actions

    def _on_message(self, peer: Peer, message: Message, size: int, now: float) -> None:
        if place := self._place_of(peer.address):
            standings, seat = place
            standings.heard(seat)
            if isinstance(message, Probe):
                standings.on_probe(message)
            elif isinstance(message, Hello):
                standings.on_departure(seat, None)
        match message:
            case Hello():
                self._on_hello(peer, message)
            case Reject():
                text = f"{peer.address.id} rejects {message.id}: {message.detail}"
                self._outbox.add(Notice(text))
                self._chronicle.write(text)
            case Probe() | Fetch() | Bye():
                pass
            case _:
                self._on_view_message(peer, message, size, now)

    def _on_hello(self, peer: Peer, hello: Hello) -> None:
        roster, before = self._roster, peer.hello
        roster.follow(hello.manifest)
        roster.announce(peer, hello)
        is_foreign = roster.is_foreign(peer)
        puller = None if is_foreign else self._chronicle.pullers.on_hello(peer.address, hello)
        if puller and puller.is_pulling:
            self._outbox.add(Pulled(puller.id, puller.held, puller.pieces))
        elif before and before.stage == hello.stage:
            return
        elif is_foreign:
            self._outbox.add(Notice(f"{peer.address.id} is here with another manifest"))
        elif hello.stage == "ready":
            self._outbox.add(Joined(peer.address.id, hello.size, len(roster), None))
        else:
            self._outbox.add(Notice(f"{peer.address.id} is {hello.stage}"))

    def _on_withdrawal(self, address: Address) -> None:
        self._follow()
        if (peer := self._roster.peers.get(address)) and self._roster.remove(peer):
            self._see_off(address, "left")

    def _on_wrong_move(self, error: PeerError) -> None:
        """The members will drop its maker, so do the same to see their next view."""
        assert self._view
        address = self._view.seating.addresses[error.seat]
        if culprit := self._roster.peers.get(address):
            self._roster.remove(culprit, for_good=True)
        self._see_off(address, f"is rejected: {error}")

    def _see_off(self, address: Address, reason: str) -> None:
        self._outbox.add(Left(address.id, reason))
        if place := self._place_of(address):
            standings, seat = place
            standings.on_departure(seat, reason)

    def _on_view_message(self, peer: Peer, message: ViewMessage, size: int, now: float) -> None:
        if not (self._view and self._view.seating.digest == message.view):
            seating = Seating(self._roster.members())
            if not seating or seating.digest != message.view:
                self._roster.hold_early(peer, message, size)
                return
            self._start_view(seating, now)
        if place := self._place_of(peer.address):
            self._pass_on(place[1], message, now)

    def _start_view(self, seating: Seating, now: float) -> None:
        self._follow()
        if self._roster.manifest:
            self._view = RepairView(seating, self._outbox)
        else:
            self._view = PlanView(seating, self._outbox, self._on_wrong_move)
        self._chronicle.begin_round(seating, self._view.instance)
        for seat, early in self._roster.take_early_in(seating):
            self._pass_on(seat, early, now)

    def _pass_on(self, seat: int, message: ViewMessage, now: float) -> None:
        assert self._view
        self._view.receive(seat, message, now)
        if isinstance(message, Progress) and self._chronicle.standings:
            self._chronicle.standings.on_progress(seat, message)

    def _place_of(self, address: Address) -> tuple[Standings, int] | None:
        standings = self._chronicle.standings
        seat = standings.seating.seats.get(address) if standings else None
        return (standings, seat) if standings and seat is not None else None

    def _follow(self) -> None:
        if view := self._view:
            view.advance()
        for action in self._outbox.drain():
            self._chronicle.note(action)
            self._actions.append(action)
        if view:
            self._chronicle.update_round(view.stage, view.turn, view.minimum, view.plans)
