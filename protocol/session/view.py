"""One attempt by one set of members: agree on a plan, exchange the data if any, and commit."""

from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.interface.events import Agreed, ViewStarted
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.messages.models import SPARSE, Accept, Commit, Moves, ViewMessage
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.negotiation.negotiator import Negotiator
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.schemes.dense import Dense
from mergecast.protocol.schemes.scheme import PlanOnly, Scheme
from mergecast.protocol.schemes.sparse import Sparse
from mergecast.protocol.session.lifecycle import Phase, Trigger
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder


class View:
    """This agent's part in a view. With `seat` None, it only follows along."""

    def __init__(
        self, seating: Seating, seat: int | None, outbox: Outbox, folder: Folder | None = None
    ) -> None:
        self.seating = seating
        self.statement = Statement(seating.digest, outbox)
        self.exchange: Exchange | None = None
        self.steps_taken = 0
        """Rises with each new move and acceptance."""
        self._seat, self._outbox, self._folder = seat, outbox, folder
        self._commits: set[str] = set()

        has_sets, travelling = seating.has_sets, -1
        if folder:
            has_sets = folder.layout.as_asked(has_sets, seating.skip_sets)
            travelling = folder.layout.travelling(has_sets)
        self.instance = Instance(seating.ids, tuple(has & travelling for has in has_sets))
        scheme = _scheme_for(seating, has_sets, folder)
        self.negotiator = Negotiator(self.statement, outbox, seating, seat, scheme)
        outbox.add(ViewStarted(seating.digest, seating.ids))

    @property
    def awaited(self) -> list[Address]:
        """The members from whom this agent needs to hear next."""
        seats = self.negotiator.awaited()
        if not seats and self.exchange:
            seats = set(self.exchange.awaited())
        seats = (seats or {self.negotiator.committer}) - {self._seat}
        return [self.seating.addresses[seat] for seat in sorted(seats)]

    @property
    def sends(self) -> bool:
        return bool(self.exchange and self._seat in self.exchange.senders)

    def has_finished(self, seat: int) -> bool:
        """Whether the view can conclude without another word from this member."""
        if not self._folder:
            return self.negotiator.has_accepted(seat)
        return bool(self.exchange and self.exchange.has_finished(seat))

    def receive(self, seat: int, message: ViewMessage, now: float) -> None:
        if isinstance(message, Moves):
            self.steps_taken += sum(self.negotiator.on_move(seat, move) for move in message.moves)
        elif isinstance(message, Accept):
            self.steps_taken += self.negotiator.on_accept(seat, message)
        elif isinstance(message, Commit):
            if len(self._commits) < len(self.seating):
                self._commits.add(message.plan)
        elif self.exchange:  # Nobody can be exchanging before we have accepted.
            self.exchange.receive(seat, message, now)

    def negotiate(self, phase: Phase) -> Trigger | None:
        """Go on with the moves, and say what that has brought about in this `phase`.

        Raises `PeerError` at a member's wrong move.
        """
        negotiator = self.negotiator
        negotiator.advance()
        if phase is Phase.NEGOTIATING and negotiator.plan:
            if self._folder and self._seat is not None:
                self.exchange = self._folder.exchange(
                    self.statement, self.seating, self._seat, negotiator.codes
                )
            return Trigger.PLAN_ACCEPTED
        if phase is Phase.ACCEPTING and (negotiator.all_accept or negotiator.plan in self._commits):
            self._outbox.add(Agreed(self.seating.digest, negotiator.sum_rate))
            return Trigger.ALL_ACCEPTED
        return None

    def try_to_commit(self, *, linger: bool) -> bool:
        """Conclude if all have finished.

        With `linger`, wait for the committer's word, in case it needs something repeated.
        """
        negotiator, seating = self.negotiator, self.seating
        assert negotiator.plan
        if self.exchange and self._seat is not None and not self.has_finished(self._seat):
            return False
        is_committer = self._seat == negotiator.committer
        all_finished = not (self.exchange and self.exchange.unfinished)
        if negotiator.plan not in self._commits and not (
            all_finished and (is_committer or not linger)
        ):
            return False
        # One commit covers whatever somebody missed; one from everybody would cost K.
        self.commit(aloud=is_committer and len(seating) > 1)
        self._outbox.add(Concluded(seating.digest, self.instance, negotiator.plans()))
        return True

    def commit(self, *, aloud: bool) -> None:
        assert self.negotiator.plan
        self.statement.say(Commit(view=self.seating.digest, plan=self.negotiator.plan), aloud=aloud)


def _scheme_for(seating: Seating, has_sets: list[int], folder: Folder | None) -> Scheme:
    if not folder:
        return PlanOnly(has_sets)
    if seating.all_have(SPARSE):
        return Sparse(folder.layout, has_sets, seating.preferences)
    return Dense(folder.layout, has_sets)
