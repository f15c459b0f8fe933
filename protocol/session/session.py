"""One agent's whole behaviour, without I/O.

The driver reports what happens (`connected`, `receive`, `job_done`, `disconnected`), then calls
`advance` and carries out the actions. It calls `advance` again by `deadline` in any case.

    gathering ──roster complete──▶ negotiating ──all accept──▶ exchanging ──all finish──▶ concluded
                                        ▲                          │
                                        └──────────────────────────┘
                                   a join, a departure or a rejection: a new view
"""

import math
from collections.abc import Iterable

from mergecast.protocol.errors import MessageError, PeerError, SwarmError, listed, quoted
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.messages import codec, frames
from mergecast.protocol.messages.datagrams import DatagramCodec
from mergecast.protocol.messages.models import Bye, Fetch, Hello, Probe, Reject, ViewMessage
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.session.actions import Action, Failed, Outbox, Reconnect
from mergecast.protocol.session.events import Notice
from mergecast.protocol.session.headway import Headway
from mergecast.protocol.session.liveness import Liveness
from mergecast.protocol.session.membership import Membership
from mergecast.protocol.session.relations import Relations
from mergecast.protocol.session.roster import GATHERING, Peer, Roster
from mergecast.protocol.session.settings import Settings
from mergecast.protocol.session.statement import Announcer
from mergecast.protocol.session.view import View
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder
from mergecast.protocol.transfer.jobs import Result

_PROBES_FOR_COMMIT = 3
_MOST_HOLDINGS_WITHOUT_THREAD = 20_000
_STALLING_FACTOR = 3
"""A member that answers probes but never makes its move gets this many times the patience."""


class Session:
    def __init__(
        self, settings: Settings, incarnation: str, subject: int | Manifest | str, now: float
    ) -> None:
        """The `subject` is a has-set to plan for, or a manifest (or its digest) to repair by."""
        self.settings = settings
        self.me = me = Address(settings.id, incarnation)
        self.topics = Topics(settings.swarm)
        self._seal = Seal(settings.key)
        self._datagrams = DatagramCodec(settings.swarm, settings.key)
        self._outbox = outbox = Outbox(self.topics, me, self._seal)
        self.counters = outbox.counters
        self.view: View | None = None
        self.first_agreed: View | None = None
        self.folder: Folder | None = None
        if isinstance(subject, int):
            hello = Hello.holding(subject, **settings.terms)
        else:
            self.folder = Folder(subject, settings, outbox)
            hello = self.folder.hello()
        self._announcer = Announcer(hello, outbox)
        self._roster = roster = Roster(hello.manifest)
        self._relations = Relations(settings, me, roster, outbox)
        self._membership = Membership(settings, me, roster)
        self._liveness = Liveness(settings, me, roster)
        self._headway = Headway(settings.timeout, now)
        self._online = False
        self._own_topic = self.topics.to(me)
        self._steps_seen = self._largest_has_set = 0

    @property
    def subscriptions(self) -> list[str]:
        return [
            self.topics.all_agents,
            *([self.topics.data, self._own_topic] if self.folder else []),
        ]

    @property
    def will_topic(self) -> str:
        """The connection's will is an empty retained message here."""
        return self._outbox.topic

    @property
    def deadline(self) -> float:
        times = [self._headway.give_up_at]
        if self._online:
            times += [self._membership.review_at, self._liveness.probe_at]
            times += [self._announcer.deadline, self._relations.mismatch_at]
            if self.folder and self.folder.fetcher:
                times.append(self.folder.fetcher.ask_at)
            if self.view and not self.view.abandoned:
                times.append(-math.inf if self.view.agreement.has_work else self.view.report_at)
            if (exchange := self._running_exchange) and exchange.carrier:
                times.append(exchange.carrier.deadline)
        return min(times)

    @property
    def _running_exchange(self) -> Exchange | None:
        view = self.view
        is_running = self._online and view and view.agreed and not self._membership.changing
        return view.exchange if view and is_running else None

    @property
    def is_demanding(self) -> bool:
        """Whether `advance` could take long enough to be worth a thread."""
        if self.view and self.view.agreed and not self._membership.unsettled:
            return False
        holdings = len(self._roster) * self._largest_has_set
        return holdings > _MOST_HOLDINGS_WITHOUT_THREAD or self.folder is not None

    def connected(self, now: float) -> None:
        """The connection is up, and subscribed."""
        self._online = True
        if self.view:
            self._membership.reconnected(now)
        self._liveness.reconnected()
        self._liveness.moved(now, gathering=not self.view)
        self._announcer.announce()

    def disconnected(self) -> None:
        self._online = False

    def leave(self) -> list[Action]:
        """The last actions of this agent, whether it has finished or not."""
        if self._seal:
            self._outbox.send(Bye())
        self._outbox.withdraw(self.me)
        return self._outbox.drain()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take any bytes from the broker. What is of no use is dropped and counted."""
        self._liveness.heard_broker()
        try:
            if self.folder and topic in (self.topics.data, self._own_topic):
                self._on_frame(self.folder, frames.decode(self._seal.open(topic, payload)), now)
            elif payload:
                sender = self.topics.sender(topic)
                self._on_message(sender, self._seal.open(topic, payload), retained, now)
            else:
                self._on_withdrawal(self.topics.sender(topic), now)
        except MessageError as error:
            self.counters.dropped[error.kind] += 1

    def receive_datagrams(self, payloads: Iterable[bytes], now: float) -> None:
        carrier = self.view.exchange.carrier if self.view and self.view.exchange else None
        for payload in payloads:
            try:
                datagram = self._datagrams.decode(payload)
                if not carrier:
                    raise MessageError("other-view")
                carrier.on_datagram(datagram, now)
            except MessageError as error:
                self.counters.dropped[error.kind] += 1

    def job_done(self, result: Result, now: float) -> None:
        assert self.folder
        was_hashing = not self.folder.is_ready
        self.folder.job_done(result)
        self._membership.look_again(now)
        if was_hashing or result.gained:
            self._headway.note_work(now)
        if was_hashing or self.folder.lost_packets:
            self.folder.lost_packets = False
            self._announcer.update(self.folder.hello())

    def advance(self, now: float) -> list[Action]:
        """Do all that is due, and return what the driver has to do."""
        try:
            if self._online:
                self._advance_view(now)
                if now >= self._membership.review_at:
                    self._review_membership(now)
                    self._advance_view(now)
                self._announcer.answer(now, self._liveness.retry / 2)
                if now >= self._liveness.probe_at:
                    self._probe(now)
                if now >= self._relations.mismatch_at:
                    self._relations.settle_mismatch(self._membership.needed)
            if self.folder:
                self._tend_folder(self.folder, now)
            if now >= self._headway.give_up_at:
                self._give_up()
        except SwarmError as error:
            self._outbox.add(Failed(error))
        return self._outbox.drain()

    # Receiving

    def _on_message(self, sender: Address, payload: bytes, retained: bool, now: float) -> None:
        message = codec.decode(payload)
        if retained and not isinstance(message, Hello):
            raise MessageError("malformed", "only announcements are retained")
        peer = self._roster.admit(sender, message, retained, now)
        if sender.id == self.me.id and sender.incarnation > self.me.incarnation:
            self._relations.tell(sender, "duplicate-id", "an earlier agent has this id")
        if isinstance(message, Hello):
            self._on_hello(peer, message, now)
        elif sender == self.me:  # anything else was applied when it was sent
            if isinstance(message, Probe):
                self._on_own_probe(message, now)
        elif isinstance(message, Probe):
            self._on_probe(peer, message, now)
        elif isinstance(message, Bye):
            self._remove(sender, "left", now)
        elif isinstance(message, Reject):
            self._relations.on_reject(sender, message, now)
        elif not isinstance(message, Fetch):
            self._on_view_message(peer, message, len(payload), now)
        elif self.folder and message.id == self.me.id:
            self.folder.serve_manifest(sender, message.offset)

    def _on_hello(self, peer: Peer, hello: Hello, now: float) -> None:
        hashed_before = peer.hello.hashed if peer.hello else 0
        self._roster_may_have_changed(self._relations.on_hello(peer, hello), now)
        if self._roster.is_foreign(peer):
            return
        self._largest_has_set = max(self._largest_has_set, hello.size)
        self._headway.note("members", len(self._roster), now)
        if hello.hashed > hashed_before:
            self._headway.note_work(now)
        if self.folder and self.folder.fetcher and hello.stage != "fetching":
            self.folder.fetcher.on_new_holder()

    def _on_withdrawal(self, address: Address, now: float) -> None:
        if address == self.me:  # a peer gave us up, or our last connection's will came late
            self._announcer.ask(None)
        elif not self._seal:  # with a key, anyone could have sent it
            self._remove(address, "left", now)

    def _remove(self, address: Address, reason: str, now: float) -> None:
        self._roster_may_have_changed(self._relations.remove(address, reason, self.view), now)

    def _on_probe(self, peer: Peer, probe: Probe, now: float) -> None:
        peer.view = probe.view or GATHERING
        self._membership.look_again(now)
        if self.me.id in probe.ask:
            self._announcer.ask(probe.view)

    def _on_own_probe(self, probe: Probe, now: float) -> None:
        liveness, view = self._liveness, self.view
        for peer in liveness.count_echo(probe, now):
            self._outbox.withdraw(peer.address)
            self._remove(peer.address, "does not answer", now)
        if not view or not liveness.fruitless_probes or self._membership.changing:
            return
        if view.agreed:
            if view.exchange:
                view.exchange.on_stall(liveness.fruitless_probes)
        elif liveness.fruitless_probes > _STALLING_FACTOR * liveness.patience:
            for address in view.awaited:
                detail = "it answers, but does not make its move"
                self._roster_may_have_changed(
                    self._relations.reject(address, "stalling", detail), now
                )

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
            self._membership.look_again(now)

    def _on_frame(self, folder: Folder, frame: frames.Frame, now: float) -> None:
        if frame.kind is frames.Kind.MANIFEST:
            if folder.fetcher:
                folder.on_manifest_part(frame)
                self._announcer.update(folder.hello())
        elif self.view and self.view.exchange and frame.view == self.view.digest:
            self.view.exchange.on_frame(frame)
        else:
            raise MessageError("other-view")

    def _roster_may_have_changed(self, changed: bool, now: float) -> None:
        if changed:
            self._membership.roster_changed(now)
            self._liveness.moved(now, gathering=not self.view)

    # Advancing

    def _review_membership(self, now: float) -> None:
        membership, folder = self._membership, self.folder
        if self.view and membership.was_false_start(self.view):
            self.view = None
        members = membership.review(now, self.view)
        if folder and membership.changing:  # the new view starts from what we hold by now
            if folder.is_busy:
                return
            self._announcer.update(folder.hello())
        if members and members[self.me].stance == self._announcer.hello.stance:
            membership.entered()
            self.view = View(members, self.me, self._outbox, folder)
            if folder:
                folder.distrust_finish()
            self._steps_seen = 0
            self._announcer.remember(self.view.statement)
            self._liveness.moved(now)
            self.view.catch_up(self._roster)

    def _advance_view(self, now: float) -> None:
        if not (view := self.view) or view.abandoned:
            return
        try:
            view.negotiate()
        except PeerError as error:
            view.abandoned = True
            if (culprit := view.addresses[error.seat]) == self.me:
                raise SwarmError(f"this agent made a wrong move: {error}") from error
            self._relations.reject(culprit, "wrong-move", str(error))
            self._roster_may_have_changed(True, now)
            return
        if exchange := self._running_exchange:
            exchange.advance(now)
        self._note_movement(view, now)
        membership = self._membership
        if view.agreed and not self.first_agreed:
            self.first_agreed = view
        if self.folder:
            # Pieces that turned out spoiled can be had again, but only in a new view.
            is_current = view.members[self.me].stance == self._announcer.hello.stance
            is_finished = is_current and self.folder.is_finished
            view.report(now, self._liveness.retry, folder_is_finished=is_finished)
            if self._roster.preparing or membership.changing or now >= membership.review_at:
                return  # somebody may still need our data
        patient = self._liveness.fruitless_probes < _PROBES_FOR_COMMIT
        view.try_to_conclude(linger=patient and not membership.unsettled)
        if view.concluded and self.settings.stay:
            self._headway.never_give_up()

    def _note_movement(self, view: View, now: float) -> None:
        if view.steps_taken > self._steps_seen:
            self._steps_seen = view.steps_taken
            self._liveness.moved(now)
            self._headway.note("steps", view.steps_taken, now)
        if view.exchange and view.exchange.has_moved():
            self._liveness.moved(now)
            self._headway.note_work(now)

    def _tend_folder(self, folder: Folder, now: float) -> None:
        if folder.fetcher and self._online:
            holders = [
                peer.address
                for peer in self._roster.present()
                if peer.hello
                and peer.hello.stage != "fetching"
                and not self._roster.is_foreign(peer)
            ]
            if request := folder.fetcher.request(holders, now, self._liveness.retry):
                self._outbox.send(request)
        folder.start_next_job(
            self._running_exchange, self.view.agreement.seeds if self.view else ()
        )

    def _probe(self, now: float) -> None:
        liveness, view = self._liveness, self.view
        digest, awaited = (view.digest, view.awaited) if view else (None, [])
        if view and view.concluded and not (self._membership.changing or liveness.doubtful(digest)):
            liveness.moved(now)  # staying, with nothing to wait for
        elif liveness.connection_is_dead:
            self.disconnected()
            self._outbox.add(Reconnect())
        else:
            if liveness.fruitless_probes == 2 and not (self.folder and self.folder.is_busy):
                self._outbox.add(Notice(self._waiting_for()))
            own = self._roster.peers.get(self.me)
            if not own or not own.hello or own.hello.stance != self._announcer.hello.stance:
                self._announcer.announce()  # the broker never relayed it
            self._outbox.send(liveness.probe(now, digest, awaited))

    def _give_up(self) -> None:
        if self.view and self.folder and not self._membership.changing:
            self.view.try_to_conclude(
                linger=False
            )  # a newcomer that never gets ready is no failure
        if not (self.view and self.view.concluded):
            raise SwarmError(f"gave up after {self.settings.timeout:g} s of {self._waiting_for()}")
        self._headway.never_give_up()

    def _waiting_for(self) -> str:
        if not self._online:
            return "waiting for the broker"
        if self.folder and self.folder.fetcher:
            return f"waiting for an agent that has the manifest {self.folder.digest[:12]}"
        members = self._roster.members()
        if self.view and not self._membership.changing:
            names = [address.id for address in (*self.view.awaited, *self._roster.preparing)]
            return f"waiting for {listed(names) or 'the disk'}"
        if any(address.id == self.me.id and address != self.me for address in members):
            return f"waiting for an earlier agent with the id {quoted(self.me.id)} to answer or go"
        here = listed([address.id for address in members]) or "nobody"
        count = f"{len(members)} of {self.settings.expect}" if self.settings.expect else "only"
        unreadable = ("unauthenticated" if self._seal else "malformed") in self.counters.dropped
        hint = "; some messages are unreadable, so keys may differ" if unreadable else ""
        swarm = quoted(self.settings.swarm)
        return f"waiting for peers in swarm {swarm} ({count} here: {here}){hint}"
