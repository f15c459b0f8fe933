"""Following a swarm from outside. It is driven like a `Session`, and never publishes."""

import math
from collections.abc import Iterable

from mergecast.protocol.errors import MessageError, PeerError, SwarmError
from mergecast.protocol.interface.actions import Action, Concluded, Failed, Subscribe
from mergecast.protocol.interface.events import Joined, Left, Notice, Pulled, Whole
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.limits import MAX_FEW
from mergecast.protocol.membership.roster import Peer, Roster
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import (
    Bye,
    Commit,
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
from mergecast.protocol.names import seat_order
from mergecast.protocol.observing.chronicle import Chronicle
from mergecast.protocol.observing.cohorts import Cohort
from mergecast.protocol.observing.repairs import RepairView
from mergecast.protocol.observing.standings import Standings
from mergecast.protocol.observing.story import Stage, Story
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.session.following import PlanView
from mergecast.protocol.wording import counted

_NOBODY = Address("", "")
_STORY_PAUSE, _SPEED_PAUSE = 0.2, 1.0


class Observer:
    will_topic = inbox = None
    is_demanding = True
    misses_frames = False
    news_pause = datagram_pause = 0.0

    def __init__(
        self, swarm: str, key: bytes | None, give_up_at: float = math.inf, *, encrypt: bool = False
    ) -> None:
        self._give_up_at = give_up_at
        self.story = Story()
        """All that was seen up to the last `advance`. In a crowd, it may be a moment older."""
        self._told_at, self._tell_at, self._told_stage = -math.inf, math.inf, Stage.GATHERING
        self._topics = Topics(swarm)
        self.subscriptions = [self._topics.all_agents]
        protection = protection_for(swarm, _NOBODY, key, encrypt=encrypt)
        self._seal = protection.seal
        self._outbox = Outbox(self._topics, _NOBODY, protection)
        self.counters = self._outbox.counters
        self._swarm = swarm
        self._roster, self._chronicle = Roster(None), Chronicle()
        self._view: PlanView | RepairView | None = None
        self._candidate: Seating | None = None
        """The view that the roster would make, until that changes."""
        self._cohort = Cohort()
        self._hears_reports = self._is_committed = self._has_conclusion = False
        self._actions: list[Action] = []

    @property
    def deadline(self) -> float:
        return min(self._give_up_at, self._tell_at)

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
        self._follow()
        self._chronicle.census.on_outage()
        self._roster.forget_announcements()
        self._cohort.on_outage()
        self._candidate = None

    def leave(self) -> list[Action]:
        return []

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        self._chronicle.now = now
        try:
            sender, is_report = self._topics.sender(topic), self._topics.is_report(topic)
            if is_report and (retained or not payload):
                raise MessageError("malformed", "a report is never retained or withdrawn")
            if not payload:
                self._on_withdrawal(sender)
                return
            message = codec.decode(self._seal.open(topic, payload))
            peer = self._roster.admit(sender, message, retained, now, is_report=is_report)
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
        self._tell(now)
        if now >= self._give_up_at:
            self._actions.append(Failed(SwarmError("the swarm did not conclude in time")))
        actions, self._actions = self._actions, []
        return actions

    def _tell(self, now: float) -> None:
        """A story takes as long as the room is large, so in a crowd not every message gets one."""
        view = self._view
        stage = view.stage if view else Stage.GATHERING
        seen = max(self._roster.headcount, len(self._chronicle.census))
        is_large = max(seen, len(view.seating) if view else 0) > MAX_FEW
        self._tell_at = self._told_at + _STORY_PAUSE
        if (
            is_large
            and now < self._tell_at
            and stage is self._told_stage
            and not self._has_conclusion
        ):
            return
        self._told_at, self._told_stage = now, stage
        self._has_conclusion = False
        self._update_round()
        self.story = self._chronicle.story(self.announcements, has_concluded=self._cohort.is_over)
        is_moving = any(each.rate for each in self.story.copies)  # A stall brings no message.
        self._tell_at = now + _SPEED_PAUSE if is_moving else math.inf

    def _on_message(self, peer: Peer, message: Message, size: int, now: float) -> None:
        if seated := self._seat_of(peer.address):
            standings, seat = seated
            standings.heard(seat)
            if isinstance(message, Probe):
                standings.on_probe(message)
            elif isinstance(message, Hello):
                if message.role.exits > standings.member(seat).hello.role.exits:
                    self._drop(standings, [seat])
                standings.on_hello(seat, message)
        match message:
            case Hello():
                self._on_hello(peer, message)
            case Reject():
                self._remark(f"{peer.address.id} rejects {message.id}: {message.detail}")
            case Probe() | Fetch() | Bye():
                pass
            case _:
                self._on_view_message(peer, message, size, now)

    def _on_hello(self, peer: Peer, hello: Hello) -> None:
        roster, before, manifest = self._roster, peer.hello, self._roster.manifest
        roster.follow(hello.manifest)
        if roster.manifest != manifest:
            self._chronicle.census.clear()
        has_changed = roster.announce(peer, hello)
        if hello.manifest and not roster.is_foreign(peer):
            self._chronicle.census.on_hello(peer.address, hello, self._chronicle.now)
        self._tell_of(peer, hello, before)
        if has_changed:
            self._candidate = None
        if has_changed and not roster.is_foreign(peer):
            self._on_stance(peer.address, hello, before)
        if roster.is_crowd and not self._hears_reports:
            self._hears_reports = True
            self._outbox.add(Subscribe(self._topics.all_reports))

    def _on_stance(self, address: Address, hello: Hello, before: Hello | None) -> None:
        role, keepers = hello.role, self._roster.keepers
        is_kept = len(keepers) > (address in keepers)
        self._cohort.on_stance(address, hello, is_new=not before, is_kept=is_kept)
        if role.aside and not (before and before.role.aside):
            self._outbox.add(Whole(address.id))

    def _tell_of(self, peer: Peer, hello: Hello, before: Hello | None) -> None:
        roster = self._roster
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
        elif hello.role.awaits:
            members = counted(hello.role.awaits, "member")
            self._remark(f"{peer.address.id} holds the start until there are {members}")
        else:
            self._outbox.add(Notice(f"{peer.address.id} is {hello.stage}"))

    def _on_withdrawal(self, address: Address) -> None:
        self._follow()
        if not (peer := self._roster.peers.get(address)):
            return
        is_aside = bool(peer.hello and peer.hello.role.aside)
        if self._roster.remove(peer):
            self._see_off(address, "left", is_aside=is_aside)

    def _on_wrong_move(self, error: PeerError) -> None:
        """The members will drop its maker, so do the same to see their next view."""
        assert self._view
        address = self._view.seating.addresses[error.seat]
        if culprit := self._roster.peers.get(address):
            self._roster.remove(culprit, for_good=True)
        self._see_off(address, f"is rejected: {error}")

    def _see_off(self, address: Address, reason: str, *, is_aside: bool = False) -> None:
        self._candidate = None
        is_visitor = self._chronicle.census.on_departure(address)
        seated = self._seat_of(address)
        if not (is_aside or is_visitor or (seated and seated[0].member(seated[1]).is_whole)):
            self._outbox.add(Left(address.id, reason))
        if seated:
            standings, seat = seated
            standings.on_departure(seat, reason)
            if standings.seating.has_keeper and standings.member(seat).has_finished:
                self._cohort.finish([address])
        self._cohort.forget(address)

    def _on_view_message(self, peer: Peer, message: ViewMessage, size: int, now: float) -> None:
        if isinstance(message, Commit) and peer.address in self._roster.keepers:
            self._cohort.on_keepers_commit()
        elif isinstance(message, Progress):
            self._chronicle.census.on_progress(peer.address, message, now)
        if not (self._view and self._view.seating.digest == message.view):
            if self._candidate is None:
                self._candidate = Seating(self._roster.members())
            seating = self._candidate
            if not seating or seating.digest != message.view:
                self._roster.hold_early(peer, message, size)
                return
            self._start_view(seating, now)
        if seated := self._seat_of(peer.address):
            self._pass_on(seated[1], message, now)

    def _start_view(self, seating: Seating, now: float) -> None:
        self._follow()
        self._update_round()
        self._is_committed = False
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
        standings = self._chronicle.standings
        assert standings
        if isinstance(message, Progress):
            standings.on_progress(seat, message)
            self._drop(standings, message.dropped or ())

    def _drop(self, standings: Standings, seats: Iterable[int]) -> None:
        for member in standings.drop(seats):
            if not member.departure:
                self._remark(f"the broadcast goes on without {member.id}")

    def _remark(self, text: str) -> None:
        self._drain()  # The log keeps the order of events.
        self._outbox.add(Notice(text))
        self._chronicle.write(text)

    def _seat_of(self, address: Address) -> tuple[Standings, int] | None:
        standings = self._chronicle.standings
        seat = standings.seating.seats.get(address) if standings else None
        return (standings, seat) if standings and seat is not None else None

    def _follow(self) -> None:
        if view := self._view:
            view.advance()
        if isinstance(view, RepairView) and view.stage is Stage.FINISHED and not self._is_committed:
            self._is_committed = True
            self._on_commit(view.seating)
        if self._cohort.is_due:
            keepers = (address.id for address in self._roster.keepers)
            self._conclude({*self._cohort.end(), *keepers})
        self._drain()

    def _on_commit(self, seating: Seating) -> None:
        """Beside a keeper, others may still be at work outside the view."""
        standings = self._chronicle.standings
        assert standings
        standings.finish()
        finished = [a for a, seat in seating.seats.items() if standings.member(seat).has_finished]
        self._cohort.finish(finished)
        if not seating.has_keeper:
            self._conclude({*self._cohort.end(), *(address.id for address in finished)})

    def _conclude(self, ids: set[str]) -> None:
        seating = self._view.seating if self._view else Seating(self._roster.members())
        members = Instance(tuple(sorted(ids, key=seat_order)), (0,) * len(ids))
        self._outbox.add(Concluded(seating.digest, members, ()))

    def _drain(self) -> None:
        for action in self._outbox.drain():
            self._has_conclusion |= isinstance(action, Concluded)
            self._chronicle.note(action)
            self._actions.append(action)

    def _update_round(self) -> None:
        if view := self._view:
            self._chronicle.update_round(view.stage, view.turn, view.minimum, view.plans)
