"""Following a swarm from outside. It is driven like a `Session`, and never publishes."""

import math
from dataclasses import dataclass, field

from mergecast.protocol.errors import MessageError, PeerError, SwarmError
from mergecast.protocol.interface.actions import Action, Concluded, Failed
from mergecast.protocol.interface.events import Joined, Left, Notice, ViewStarted
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.membership.roster import Peer, Roster
from mergecast.protocol.messages import codec, digests
from mergecast.protocol.messages.models import (
    Bye,
    Commit,
    Fetch,
    Hello,
    Probe,
    Progress,
    Reject,
    ViewMessage,
)
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.seal import KEYS_MAY_DIFFER
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.session.lifecycle import Lifecycle, Phase, Trigger
from mergecast.protocol.session.view import View

_NOBODY = Address("", "")


@dataclass
class _Exchange:
    view: str
    instance: Instance
    states: dict[str, str] = field(default_factory=dict)
    concluded: bool = False


class Observer:
    will_topic = inbox = None
    is_demanding = True

    def __init__(
        self, swarm: str, key: bytes | None, give_up_at: float = math.inf, *, encrypt: bool = False
    ) -> None:
        self.deadline = give_up_at
        self._topics = Topics(swarm)
        self.subscriptions = [self._topics.all_agents]
        protection = protection_for(swarm, _NOBODY, key, encrypt=encrypt)
        self._seal = protection.seal
        self._outbox = Outbox(self._topics, _NOBODY, protection)
        self.counters = self._outbox.counters
        self._swarm = swarm
        self._roster = Roster(None)
        self._life = Lifecycle()
        self._view: View | None = None
        self._exchange: _Exchange | None = None

    @property
    def announcements(self) -> dict[Address, Hello]:
        return self._roster.announcements()

    def connected(
        self, now: float, *, retains: bool = True, largest_payload: int | None = None
    ) -> None:
        self._outbox.add(Notice(f"watching swarm {self._swarm}"))
        if not retains:
            self._outbox.add(Notice("the broker retains nothing, so agents show once they speak"))

    def disconnected(self) -> None:
        self._roster.forget_announcements()

    def leave(self) -> list[Action]:
        return []

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        try:
            sender = self._topics.sender(topic)
            if not payload:
                self._on_withdrawal(sender)
                return
            message = codec.decode(self._seal.open(topic, payload))
            peer = self._roster.admit(sender, message, retained, now)
            if isinstance(message, Hello):
                self._on_hello(peer, message)
            elif isinstance(message, Reject):
                self._on_reject(sender, message)
            elif isinstance(message, Probe | Fetch | Bye):
                pass
            elif self._roster.manifest:
                self._on_repair_message(sender, message)
            else:
                self._on_view_message(peer, message, len(payload), now)
        except MessageError as error:
            self.counters.dropped[error.kind] += 1
            is_first = self.counters.dropped[error.kind] == 1
            if is_first and error.kind == self._seal.sign_of_another_key:
                self._outbox.add(Notice(KEYS_MAY_DIFFER))

    def advance(self, now: float) -> list[Action]:
        self._follow()
        if now >= self.deadline:
            self._outbox.add(Failed(SwarmError("the swarm did not conclude in time")))
        return self._outbox.drain()

    def _on_hello(self, peer: Peer, hello: Hello) -> None:
        roster, before = self._roster, peer.hello
        roster.follow(hello.manifest)
        roster.announce(peer, hello)
        if before and before.stage == hello.stage:
            return
        if roster.is_foreign(peer):
            self._outbox.add(Notice(f"{peer.address.id} is here with another manifest"))
        elif hello.stage == "ready":
            self._outbox.add(Joined(peer.address.id, hello.size, len(roster), None))
        else:
            self._outbox.add(Notice(f"{peer.address.id} is {hello.stage}"))

    def _on_withdrawal(self, address: Address) -> None:
        self._follow()
        if (peer := self._roster.peers.get(address)) and self._roster.remove(peer):
            self._outbox.add(Left(address.id, "left"))

    def _on_reject(self, sender: Address, reject: Reject) -> None:
        self._outbox.add(Notice(f"{sender.id} rejects {reject.id}: {reject.detail}"))

    def _on_view_message(self, peer: Peer, message: ViewMessage, size: int, now: float) -> None:
        if not (self._view and self._view.seating.digest == message.view):
            seating = Seating(self._roster.members())
            if not seating or seating.digest != message.view:
                self._roster.hold_early(peer, message, size)
                return
            self._follow()
            self._life.fire(Trigger.VIEW_STARTS)
            self._view = View(seating, None, self._outbox)
            for sender, early in self._roster.take_early_in(seating):
                self._view.receive(sender, early, now)
        if (seat := self._view.seating.seats.get(peer.address)) is not None:
            self._view.receive(seat, message, now)
            if isinstance(message, Commit):
                self._follow()
                if self._life.phase is not Phase.CONCLUDED:
                    self._outbox.add(Notice("the swarm has finished; its start was not seen"))

    def _on_repair_message(self, sender: Address, message: ViewMessage) -> None:
        """Without the manifest the generations are unknown, so only progress can be followed."""
        if not self._exchange or self._exchange.view != message.view:
            members = self._roster.members()
            if not members or digests.view(members) != message.view:
                return
            ids = tuple(address.id for address in members)
            instance = Instance(ids, tuple(hello.bitmap for hello in members.values()))
            self._exchange = _Exchange(message.view, instance)
            self._outbox.add(ViewStarted(message.view, ids))
        exchange = self._exchange
        if isinstance(message, Progress) and sender.id in exchange.instance.clients:
            quarters = 4 * message.done // max(1, message.generations)
            state = "finished" if message.finished else f"{min(100, 25 * quarters)}% received"
            if exchange.states.get(sender.id) != state:
                exchange.states[sender.id] = state
                self._outbox.add(Notice(f"{sender.id}: {state}"))
        elif isinstance(message, Commit) and not exchange.concluded:
            exchange.concluded = True
            self._outbox.add(Concluded(exchange.view, exchange.instance, ()))

    def _follow(self) -> None:
        life = self._life
        if not (view := self._view) or not life.negotiates:
            return
        try:
            while trigger := view.negotiate(life.phase):
                life.fire(trigger)
        except PeerError as error:  # The members will drop it, so do the same to see their view.
            life.fire(Trigger.WRONG_MOVE)
            if culprit := self._roster.peers.get(view.seating.addresses[error.seat]):
                self._roster.remove(culprit, for_good=True)
            self._outbox.add(Left(view.seating.ids[error.seat], f"is rejected: {error}"))
        if life.phase is Phase.EXCHANGING and view.try_to_commit(linger=False):
            life.fire(Trigger.ALL_FINISHED)
