"""One attempt by one set of members: agree on a plan, exchange the data if any, and commit."""

import math
from collections.abc import Mapping

from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import (
    Accept,
    Commit,
    Hello,
    Moves,
    Progress,
    ViewMessage,
    Want,
)
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.session.actions import Concluded, Outbox
from mergecast.protocol.session.agreement import Agreement
from mergecast.protocol.session.events import Agreed, ViewStarted
from mergecast.protocol.session.negotiation import preferences_of
from mergecast.protocol.session.roster import Roster
from mergecast.protocol.session.statement import Statement
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.folder import Folder


class View:
    """This agent's part in a view. One that is not among the members only follows along."""

    def __init__(
        self,
        members: Mapping[Address, Hello],
        me: Address,
        outbox: Outbox,
        folder: Folder | None = None,
    ) -> None:
        self.members = members
        self.digest = digests.view(members)
        self.addresses = tuple(members)
        self.ids = tuple(address.id for address in members)
        self.seats = {address: seat for seat, address in enumerate(members)}
        self.statement = Statement(self.digest, outbox)
        self.exchange: Exchange | None = None
        self.steps_taken = 0
        """Rises with each new move and acceptance."""
        self.agreed = False
        self.concluded = False
        self.abandoned = False
        """A member made a wrong move, so the view can get no further."""
        self.report_at = math.inf
        self._seat = self.seats.get(me)
        self._outbox, self._folder = outbox, folder
        self._ledger = ledger = folder.ledger if folder else None
        self._commits: set[str] = set()
        self._reported: Progress | None = None
        self._reported_at = -math.inf
        self._receipted = self._reports = 0

        has_sets = [hello.bitmap for hello in members.values()]
        generations = None
        if ledger:
            generations = ledger.layout.generations(has_sets)
            travelling = ledger.layout.travelling(has_sets)
            has_sets = [has & travelling for has in has_sets]
        self.instance = Instance(self.ids, tuple(has_sets))
        self.agreement = Agreement(
            self.statement,
            outbox,
            self.ids,
            self._seat,
            has_sets,
            generations,
            preferences_of(members.values()),
        )
        outbox.add(ViewStarted(self.digest, self.ids))

    @property
    def awaited(self) -> list[Address]:
        """The members from whom this agent needs to hear next."""
        seats = self.agreement.awaited()
        if not seats and self.exchange:
            seats = set(self.exchange.awaited())
        seats = (seats or {self.agreement.committer}) - {self._seat}
        return [] if self.concluded else [self.addresses[seat] for seat in sorted(seats)]

    def has_finished(self, address: Address) -> bool:
        """Whether the view can conclude without another word from this member."""
        seat = self.seats[address]
        if self.concluded or self.abandoned:
            return self.concluded
        if not self._ledger:
            return self.agreement.has_accepted(seat)
        if seat == self._seat:
            return bool(self._reported and self._reported.finished)
        return bool(self.exchange and self.exchange.has_finished(seat))

    def catch_up(self, roster: Roster, now: float) -> None:
        """Take in what the members said before this agent got here."""
        for address, seat in self.seats.items():
            for message in roster.take_early(roster.peers[address]):
                if message.view == self.digest:
                    self.receive(seat, message, now)

    def receive(self, seat: int, message: ViewMessage, now: float) -> None:
        if isinstance(message, Moves):
            self.steps_taken += sum(self.agreement.on_move(seat, move) for move in message.moves)
        elif isinstance(message, Accept):
            self.steps_taken += self.agreement.on_accept(seat, message)
        elif isinstance(message, Commit):
            if len(self._commits) < len(self.ids):
                self._commits.add(message.plan)
        elif not self.exchange:
            pass  # nobody can be exchanging before we have accepted
        elif isinstance(message, Progress):
            self.exchange.on_progress(seat, message, now)
        elif isinstance(message, Want):
            self.exchange.on_want(seat, message)
        elif self.exchange.carrier:
            self.exchange.carrier.on_nack(seat, message)

    def negotiate(self) -> None:
        """Raises `PeerError` at a member's wrong move."""
        agreement = self.agreement
        agreement.advance()
        if agreement.plan and self._folder and self._ledger and not self.exchange:
            assert self._seat is not None
            codes = [code for _, code in sorted(agreement.codes.items())]
            self.exchange = Exchange(
                self._folder.settings,
                self._ledger,
                self._outbox,
                self.digest,
                codes,
                self.members,
                self._seat,
            )
        if not self.agreed and (agreement.is_reached or agreement.plan in self._commits):
            self.agreed = True
            self._outbox.add(Agreed(self.digest, agreement.sum_rate))

    def report(self, now: float, pause: float, *, folder_is_finished: bool) -> None:
        """Say at once what others wait for, and at most once per `pause` that we are alive."""
        if not (self.agreed and self.exchange):
            return
        progress = self.exchange.progress(finished=folder_is_finished and self.exchange.is_received)
        last, due_at = self._reported, self._reported_at + pause
        arrivals = self.exchange.arrivals
        if arrivals != self._receipted:
            due_at = self._reported_at + _receipt_pause(self._reports, len(self.ids))
        has_news = progress != last or arrivals != self._receipted
        urgent = not last or _awaited_part(progress) != _awaited_part(last)
        if urgent or (has_news and now >= due_at):
            receipts = self.exchange.receipts(now)
            self.statement.say(progress.model_copy(update={"receipts": receipts}))
            self._reported, self._reported_at, self._receipted = progress, now, arrivals
            self._reports += 1
            has_news = False
        self.report_at = due_at if has_news else math.inf

    def try_to_conclude(self, *, linger: bool) -> None:
        """With `linger`, wait for the commit, in case its sender needs something repeated."""
        if self.concluded or not self.agreed or not (plan := self.agreement.plan):
            return
        if self.exchange and not (self._reported and self._reported.finished):
            return
        is_committer = self._seat == self.agreement.committer
        all_finished = not (self.exchange and self.exchange.unfinished)
        if plan in self._commits or (all_finished and (is_committer or not linger)):
            self.concluded = True
            # One commit covers whatever somebody missed; one from everybody would cost K.
            aloud = is_committer and len(self.ids) > 1
            self.statement.say(Commit(view=self.digest, plan=plan), aloud=aloud)
            self._outbox.add(Concluded(self.digest, self.instance, self.agreement.plans()))


def _receipt_pause(reports: int, members: int) -> float:
    """Short while senders feel their way up. Everybody hears each, so it grows with the swarm."""
    return min(0.2, 0.01 * (1 + reports)) + members**2 / 5000


def _awaited_part(progress: Progress) -> tuple[object, ...]:
    return progress.done, progress.finished, progress.unheard
