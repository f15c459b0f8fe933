"""One attempt by one set of members: negotiate, accept, commit."""

from collections.abc import Iterator, Mapping, Sequence

from mergecast.protocol.errors import PeerError, SwarmError
from mergecast.protocol.limits import MAX_MESSAGE_BYTES
from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Accept, Commit, Hello, Move, Moves, ViewMessage
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.partition import Partition
from mergecast.protocol.planning.verifier import certified_bound, shortfall
from mergecast.protocol.session.actions import Concluded, Outbox
from mergecast.protocol.session.events import Agreed, Merged, ViewStarted
from mergecast.protocol.session.negotiation import Allowance, Negotiation, weight
from mergecast.protocol.session.roster import Roster


class Statement:
    """All that this agent has said in a view, kept so that it can say it again."""

    def __init__(self, view: str) -> None:
        self._view = view
        self.moves: list[Move] = []
        self.latest: dict[str, ViewMessage] = {}

    def __iter__(self) -> Iterator[ViewMessage]:
        yield from self.batches(self.moves)
        yield from self.latest.values()

    def batches(self, moves: Sequence[Move]) -> Iterator[Moves]:
        start, load = 0, 0
        for position, move in enumerate(moves):
            load += weight(move)
            if load > MAX_MESSAGE_BYTES // 2 or position == len(moves) - 1:
                yield Moves(view=self._view, moves=tuple(moves[start : position + 1]))
                start, load = position + 1, 0


class View:
    """This agent's part in a view. One that is not among the members only follows along."""

    def __init__(self, members: Mapping[Address, Hello], me: Address, outbox: Outbox) -> None:
        self.members = members
        self.digest = digests.view(members)
        self.addresses = tuple(members)
        self.ids = tuple(address.id for address in members)
        self.seats = {address: seat for seat, address in enumerate(members)}
        self.statement = Statement(self.digest)
        self.steps_taken = 0
        """Rises with each new move, acceptance and so on. While it stands still, so does all."""
        self.agreed = False
        self.concluded = False
        self.abandoned = False
        """A member made a wrong move, so the view can get no further."""
        self._seat = self.seats.get(me)
        self._outbox = outbox
        has_sets = tuple(hello.bitmap for hello in members.values())
        self._instance = Instance(self.ids, has_sets)
        allowance = Allowance(len(members))
        self._negotiations = [Negotiation(self.digest, 0, has_sets, self._seat, allowance)]
        self._unfinished = set(range(len(self._negotiations)))
        self._stirred = set(self._unfinished)
        self._plan: str | None = None
        self._accepts: dict[int, Accept] = {}
        self._commits: set[str] = set()
        outbox.add(ViewStarted(self.digest, self.ids))

    @property
    def awaited(self) -> list[Address]:
        """The members from whom this agent needs to hear next."""
        if self._unfinished:
            seats = {s for number in self._unfinished for s in self._negotiations[number].awaited}
        else:
            seats = set(range(len(self.ids))) - self._accepts.keys()
            seats = seats or {self._negotiations[0].delegates[0]}
        return [self.addresses[seat] for seat in sorted(seats - {self._seat})]

    def has_finished(self, address: Address) -> bool:
        """Whether the view can conclude without another word from this member."""
        return self.concluded or (self.seats[address] in self._accepts and not self.abandoned)

    def catch_up(self, roster: Roster) -> None:
        """Take in what the members said before this agent got here."""
        for address, seat in self.seats.items():
            for message in roster.take_early(roster.peers[address]):
                if message.view == self.digest:
                    self.receive(seat, message)

    def receive(self, seat: int, message: ViewMessage) -> None:
        if isinstance(message, Moves):
            for move in message.moves:
                number = move.generation
                if number in self._unfinished and self._negotiations[number].receive(seat, move):
                    self._stirred.add(number)
                    self.steps_taken += 1
        elif isinstance(message, Accept):
            if seat not in self._accepts:
                self._accepts[seat] = message
                self.steps_taken += 1
        elif len(self._commits) < len(self.ids):
            self._commits.add(message.plan)

    def advance(self, *, linger: bool) -> None:
        """Do all that is due. Raises `PeerError` at a member's wrong move.

        With `linger`, wait for the commit, in case its sender needs an acceptance repeated.
        """
        if self._stirred:
            self._negotiate()
        if self._unfinished or self.concluded:
            return
        if not self._plan:
            self._accept()
        if self._plan in self._commits or (
            self._all_accept() and (self._is_committer or not linger)
        ):
            self._conclude()

    @property
    def _is_committer(self) -> bool:
        return self._seat == self._negotiations[0].delegates[0]

    def _negotiate(self) -> None:
        said: list[Move] = []
        try:
            while self._stirred:
                number = self._stirred.pop()
                negotiation = self._negotiations[number]
                known = negotiation.step
                try:
                    negotiation.advance()
                finally:
                    said += negotiation.take_own_moves()
                for step in negotiation.partition.steps[known:]:
                    self._outbox.add(Merged(number, len(self._negotiations), step, self.ids))
                if negotiation.partition.is_whole:
                    self._unfinished.discard(number)
        finally:  # peers need our moves to reach a wrong one and see it for themselves
            self.statement.moves += said
            for batch in self.statement.batches(said):
                self._outbox.send(batch)

    def _accept(self) -> None:
        self._plan = digests.plan(self.digest, (each.history for each in self._negotiations))
        if self._seat is not None:
            for negotiation in self._negotiations:
                _check_for_myself(negotiation.partition, self._seat)
            self._accepts[self._seat] = accept = Accept(view=self.digest, plan=self._plan)
            self._state(accept)

    def _all_accept(self) -> bool:
        if len(self._accepts) < len(self.ids):
            return False
        for seat, accept in sorted(self._accepts.items()):
            if accept.plan != self._plan:
                raise PeerError(seat, "it accepted a plan that was not negotiated")
        return True

    def _conclude(self) -> None:
        assert self._plan
        self.agreed = self.concluded = True
        commit = self.statement.latest["commit"] = Commit(view=self.digest, plan=self._plan)
        # One commit covers an acceptance that somebody missed; one from everybody would cost K.
        if self._is_committer and len(self.ids) > 1:
            self._outbox.send(commit)
        plans = tuple(each.partition.plan(self.ids) for each in self._negotiations)
        self._outbox.add(Agreed(self.digest, sum(plan.sum_rate for plan in plans)))
        self._outbox.add(Concluded(self.digest, self._instance, plans))

    def _state(self, message: ViewMessage) -> None:
        self.statement.latest[message.type] = message
        self._outbox.send(message)


def _check_for_myself(partition: Partition, seat: int) -> None:
    """An independent look at the result, in case the merge code itself is wrong everywhere."""
    if certified_bound(partition.has_sets, partition.certificate) != sum(partition.rates):
        raise SwarmError("refusing the negotiated plan: its certificate does not prove it minimal")
    if shortfall(partition.has_sets, partition.rates, seat):
        raise SwarmError("refusing the negotiated plan: this agent could not decode with it")
