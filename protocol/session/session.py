"""One agent's whole behaviour, without I/O.

The driver reports what happens (`connected`, `receive`, `disconnected`), then calls `advance` and
carries out the actions. It calls `advance` again by `deadline` even if nothing arrives.

    gathering ──roster complete──▶ negotiating ──all accept──▶ concluded
                                     ▲      │
                                     └──────┘ a join, a departure or a rejection: a new view
"""

import math

from mergecast.protocol.errors import (
    InputError,
    MessageError,
    PeerError,
    SwarmError,
    listed,
    quoted,
)
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import Hello, Probe, Reject, RejectReason, ViewMessage
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.session.actions import Action, Failed, Outbox, Reconnect
from mergecast.protocol.session.events import Joined, Left, Notice
from mergecast.protocol.session.liveness import Liveness
from mergecast.protocol.session.membership import Membership
from mergecast.protocol.session.roster import Peer, Roster
from mergecast.protocol.session.settings import Settings
from mergecast.protocol.session.view import Statement, View

_VIEWS_REMEMBERED = 4
_PROBES_FOR_COMMIT = 3
_MOST_HOLDINGS_WITHOUT_THREAD = 20_000
_STALLING_FACTOR = 3
"""A member that answers probes but never makes its move gets this many times the patience."""


class Session:
    def __init__(self, settings: Settings, incarnation: str, has: int, now: float) -> None:
        self.settings = settings
        self.me = Address(settings.id, incarnation)
        self.topics = Topics(settings.swarm)
        self.view: View | None = None
        self._outbox = Outbox(self.topics, self.me)
        self.counters = self._outbox.counters
        self._hello = Hello.holding(has)
        self._roster = Roster()
        self._membership = Membership(settings, self.me, self._roster)
        self._liveness = Liveness(settings, self.me, self._roster)
        self._statements: dict[str, Statement] = {}
        self._online = False
        self._views_asked_about: set[str | None] = set()
        self._answer_at = -math.inf
        self._rejected_by: set[Address] = set()
        self._steps_seen = 0
        self._largest_has_set = 0
        self._records = {"members": 0, "steps": 0}
        self._give_up_at = now + settings.timeout

    @property
    def subscriptions(self) -> list[str]:
        return [self.topics.all_agents]

    @property
    def will_topic(self) -> str:
        """The connection's will is an empty retained message here."""
        return self._outbox.topic

    @property
    def deadline(self) -> float:
        if not self._online:
            return self._give_up_at
        answer_at = self._answer_at if self._views_asked_about else math.inf
        return min(self._give_up_at, self._membership.review_at, self._liveness.probe_at, answer_at)

    @property
    def is_demanding(self) -> bool:
        """Whether `advance` could take long enough to be worth a thread."""
        return len(self._roster) * self._largest_has_set > _MOST_HOLDINGS_WITHOUT_THREAD

    def connected(self, now: float) -> None:
        """The connection is up, and subscribed."""
        self._online = True
        if self.view:
            self._membership.reconnected(now)
        self._liveness.reconnected()
        self._liveness.moved(now, gathering=not self.view)
        self._outbox.send(self._hello)

    def disconnected(self) -> None:
        self._online = False

    def leave(self) -> list[Action]:
        """The last actions of this agent, whether it has finished or not."""
        self._outbox.withdraw(self.me)
        return self._outbox.drain()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take any bytes from the broker. What is of no use is dropped and counted."""
        self._liveness.heard_broker()
        try:
            sender = self.topics.sender(topic)
            if payload:
                self._dispatch(sender, payload, retained, now)
            else:
                self._on_withdrawal(sender, now)
        except MessageError as error:
            self.counters.dropped[error.kind] += 1

    def advance(self, now: float) -> list[Action]:
        """Do all that is due, and return what the driver has to do."""
        try:
            if self._online:
                self._advance_view(now)
                self._answer_probes(now)
                self._probe_if_stalled(now)
            if now >= self._give_up_at:
                raise SwarmError(
                    f"gave up after {self.settings.timeout:g} s of {self._waiting_for()}"
                )
        except SwarmError as error:
            self._outbox.add(Failed(error))
        return self._outbox.drain()

    # Receiving

    def _dispatch(self, sender: Address, payload: bytes, retained: bool, now: float) -> None:
        message = codec.decode(payload)
        if retained and not isinstance(message, Hello):
            raise MessageError("malformed", "only announcements are retained")
        peer = self._roster.admit(sender, message, retained, now)
        if sender.id == self.me.id and sender.incarnation > self.me.incarnation:
            self._tell(peer, "duplicate-id", "an earlier agent has this id")
        if isinstance(message, Hello):
            self._on_hello(peer, message, now)
        elif isinstance(message, Probe):
            self._on_probe(peer, message, now)
        elif sender == self.me:
            pass  # applied when it was sent
        elif isinstance(message, Reject):
            self._on_reject(sender, message)
        else:
            self._on_view_message(peer, message, len(payload), now)

    def _on_hello(self, peer: Peer, hello: Hello, now: float) -> None:
        is_new = peer.hello is None
        self._largest_has_set = max(self._largest_has_set, hello.size)
        if self._roster.announce(peer, hello):
            self._roster_changed(now)
        if is_new:
            present = len(self._roster)
            self._outbox.add(Joined(peer.address.id, hello.size, present, self.settings.expect))
            self._note_headway("members", present, now)

    def _on_withdrawal(self, address: Address, now: float) -> None:
        if address == self.me:  # a peer gave us up, or our last connection's will came late
            self._views_asked_about.add(None)
        elif peer := self._roster.peers.get(address):
            self._remove(peer, "left", now)

    def _on_probe(self, peer: Peer, probe: Probe, now: float) -> None:
        if peer.address != self.me:
            peer.view = probe.view
            if self.me.id in probe.ask:
                self._views_asked_about.add(probe.view if probe.view in self._statements else None)
            return
        for silent in self._liveness.count_echo(probe, now):
            self._outbox.withdraw(silent.address)
            self._remove(silent, "does not answer", now)
        overdue = self._liveness.fruitless_probes > _STALLING_FACTOR * self._liveness.patience
        if overdue and self.view and not self.view.agreed and not self._membership.unsettled:
            for address in self.view.awaited:
                self._reject(address, "stalling", "it answers, but does not make its move", now)

    def _on_reject(self, sender: Address, reject: Reject) -> None:
        """A rejection is never taken on trust: each member sees a wrong move for itself."""
        if Address(reject.id, reject.incarnation) != self.me:
            return
        if reject.reason == "duplicate-id":
            if sender.id == self.me.id:
                taken = f"the id {quoted(self.me.id)} is already in use in this swarm"
                self._outbox.add(Failed(InputError(taken)))
        elif self.view and sender in self.view.seats and sender not in self._rejected_by:
            self._rejected_by.add(sender)
            self._outbox.add(Notice(f"{sender.id} rejects this agent: {reject.detail}"))
            if 2 * len(self._rejected_by) >= len(self.view.ids):
                self._outbox.add(Failed(SwarmError(f"rejected by the swarm: {reject.detail}")))

    def _on_view_message(self, peer: Peer, message: ViewMessage, size: int, now: float) -> None:
        peer.view = message.view
        if self.view and message.view == self.view.digest:
            if peer.address not in self.view.seats:
                raise MessageError("not-a-member")
            if peer.early:
                self._roster.take_early(peer)
            self.view.receive(self.view.seats[peer.address], message)
        else:
            self._roster.hold_early(peer, message, size)
            self._membership.peer_named_another_view(now)

    # The roster

    def _roster_changed(self, now: float) -> None:
        self._membership.roster_changed(now)
        self._liveness.moved(now, gathering=not self.view)

    def _remove(self, peer: Peer, reason: str, now: float) -> None:
        if self._roster.remove(peer):
            self._roster_changed(now)
            view = self.view
            if not (view and peer.address in view.seats and view.has_finished(peer.address)):
                self._outbox.add(Left(peer.address.id, reason))

    def _reject(self, address: Address, reason: RejectReason, detail: str, now: float) -> None:
        if peer := self._roster.peers.get(address):
            self._tell(peer, reason, detail)
            peer.rejected = True
            if self._roster.remove(peer):
                self._roster_changed(now)
            self._outbox.add(Left(address.id, f"is rejected: {detail}"))

    def _tell(self, peer: Peer, reason: RejectReason, detail: str) -> None:
        id_, incarnation = peer.address
        self._outbox.send(Reject(id=id_, incarnation=incarnation, reason=reason, detail=detail))

    # Advancing

    def _advance_view(self, now: float) -> None:
        self._advance_current_view(now)  # first, because it may be one message short of its end
        if now < self._membership.review_at:
            return
        if self.view and self._membership.was_false_start(self.view):
            self.view = None
        if members := self._membership.next_members(now, self.view):
            self._enter(View(members, self.me, self._outbox), now)
            self._advance_current_view(now)

    def _enter(self, view: View, now: float) -> None:
        self.view, self._steps_seen = view, 0
        self._statements.pop(view.digest, None)
        self._statements[view.digest] = view.statement
        if len(self._statements) > _VIEWS_REMEMBERED:
            del self._statements[next(iter(self._statements))]
        self._liveness.moved(now)
        view.catch_up(self._roster)

    def _advance_current_view(self, now: float) -> None:
        if not (view := self.view) or view.abandoned:
            return
        try:
            calm = not self._membership.unsettled
            view.advance(linger=calm and self._liveness.fruitless_probes < _PROBES_FOR_COMMIT)
        except PeerError as error:
            view.abandoned = True
            if view.addresses[error.seat] == self.me:
                raise SwarmError(f"this agent made a wrong move: {error}") from error
            self._reject(view.addresses[error.seat], "wrong-move", str(error), now)
        if view.steps_taken > self._steps_seen:
            self._steps_seen = view.steps_taken
            self._liveness.moved(now)
            self._note_headway("steps", view.steps_taken, now)

    def _answer_probes(self, now: float) -> None:
        """Repeat ourselves, once for all who asked."""
        if self._views_asked_about and now >= self._answer_at:
            self._answer_at = now + self._liveness.retry / 2
            self._outbox.send(self._hello)
            for digest, statement in self._statements.items():
                if digest in self._views_asked_about:
                    for message in statement:
                        self._outbox.send(message)
            self._views_asked_about.clear()

    def _probe_if_stalled(self, now: float) -> None:
        liveness, view = self._liveness, self.view
        if now < liveness.probe_at:
            return
        if liveness.connection_is_dead:
            self.disconnected()
            self._outbox.add(Reconnect())
            return
        if liveness.fruitless_probes == 1:
            self._outbox.add(Notice(self._waiting_for()))
        digest, awaited = (view.digest, view.awaited) if view else (None, [])
        self._outbox.send(liveness.probe(now, digest, awaited))

    def _note_headway(self, measure: str, value: int, now: float) -> None:
        """Only a new record postpones giving up, so that views cannot circle for ever."""
        if value > self._records[measure]:
            self._records[measure] = value
            self._give_up_at = now + self.settings.timeout

    def _waiting_for(self) -> str:
        if not self._online:
            return "waiting for the broker"
        members = self._roster.members()
        if self.view and not self._membership.unsettled:
            return f"waiting for {listed([address.id for address in self.view.awaited])}"
        if any(address.id == self.me.id and address != self.me for address in members):
            return f"waiting for an earlier agent with the id {quoted(self.me.id)} to answer or go"
        here = listed([address.id for address in members]) or "nobody"
        count = f"{len(members)} of {self.settings.expect}" if self.settings.expect else "only"
        return f"waiting for peers in swarm {quoted(self.settings.swarm)} ({count} here: {here})"
