"""Following a swarm from outside. It is driven like a `Session`, and never publishes."""

import math

from mergecast.protocol.errors import MessageError, PeerError, SwarmError
from mergecast.protocol.messages import codec, digests
from mergecast.protocol.messages.models import Commit, Hello, Probe, Reject, ViewMessage
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.session.actions import Action, Failed, Outbox
from mergecast.protocol.session.events import Joined, Left, Notice
from mergecast.protocol.session.roster import Peer, Roster
from mergecast.protocol.session.view import View

_NOBODY = Address("", "")


class Observer:
    will_topic = None
    is_demanding = True

    def __init__(self, swarm: str, give_up_at: float = math.inf) -> None:
        self.deadline = give_up_at
        self._topics = Topics(swarm)
        self.subscriptions = [self._topics.all_agents]
        self._outbox = Outbox(self._topics, _NOBODY)
        self.counters = self._outbox.counters
        self._swarm = swarm
        self._roster = Roster()
        self._view: View | None = None

    def connected(self, now: float) -> None:
        self._outbox.add(Notice(f"watching swarm {self._swarm}"))

    def disconnected(self) -> None:
        for peer in self._roster.present():  # those that are still there will show up again
            self._roster.remove(peer)
            peer.hello_seq = 0

    def leave(self) -> list[Action]:
        return []

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        try:
            sender = self._topics.sender(topic)
            if not payload:
                self._on_withdrawal(sender)
                return
            message = codec.decode(payload)
            peer = self._roster.admit(sender, message, retained, now)
            if isinstance(message, Hello):
                self._on_hello(peer, message)
            elif isinstance(message, Reject):
                self._on_reject(sender, message)
            elif not isinstance(message, Probe):
                self._on_view_message(peer, message, len(payload))
        except MessageError as error:
            self.counters.dropped[error.kind] += 1

    def advance(self, now: float) -> list[Action]:
        self._follow()
        if now >= self.deadline:
            self._outbox.add(Failed(SwarmError("the swarm did not conclude in time")))
        return self._outbox.drain()

    def _on_hello(self, peer: Peer, hello: Hello) -> None:
        is_new = peer.hello is None
        self._roster.announce(peer, hello)
        if is_new:
            self._outbox.add(Joined(peer.address.id, hello.size, len(self._roster), None))

    def _on_withdrawal(self, address: Address) -> None:
        self._follow()
        if (peer := self._roster.peers.get(address)) and self._roster.remove(peer):
            self._outbox.add(Left(address.id, "left"))

    def _on_reject(self, sender: Address, reject: Reject) -> None:
        self._outbox.add(Notice(f"{sender.id} rejects {reject.id}: {reject.detail}"))

    def _on_view_message(self, peer: Peer, message: ViewMessage, size: int) -> None:
        if not (self._view and self._view.digest == message.view):
            members = self._roster.members()
            if digests.view(members) != message.view:
                self._roster.hold_early(peer, message, size)
                return
            self._follow()
            self._view = View(members, _NOBODY, self._outbox)
            self._view.catch_up(self._roster)
        if peer.address in self._view.seats:
            self._view.receive(self._view.seats[peer.address], message)
            if isinstance(message, Commit):
                self._follow()
                if not self._view.concluded:
                    self._outbox.add(Notice("the swarm has finished; its start was not seen"))

    def _follow(self) -> None:
        if not (view := self._view) or view.abandoned:
            return
        try:
            view.advance(linger=False)
        except PeerError as error:  # the members will drop it, so do the same to see their view
            view.abandoned = True
            if culprit := self._roster.peers.get(view.addresses[error.seat]):
                culprit.rejected = True
                self._roster.remove(culprit)
            self._outbox.add(Left(view.ids[error.seat], f"is rejected: {error}"))
