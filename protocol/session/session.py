"""One agent's whole behaviour, without I/O.

The driver reports what happens (`connected`, `receive`, `job_done`, `disconnected`), then calls
`advance` and carries out the actions. It calls `advance` again by `deadline` in any case.

    gathering ──roster complete──▶ negotiating ──all accept──▶ exchanging ──all finish──▶ concluded
                                        ▲                          │
                                        └──────────────────────────┘
                                   a join, a departure or a rejection: a new view
"""

import math
from collections.abc import Iterable, Mapping

from mergecast.protocol.errors import PeerError, SwarmError
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.messages.models import Bye
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session.actions import Action, Failed, Reconnect
from mergecast.protocol.session.events import Notice
from mergecast.protocol.session.intake import Intake
from mergecast.protocol.session.relations import Departure
from mergecast.protocol.session.settings import Settings
from mergecast.protocol.session.state import State
from mergecast.protocol.session.view import View
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder
from mergecast.protocol.transfer.jobs import Result

_PROBES_FOR_COMMIT = 3
_HEARTBEAT = 1.5  # retry times: as seldom as can be, since peers call it a stall after two
_MOST_HOLDINGS_WITHOUT_THREAD = 20_000


class Session:
    def __init__(
        self, settings: Settings, incarnation: str, subject: int | Manifest | str, now: float
    ) -> None:
        """The `subject` is a has-set to plan for, or a manifest (or its digest) to repair by."""
        self._state = state = State(settings, Address(settings.id, incarnation), subject, now)
        self._intake = Intake(state)
        self._steps_seen = 0
        self.me, self.folder, self.counters = state.me, state.folder, state.outbox.counters
        self.first_agreed: View | None = None

    @property
    def view(self) -> View | None:
        return self._state.view

    @property
    def departures(self) -> Mapping[str, Departure]:
        """The agents that were there and have not come back, by id."""
        return self._state.relations.departures

    @property
    def subscriptions(self) -> list[str]:
        state = self._state
        return [
            state.topics.all_agents,
            *(self._intake.frame_topics if state.folder else ()),
        ]

    @property
    def will_topic(self) -> str:
        """The connection's will is an empty retained message here."""
        return self._state.outbox.topic

    @property
    def deadline(self) -> float:
        state = self._state
        times = [state.headway.give_up_at]
        if state.online:
            times += [state.membership.review_at, state.liveness.probe_at]
            times += [state.announcer.deadline, state.relations.mismatch_at]
            if state.folder and state.folder.fetcher:
                times.append(state.folder.fetcher.ask_at)
            if state.view and not state.view.abandoned:
                times.append(-math.inf if state.view.agreement.has_work else state.view.report_at)
            if exchange := self._running_exchange:
                times.append(exchange.deadline)
        return min(times)

    @property
    def _running_exchange(self) -> Exchange | None:
        state = self._state
        view = state.view
        is_running = state.online and view and view.agreed and not state.membership.changing
        return view.exchange if view and is_running else None

    @property
    def is_demanding(self) -> bool:
        """Whether `advance` could take long enough to be worth a thread."""
        state = self._state
        if state.view and state.view.agreed and not state.membership.unsettled:
            return False
        holdings = len(state.roster) * state.largest_has_set
        return holdings > _MOST_HOLDINGS_WITHOUT_THREAD or state.folder is not None

    def connected(
        self, now: float, *, retains: bool = True, largest_payload: int | None = None
    ) -> None:
        """The connection is up and subscribed, or more is known of what its broker allows."""
        state = self._state
        state.online, state.broker_retains = True, retains
        state.outbox.limit_payloads(largest_payload)
        if state.view:
            state.membership.reconnected(now)
        state.liveness.reconnected()
        state.liveness.moved(now, gathering=not state.view)
        state.announcer.announce()

    def disconnected(self) -> None:
        self._state.online = False

    def leave(self) -> list[Action]:
        """The last actions of this agent, whether it has finished or not."""
        state = self._state
        if state.seal:
            state.outbox.send(Bye())
        state.outbox.withdraw(state.me)
        return state.outbox.drain()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take any bytes from the broker. What is of no use is dropped and counted."""
        self._intake.receive(topic, payload, retained, now)

    def receive_datagrams(self, payloads: Iterable[bytes], now: float) -> None:
        self._intake.receive_datagrams(payloads, now)

    def job_done(self, result: Result, now: float) -> None:
        state = self._state
        assert state.folder
        was_hashing = not state.folder.is_ready
        state.folder.job_done(result)
        state.membership.look_again(now)
        if was_hashing or result.gained:
            state.headway.note_work(now)
        if was_hashing or state.folder.must_announce:
            state.folder.must_announce = False
            state.announcer.update(state.folder.hello())

    def advance(self, now: float) -> list[Action]:
        """Do all that is due, and return what the driver has to do."""
        state = self._state
        try:
            if state.online:
                self._advance_view(now)
                if now >= state.membership.review_at:
                    self._review_membership(now)
                    self._advance_view(now)
                state.announcer.answer(now, state.liveness.retry / 2)
                if now >= state.liveness.probe_at:
                    self._probe(now)
                if now >= state.relations.mismatch_at:
                    state.relations.settle_mismatch(state.membership.needed)
            if state.folder:
                self._tend_folder(state.folder, now)
            if now >= state.headway.give_up_at:
                self._give_up()
        except SwarmError as error:
            state.outbox.add(Failed(error))
        return state.outbox.drain()

    def _review_membership(self, now: float) -> None:
        state = self._state
        membership, folder = state.membership, state.folder
        if state.view and membership.was_false_start(state.view):
            state.view = None
        members = membership.review(now, state.view)
        if folder and membership.changing:  # the new view starts from what we hold by now
            state.announcer.update(folder.hello())
        if members and members[state.me].stance == state.announcer.hello.stance:
            membership.entered()
            state.view = View(members, state.me, state.outbox, folder)
            if folder:
                folder.distrust_finish()
            self._steps_seen = 0
            state.announcer.remember(state.view.statement)
            state.liveness.moved(now)
            state.view.catch_up(state.roster, now)

    def _advance_view(self, now: float) -> None:
        state = self._state
        if not (view := state.view) or view.abandoned:
            return
        try:
            view.negotiate()
        except PeerError as error:
            view.abandoned = True
            if (culprit := view.addresses[error.seat]) == state.me:
                raise SwarmError(f"this agent made a wrong move: {error}") from error
            state.relations.reject(culprit, "wrong-move", str(error))
            state.roster_may_have_changed(True, now)
            return
        if exchange := self._running_exchange:
            exchange.advance(now)
        self._note_movement(view, now)
        membership = state.membership
        if view.agreed and not self.first_agreed:
            self.first_agreed = view
        if state.folder:
            # Pieces that turned out spoiled can be had again, but only in a new view.
            is_current = view.members[state.me].stance == state.announcer.hello.stance
            is_finished = is_current and state.folder.is_finished
            view.report(now, _HEARTBEAT * state.liveness.retry, folder_is_finished=is_finished)
            if state.roster.preparing or membership.changing or now >= membership.review_at:
                return  # somebody may still need our data
            if not state.folder.is_complete and now < state.hope_until:
                return
        patient = state.liveness.fruitless_probes < _PROBES_FOR_COMMIT
        view.try_to_conclude(linger=patient and not membership.unsettled)
        if view.concluded and state.settings.stay:
            state.headway.never_give_up()

    def _note_movement(self, view: View, now: float) -> None:
        state = self._state
        if view.steps_taken > self._steps_seen:
            self._steps_seen = view.steps_taken
            state.liveness.moved(now)
            state.headway.note("steps", view.steps_taken, now)
        if view.exchange and view.exchange.has_moved():
            state.liveness.moved(now)
            state.headway.note_work(now)

    def _tend_folder(self, folder: Folder, now: float) -> None:
        state = self._state
        folder.serve_manifest()
        if folder.fetcher and state.online:
            holders = [
                peer.address
                for peer in state.roster.present()
                if peer.hello
                and peer.hello.stage != "fetching"
                and not state.roster.is_foreign(peer)
            ]
            if request := folder.fetcher.request(holders, now, state.liveness.retry):
                state.outbox.send(request)
        folder.start_next_job(
            self._running_exchange, state.view.agreement.seeds if state.view else ()
        )

    def _probe(self, now: float) -> None:
        state = self._state
        liveness, view = state.liveness, state.view
        digest, awaited = (view.digest, view.awaited) if view else (None, [])
        if view and view.concluded and not (state.membership.changing or liveness.doubtful(digest)):
            liveness.moved(now)  # staying, with nothing to wait for
        elif liveness.connection_is_dead:
            self.disconnected()
            state.outbox.add(Reconnect())
        else:
            if liveness.fruitless_probes == 2 and not (state.folder and state.folder.is_busy):
                state.outbox.add(Notice(state.waiting_for()))
            own = state.roster.peers.get(state.me)
            if not own or not own.hello or own.hello.stance != state.announcer.hello.stance:
                state.announcer.announce()  # the broker never relayed it
            state.outbox.send(liveness.probe(now, digest, awaited))

    def _give_up(self) -> None:
        state = self._state
        if state.view and state.folder and not state.membership.changing:
            # A newcomer that never gets ready is no failure of ours.
            state.view.try_to_conclude(linger=False)
        if not (state.view and state.view.concluded):
            raise SwarmError(f"gave up after {state.settings.timeout:g} s of {state.waiting_for()}")
        state.headway.never_give_up()
