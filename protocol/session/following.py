"""Following a swarm that only plans, by checking each move as a member does."""

from collections.abc import Callable

from mergecast.protocol.errors import PeerError
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages.models import Commit, ViewMessage
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.observing.story import Stage
from mergecast.protocol.session.lifecycle import Lifecycle, Phase, Trigger
from mergecast.protocol.session.view import View


class PlanView:
    plans = 1

    def __init__(
        self, seating: Seating, outbox: Outbox, on_wrong_move: Callable[[PeerError], None]
    ) -> None:
        self.seating, self._outbox, self._on_wrong_move = seating, outbox, on_wrong_move
        self._view, self._life = View(seating, None, outbox), Lifecycle()
        self._life.fire(Trigger.VIEW_STARTS)
        self.instance = self._view.instance
        self._is_committed = self._has_new_commit = False

    @property
    def stage(self) -> Stage:
        if self._life.is_agreed or self._is_committed:
            return Stage.FINISHED
        return Stage.ACCEPTING if self._life.phase is Phase.ACCEPTING else Stage.MERGING

    @property
    def minimum(self) -> int | None:
        return self._view.negotiator.sum_rate if self._life.is_agreed else None

    @property
    def turn(self) -> set[int]:
        is_going_on = self._life.negotiates and self.stage is not Stage.FINISHED
        return self._view.negotiator.awaited() if is_going_on else set()

    def receive(self, seat: int, message: ViewMessage, now: float) -> None:
        self._view.receive(seat, message, now)
        if isinstance(message, Commit):
            self._is_committed = self._has_new_commit = True

    def advance(self) -> None:
        life, view = self._life, self._view
        try:
            while life.negotiates and (trigger := view.negotiate(life.phase)):
                life.fire(trigger)
        except PeerError as error:
            life.fire(Trigger.WRONG_MOVE)
            self._on_wrong_move(error)
        if life.phase is Phase.EXCHANGING and view.try_to_commit(linger=False):
            life.fire(Trigger.ALL_FINISHED)
        if self._has_new_commit and life.phase is not Phase.CONCLUDED:
            self._outbox.add(Notice("the swarm has finished; its start was not seen"))
        self._has_new_commit = False
