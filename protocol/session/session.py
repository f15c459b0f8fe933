"""One agent's whole behaviour, without I/O. `lifecycle.py` has the states that it goes through.

The driver reports what happens (`connected`, `receive`, `on_link`, `job_done`, `disconnected`),
then calls `advance` and carries out the actions. It calls `advance` again by `deadline` in any
case. What arrives is only recorded, and `advance` acts on it.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from mergecast.protocol.errors import PeerError, SwarmError
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.interface.actions import Action, Concluded, Failed, Job
from mergecast.protocol.interface.links import LinkNews
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.settings import Settings, news_pause
from mergecast.protocol.membership.membership import Departure, Membership
from mergecast.protocol.messages.models import MANIFEST_DIFF, Bye, Hello
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.pulling.choice import Reason
from mergecast.protocol.session.first_plan import FirstPlan
from mergecast.protocol.session.grouping import Grouping
from mergecast.protocol.session.intake import Intake
from mergecast.protocol.session.lifecycle import Lifecycle, Phase, Trigger
from mergecast.protocol.session.pulling import Pulling
from mergecast.protocol.session.stalls import Stalls
from mergecast.protocol.session.timeout import Timeout
from mergecast.protocol.session.view import View
from mergecast.protocol.session.visitors import Visitors
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder
from mergecast.protocol.transfer.jobs import Result

_PROBES_FOR_COMMIT = 3
_LISTENERS_PAUSE = 0.12
_HEARTBEAT = 1.5  # This many retry times is as seldom as can be, since peers stall after two.
_TURNS_OF_HEADWAY = 6  # Beginning or ceasing to pull is a step, unless it goes on and on.
_MOST_HOLDINGS_WITHOUT_THREAD = 20_000


class Session:
    def __init__(
        self, settings: Settings, incarnation: str, subject: int | Manifest | str, now: float
    ) -> None:
        """The `subject` is a has-set to plan for, or a manifest (or its digest) to repair by."""
        self.me = Address(settings.id, incarnation)
        self.view: View | None = None
        self._first_plan = FirstPlan()
        self.folder: Folder | None = None
        self._settings = settings
        protection = protection_for(settings.swarm, self.me, settings.key, encrypt=settings.encrypt)
        self._seal = protection.seal
        self._outbox = outbox = Outbox(Topics(settings.swarm), self.me, protection)
        self.counters = outbox.counters
        if isinstance(subject, int):
            hello = Hello.holding(subject, **settings.terms)
        else:
            self.folder = Folder(subject, settings, outbox)
            hello = self.folder.hello()
        self._life = Lifecycle()
        self._timeout = Timeout(settings.timeout, now)
        self._membership = membership = Membership(
            settings,
            self.me,
            hello,
            outbox,
            self._has_finished,
            self._is_at_work,
            self._goes_on,
            self._on_change,
        )
        self._roster, self._liveness = membership.roster, membership.liveness
        self._announcer, self._starter = membership.announcer, membership.starter
        self._visitors = (
            Visitors(self.folder.digest, outbox) if self.folder and settings.channel else None
        )
        self._intake = Intake(
            settings,
            protection,
            self.me,
            self._life,
            membership,
            self.folder,
            self._timeout,
            self._visitors,
            self.counters,
        )
        self._pulling = Pulling(settings, self.me, self.folder, membership, outbox)
        self._grouping: Grouping | None = None
        if self.folder:
            self._grouping = Grouping(settings, self.me, self.folder, membership, outbox, now)
        self._stalls = Stalls(
            settings,
            self.me,
            self._life,
            membership,
            self.folder,
            self._grouping,
            outbox,
            self._seal.sign_of_another_key,
        )
        self._steps_seen, self._salvage_until = 0, math.inf

    # What the driver asks

    @property
    def phase(self) -> Phase:
        return self._life.phase

    @property
    def departures(self) -> Mapping[str, Departure]:
        """The agents that have gone, by id. Some may be back."""
        return self._membership.departures

    @property
    def announcements(self) -> dict[Address, Hello]:
        return self._roster.announcements()

    @property
    def revision(self) -> int:
        """Rises whenever `announcements` changes."""
        return self._roster.revision

    @property
    def visitor(self) -> str | None:
        """The address of somebody who is no member, and is to hear our multicast for a moment."""
        return self._visitors.host if self._visitors else None

    @property
    def first_agreed(self) -> View | None:
        return self._first_plan.view

    @property
    def is_idle(self) -> bool:
        """It has concluded, and nobody who has come since is still at work."""
        return self.phase is Phase.CONCLUDED and not (
            self._grouping and self._grouping.awaits_guests
        )

    @property
    def reason(self) -> Reason | None:
        """Why this member's data went the way that it did."""
        hellos = self.view.seating.members if self.view else {}
        gone = (each.hello for each in self.departures.values() if each.hello.role.aside)
        aside = (hello for hello in self.announcements.values() if hello.role.aside)
        return self._pulling.reason((*hellos.values(), *gone, *aside))

    @property
    def subscriptions(self) -> list[str]:
        return self._intake.subscriptions

    @property
    def inbox(self) -> str:
        """The topic for frames that are meant for this agent alone."""
        return Topics(self._settings.swarm).to(self.me)

    @property
    def misses_frames(self) -> bool:
        """Whether the manifest or data fails to arrive, although the others answer."""
        return self._stalls.misses_frames(self._running_exchange)

    @property
    def will_topic(self) -> str:
        """The connection's will is an empty retained message here."""
        return self._outbox.topic

    @property
    def deadline(self) -> float:
        times = [self._timeout.expires_at, self._pulling.deadline]
        times.append(self._visitors.deadline if self._visitors else math.inf)
        if self._life.is_online:
            times += [self._membership.deadline, self.folder.deadline if self.folder else math.inf]
            if self._grouping:
                times.append(self._grouping.deadline)
            if self.view and self._life.negotiates:
                times.append(-math.inf if self.view.negotiator.has_work else math.inf)
                times.append(self.view.exchange.report_at if self.view.exchange else math.inf)
            if exchange := self._running_exchange:
                times.append(exchange.deadline)
        return min(times)

    @property
    def news_pause(self) -> float:
        """Seconds for which messages may wait to be reported. Waking costs more than they do."""
        roster = self._roster
        is_outside = self._announcer.hello.stage != "ready" and not self._settings.is_source
        return news_pause(roster.headcount) if is_outside and roster.is_kept_crowd else 0

    @property
    def datagram_pause(self) -> float:
        """Likewise for datagrams. A crowd's listeners give receipts only now and then."""
        exchange = self._running_exchange
        return _LISTENERS_PAUSE if exchange and exchange.hears_only_senders else 0

    @property
    def is_demanding(self) -> bool:
        """Whether `advance` could take long enough to be worth a thread."""
        if self._is_pulling or (self._life.is_agreed and self._life.is_current):
            return False
        if self.folder and (self._announcer.hello.stage != "ready" or self.folder.role.aside):
            return False
        holdings = len(self._roster) * self._roster.largest_has_set
        return holdings > _MOST_HOLDINGS_WITHOUT_THREAD or self.folder is not None

    # What the driver reports

    def connected(
        self, now: float, *, retains: bool = True, largest_payload: int | None = None
    ) -> None:
        """The connection is up and subscribed, or more is known of what its broker allows."""
        self._life.set_online(True)
        self._outbox.limit_payloads(largest_payload)
        self._membership.connected(now, in_view=bool(self.view), broker_retains=retains)
        if self.folder:
            self.folder.on_reconnected()

    def disconnected(self) -> None:
        self._life.set_online(False)

    def move(self, settings: Settings, now: float) -> None:
        """The addresses in the settings have changed, and nothing else."""
        assert self.folder
        self.folder.move(settings)
        self._pulling.move(settings, now)
        self._announcer.amend(to_all=True, hosts=settings.terms["hosts"], direct=self.folder.offer)

    def note_load(self, *, is_high: bool) -> None:
        self._pulling.is_overloaded = is_high

    def restart_timeout(self, now: float) -> None:
        self._timeout.restart(now)

    def tell_of_changes(self, paths: Collection[str]) -> None:
        """These, and no others, no longer look as the manifest lists them."""
        assert self.folder
        assert self._grouping
        changed, files = set(paths), enumerate(self.folder.layout.manifest.files if paths else ())
        self._grouping.changes.tell(number for number, file in files if file.path in changed)

    def give_up_on(self, peer: Address, reason: str, now: float) -> None:
        """A peer is known to have ended. Should it speak again, it is back, as after a timeout."""
        self._membership.give_up_on(peer, reason, now)

    def leave(self) -> list[Action]:
        """The last actions of this agent, whether it has finished or not."""
        if self._seal:
            self._outbox.send(Bye())
        self._outbox.withdraw(self.me)
        return self._outbox.drain()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take any bytes from the broker. What is of no use is dropped and counted."""
        if echo := self._intake.receive(topic, payload, retained, self.view, now):
            self._stalls.on_own_probe(echo, self.view, now)

    def receive_datagrams(
        self, payloads: Sequence[bytes], now: float, arrived_at: Sequence[float] | None = None
    ) -> None:
        """With `arrived_at`, senders can tell a queue in the network from a busy receiver."""
        times = arrived_at or [now] * len(payloads)
        if self._intake.receive_datagrams(payloads, times, self.view, now):
            self._pulling.receive_trains(payloads, times)

    def datagrams_sent(self, now: float) -> None:
        """Those of the last `advance` have left. Our own delay must not pass for a queue."""
        if self.view and self.view.exchange:
            self.view.exchange.on_datagrams_sent(now)

    def on_link(self, news: LinkNews, now: float) -> None:
        self._pulling.on_link(news, now)

    def note_unsent(self, pieces: int, size: int, on_wire: int) -> None:
        """These were given to a link that closed before they had left."""
        self._outbox.count_served(-pieces, -size, -on_wire)

    def job_done(self, result: Result, now: float) -> None:
        assert self.folder
        was_hashing = not self.folder.is_ready
        assert self._grouping
        seconds = self._grouping.disk.on_job_done(now)
        has_news = self.folder.job_done(result, seconds)
        self._pulling.on_job_done(seconds, now)
        self._advance_group(now)
        self._intake.review_again(now)
        if was_hashing or result.gained:
            self._timeout.restart(now)
        if was_hashing:  # If it is going to pull, no view should start with it.
            self._pulling.advance(None, None, now)
        if has_news and not self.folder.is_leaving:
            self._announcer.update(self.folder.hello(), now, _HEARTBEAT * self._liveness.retry)

    def advance(self, now: float) -> list[Action]:
        """Do all that is due, and return what the driver has to do."""
        try:
            self._advance_group(now)
            digest = self.view.seating.digest if self.view else None
            self._pulling.advance(digest, self._running_exchange, now)
            turns = min(self._pulling.turns, _TURNS_OF_HEADWAY)
            self._timeout.restart_if_record("pulls", turns, now)
            if self._life.is_online:
                self._advance_view(now)
                if now >= self._starter.review_at:
                    self._review_roster(now)
                    self._advance_view(now)
                self._conclude_outside_views(now)
                self._announcer.answer(now, self._liveness.retry / 2)
                if now >= self._liveness.probe_at:
                    self._stalls.probe(self.view, self._pieces_awaited, now)
                if now >= self._membership.rejections.mismatch_at:
                    self._membership.rejections.settle_mismatch(self._starter.needed)
            if self._visitors:
                self._visitors.advance(now)
            if self.folder:
                self._advance_folder(self.folder, now)
            if now >= self._timeout.expires_at:
                self._give_up(now)
        except SwarmError as error:
            self._outbox.add(Failed(error))
        actions = self._outbox.drain()
        if self._grouping and any(isinstance(action, Job) for action in actions):
            self._grouping.disk.on_job_started(now)
        return actions

    # The group

    def _advance_group(self, now: float) -> None:
        if not (grouping := self._grouping) or not self.folder or not self._life.is_online:
            return
        view, was_aside = self.view, grouping.is_aside
        if view and grouping.must_exit(view, is_agreed=self._life.is_agreed):
            grouping.note_exit()
            self._first_plan.on_exit()
            if not self._is_pulling:
                self._pulling.on_dropped()
            self._leave_view(now)
            self._pulling.advance(None, None, now)
            self._announcer.update(self.folder.hello(), now)
        grouping.advance(self.view, now)
        grouping.follow(self.view, is_agreed=self._life.is_agreed, now=now)
        if (self.view and grouping.has_no_seat) or was_aside != grouping.is_aside:
            self._leave_view(now)
        if self._roster.hold:
            self._timeout.restart(now)
        elif self._roster.closed_by_others(self.me):  # Our turn comes nearer as that view gets on.
            work = sum(self._roster.peers[each].work for each in self._roster.keepers)
            self._timeout.restart_if_record("keepers' work", work, now)
        if grouping.is_seated_keeper:
            self._timeout.cancel()

    def _leave_view(self, now: float) -> None:
        self._life.fire(Trigger.LEAVES_VIEW)
        self.view = None
        self._starter.review_again(now)

    def _goes_on(self, roster: Seating, now: float) -> bool:
        if not (self._grouping and self.view and self.phase is Phase.EXCHANGING):
            return False
        return self._grouping.closing.goes_on(self.view, roster, now)

    def _conclude_outside_views(self, now: float) -> None:
        """A keeper concludes again whenever the last of those that took no seat has gone."""
        if not (grouping := self._grouping):
            return
        is_due = False
        if grouping.is_aside and not self.view and self.phase is Phase.GATHERING:
            if is_due := grouping.may_leave(is_serving=self._pulling.is_serving, now=now):
                self._life.fire(Trigger.MAY_GO)
                self._timeout.cancel()
        elif self._settings.keeps and self.phase is Phase.CONCLUDED:
            is_due = grouping.see_off_guests()
            if is_due and self.view and grouping.is_seated_keeper:
                self.view.commit(aloud=True)  # That is how observers learn of it.
        if is_due:
            self._outbox.add(Concluded.outside_views(self.me.id))

    # The roster changes

    def _on_change(self, now: float) -> None:
        self._life.fire(Trigger.ROSTER_CHANGED)
        self._first_plan.note_pulling(self._roster.pulling, self.view)
        self._liveness.moved(now, gathering=not self.view)

    def _review_roster(self, now: float) -> None:
        life = self._life
        if self.view and self._starter.was_false_start(self.view.seating, is_agreed=life.is_agreed):
            life.fire(Trigger.FALSE_START)
            self.view = None
        if review := self._starter.review(now, self.view.seating if self.view else None):
            life.fire(review.finding)
        if not life.is_outdated:
            self._salvage_until = math.inf
        elif self.folder and not self.folder.is_leaving:  # The new view needs all that we hold.
            if until := self._salvage(self.folder, now):
                self._starter.review_again(until)  # The end of a job does that sooner.
                return
            self._announcer.update(self.folder.hello(), now)
        if self._grouping and self._grouping.has_no_seat:
            return
        if review and review.next_view and self._is_announced_in(review.next_view):
            self._start_view(review.next_view, now)

    def _salvage(self, folder: Folder, now: float) -> float | None:
        """Decode what an ending view has brought. Return until when that may hold up the next."""
        if not (exchange := self.view and self.view.exchange):
            return None
        until = self._salvage_until = min(self._salvage_until, now + self._liveness.retry)
        return until if now < until and folder.salvage(exchange, self._seeds) else None

    def _start_view(self, seating: Seating, now: float) -> None:
        self._life.fire(Trigger.VIEW_STARTS)
        self.view = View(seating, seating.seats[self.me], self._outbox, self.folder)
        if self.folder:
            self.folder.check_again()
        self._steps_seen, self._salvage_until = 0, math.inf
        self._announcer.remember(self.view.statement)
        self._liveness.moved(now)
        self._roster.note_own_view(seating)
        for seat, message in self._roster.take_early_in(seating):
            self.view.receive(seat, message, now)

    # The view goes on

    def _advance_view(self, now: float) -> None:
        life = self._life
        if not (view := self.view) or not life.negotiates:
            return
        try:
            while trigger := view.negotiate(life.phase):
                life.fire(trigger)
        except PeerError as error:
            life.fire(Trigger.WRONG_MOVE)
            if (culprit := view.seating.addresses[error.seat]) == self.me:
                raise SwarmError(f"this agent made a wrong move: {error}") from error
            self._membership.reject(culprit, "wrong-move", str(error), now)
            return
        if self._grouping:
            self._grouping.follow(view, is_agreed=life.is_agreed, now=now)
        if exchange := self._running_exchange:
            exchange.advance(now)
        self._note_movement(view, now)
        if not life.is_agreed:
            return
        has_direct_data = bool(self.counters.pieces_pulled or self.counters.pieces_served)
        self._first_plan.on_agreed(view, has_direct_data=has_direct_data)
        if self.folder and view.exchange:
            # Pieces that turned out spoiled can be had again, but only in a new view.
            is_finished = self._is_announced_in(view.seating) and self.folder.is_finished
            pause = _HEARTBEAT * self._liveness.retry
            view.exchange.report(now, pause, folder_is_finished=is_finished)
            if self._must_stay(self.folder, now):
                return
        is_kept = self._grouping and self._grouping.is_kept  # The keeper may not commit for long.
        is_patient = self._liveness.fruitless_probes < _PROBES_FOR_COMMIT and not is_kept
        self._try_to_conclude(view, linger=is_patient and life.is_current)
        if life.phase is Phase.CONCLUDED and self._settings.stay:
            self._timeout.cancel()

    def _must_stay(self, folder: Folder, now: float) -> bool:
        """Whether somebody may still need our data, or bring what we lack."""
        is_changing = self._life.is_outdated or now >= self._starter.review_at
        may_gain = not folder.is_complete and self._membership.awaits_a_return(now)
        assert self._grouping
        is_needed = self._grouping.is_needed(self.view)
        return bool(
            is_needed or is_changing or may_gain or self._pieces_awaited or folder.is_leaving
        )

    def _try_to_conclude(self, view: View, *, linger: bool) -> None:
        if self._life.phase is Phase.EXCHANGING and view.try_to_commit(linger=linger):
            self._life.fire(Trigger.ALL_FINISHED)
            self._first_plan.on_concluded()

    def _note_movement(self, view: View, now: float) -> None:
        if view.steps_taken > self._steps_seen:
            self._steps_seen = view.steps_taken
            self._liveness.moved(now)
            self._timeout.restart_if_record("steps", view.steps_taken, now)
        if view.exchange and view.exchange.has_moved():
            self._liveness.moved(now)
            self._timeout.restart(now)

    def _advance_folder(self, folder: Folder, now: float) -> None:
        folder.serve_manifest()
        if folder.is_fetching and self._life.is_online:
            roster = self._roster
            keepers = roster.seated_keepers if roster.is_crowd else []
            holders, has_forms = (
                roster.manifest_holders(),
                partial(roster.has_feature, MANIFEST_DIFF),
            )
            folder.fetch_manifest(holders, has_forms, now, self._liveness.retry, keepers)
        folder.start_next_job(self._running_exchange, self._seeds, self._pulling.next_task)

    # Nothing moves

    def _give_up(self, now: float) -> None:
        """That others never get ready, or never get as far, is no failure of ours."""
        folder = self.folder
        if self.view and folder and not self._life.is_outdated:
            self._try_to_conclude(self.view, linger=False)
        elif folder and folder.is_finished and folder.is_complete and self.counters.pieces_received:
            self._leave_view(now)
            self._life.fire(Trigger.MAY_GO)
            self._outbox.add(Concluded.outside_views(self.me.id))
        if self._life.phase is not Phase.CONCLUDED:
            cause = self._stalls.waiting_for(self.view, self._pieces_awaited).text
            raise SwarmError(f"gave up after {self._settings.timeout:g} s of {cause}")
        self._timeout.cancel()

    # Where things stand

    @property
    def _is_pulling(self) -> bool:
        return bool(self.folder and self.folder.is_pulling)

    @property
    def _running_exchange(self) -> Exchange | None:
        return self.view.exchange if self.view and self._life.moves_data else None

    @property
    def _seeds(self) -> Sequence[int]:
        return self.view.negotiator.seeds if self.view else ()

    @property
    def _pieces_awaited(self) -> int:
        """How many a patient agent lacks when the view has given all that it can."""
        ledger = self.folder and self.folder.ledger
        if not (self._settings.patient and ledger and self._has_finished(self.me)):
            return 0
        if self._grouping and self._grouping.changes.are_known:
            return 0
        return (ledger.layout.pieces & ledger.wanted).bit_count()

    def _has_finished(self, address: Address) -> bool:
        seat = self.view.seating.seats.get(address) if self.view else None
        if not self.view or seat is None or self.phase is Phase.ABANDONED:
            return False
        return self.phase is Phase.CONCLUDED or self.view.has_finished(seat)

    def _is_at_work(self) -> bool:
        return bool(self.view) and not self._has_finished(self.me)

    def _is_announced_in(self, seating: Seating) -> bool:
        """Whether the view knows what this agent has announced last."""
        return seating.members[self.me].stance == self._announcer.hello.stance
