"""From the first offer to a plan that every member accepts, over all generations of a view."""

from collections.abc import Iterator

from mergecast.protocol.coding.generations import Code
from mergecast.protocol.errors import PeerError, SwarmError
from mergecast.protocol.interface.events import Merged
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.limits import MAX_GENERATIONS
from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Accept, Move
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.negotiation.merging import EarlyMoveBudget, IterativeMerging
from mergecast.protocol.planning.partition import Partition
from mergecast.protocol.planning.plan import Plan
from mergecast.protocol.planning.verifier import certified_bound, shortfall
from mergecast.protocol.schemes.scheme import Scheme

_GENERATIONS_AT_ONCE = 64  # Then the agent gets to answer probes.


class Negotiator:
    """Agrees on the plan and, for data, on a seed for each generation.

    A member only raises a seed, to the first that suits it and that nobody has passed. So all end
    at the first that suits everybody.

    Only the seating's speakers take part, and the merges know them by their position among those.
    Any other member follows along, and is served by the plan as its speaker is.
    """

    def __init__(
        self,
        statement: Statement,
        outbox: Outbox,
        seating: Seating,
        seat: int | None,
        scheme: Scheme,
    ) -> None:
        self._speakers, self._positions = seating.speakers, seating.positions
        self._position = None if seat is None else self._positions.get(seat)
        self._members = len(seating)
        self.ids, preferences = seating.of_speakers(seating.ids), seating.speakers_preferences
        self.plan: str | None = None
        """The plan's digest, once this agent has accepted it."""
        self.codes: list[Code] = []
        self.seeds: list[int] = []
        self._statement, self._outbox, self._seat = statement, outbox, seat
        self._scheme = scheme
        self._coding: Iterator[Code | None] | None = None
        budget = EarlyMoveBudget(len(self.ids))
        self.problems = problems = [seating.of_speakers(each) for each in scheme.problems]
        self._mergings = [
            IterativeMerging(statement.view, number, problem, self._position, budget, preferences)
            for number, problem in enumerate(problems)
        ]
        self._unfinished = set(range(len(problems)))
        self._with_new_moves = dict.fromkeys(range(len(problems)))
        self._accepts: dict[int, Accept] = {}
        self._unchecked: set[int] = set()
        self._with_our_seeds: set[int] = set()

    @property
    def all_accept(self) -> bool:
        return len(self._with_our_seeds) == len(self._speakers)

    @property
    def has_work(self) -> bool:
        return bool(self._with_new_moves) or not (self._unfinished or self.plan)

    @property
    def committer(self) -> int:
        return self._speakers[self._mergings[0].delegates[0] if self._mergings else 0]

    @property
    def sum_rate(self) -> int:
        """The rows to be sent, which with data can be a few more than were negotiated."""
        return sum(sum(code.rates) for code in self.codes) or sum(
            merging.partition.alpha for merging in self._mergings
        )

    def plans(self) -> tuple[Plan, ...]:
        return tuple(merging.partition.plan(self.ids) for merging in self._mergings)

    def awaited(self) -> set[int]:
        if self._unfinished:
            turns = (self._mergings[number].awaited for number in self._unfinished)
            return {self._speakers[position] for turn in turns for position in turn}
        return set(self._speakers) - self._with_our_seeds

    def has_accepted(self, seat: int) -> bool:
        return seat in self._accepts

    def on_move(self, seat: int, move: Move) -> bool:
        """Return whether it was new."""
        number, position = move.generation, self._positions.get(seat)
        if position is None or number not in self._unfinished:
            return False
        if is_new := self._mergings[number].receive(position, move):
            self._with_new_moves[number] = None
        return is_new

    def on_accept(self, seat: int, accept: Accept) -> bool:
        """Return whether it was new. A member that enters a view again starts from lower seeds."""
        known = self._accepts.get(seat)
        is_higher = known is None or sum(accept.seeds) > sum(known.seeds)
        if is_new := is_higher and seat in self._positions:
            self._accepts[seat] = accept
            self._unchecked.add(seat)
        return is_new

    def advance(self) -> None:
        """Raises `PeerError` at a member's wrong move."""
        if self._with_new_moves:
            self._negotiate()
        if self._unfinished:
            return
        if not self.plan:
            if not self._work_out_codes():
                return
            histories = (merging.history for merging in self._mergings)
            self.plan = digests.plan(self._statement.view, histories)
            self._accept()
        while self._unchecked:
            self._compare(self._unchecked.pop())

    def _negotiate(self) -> None:
        said: list[Move] = []
        try:
            for number in list(self._with_new_moves)[:_GENERATIONS_AT_ONCE]:
                del self._with_new_moves[number]
                merging = self._mergings[number]
                known = merging.step
                try:
                    merging.advance()
                except PeerError as error:
                    raise PeerError(self._speakers[error.seat], str(error)) from None
                finally:
                    said += merging.take_own_moves()
                for step in merging.partition.steps[known:]:
                    self._outbox.add(Merged(number, len(self._mergings), step, self.ids))
                if merging.partition.is_whole:
                    self._close(number, merging.partition)
        finally:  # peers need our moves to reach a wrong one and see it for themselves
            self._statement.make_moves(said)

    def _close(self, number: int, partition: Partition) -> None:
        self._unfinished.discard(number)
        if self._position is not None:
            _check_for_myself(partition, self._position)

    def _work_out_codes(self) -> bool:
        """Go a little further, and return whether that was all."""
        if self._coding is None:
            rates = [self._by_seat(merging.partition.rates) for merging in self._mergings]
            self._coding = self._scheme.codes(self._statement.view, rates)
        known = len(self.codes)
        for code in self._coding:
            if code and self._seat is not None:
                self.codes.append(code)
                self.seeds.append(code.first_good_seed(self._seat, 0))
            if len(self.codes) > MAX_GENERATIONS:
                raise SwarmError(
                    f"what is missing makes over {MAX_GENERATIONS:,} generations; "
                    "repair the folder in parts"
                )
            if not code or len(self.codes) == known + _GENERATIONS_AT_ONCE:
                return False
        return True

    def _by_seat(self, rates: tuple[int, ...]) -> tuple[int, ...]:
        known = dict(zip(self._speakers, rates, strict=True))
        return tuple(known.get(seat, 0) for seat in range(self._members))

    def _accept(self) -> None:
        assert self.plan
        if self._seat is not None and self._position is not None:
            accept = Accept(view=self._statement.view, plan=self.plan, seeds=tuple(self.seeds))
            self._accepts[self._seat] = accept
            self._statement.say(accept)
        self._with_our_seeds.clear()
        self._unchecked.update(self._accepts)

    def _compare(self, seat: int) -> None:
        accept = self._accepts[seat]
        if accept.plan != self.plan or len(accept.seeds) != len(self.seeds):
            raise PeerError(seat, "it accepted a plan that was not negotiated")
        if passed := [n for n, seed in enumerate(accept.seeds) if seed > self.seeds[n]]:
            assert self._seat is not None
            for number in passed:
                code = self.codes[number]
                self.seeds[number] = code.first_good_seed(self._seat, accept.seeds[number])
            self._accept()
        elif list(accept.seeds) == self.seeds:
            self._with_our_seeds.add(seat)


def _check_for_myself(partition: Partition, seat: int) -> None:
    """An independent look at the result, in case the merge code itself is wrong everywhere."""
    if certified_bound(partition.has_sets, partition.certificate) != sum(partition.rates):
        raise SwarmError("refusing the negotiated plan: its certificate does not prove it minimal")
    if shortfall(partition.has_sets, partition.rates, seat):
        raise SwarmError("refusing the negotiated plan: this agent could not decode with it")
