"""Iterative merging between agents, for one generation of one view.

`_run` is the solver's loop with each computation replaced by a wait for the delegate whose turn
it is. It is a generator that pauses wherever a move is missing, so the order in which moves arrive
cannot matter.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

from mergecast.protocol.errors import PeerError
from mergecast.protocol.limits import MAX_BUFFERED_BYTES
from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Move, MoveKind, Proposal
from mergecast.protocol.planning.coalition import Coalition, xi
from mergecast.protocol.planning.pairs import Offer, StandingOffers, best_offer
from mergecast.protocol.planning.partition import Partition
from mergecast.protocol.planning.preferences import Preferences
from mergecast.protocol.planning.search import CandidateSearch, line_up, search_share

# A search costs a publish for each share, and saves one for each part past the second.
_MOST_SHARES = 8
_NARROWEST_SHARE = 6

_Result = TypeVar("_Result")
_Waiting: TypeAlias = Generator[None, None, _Result]


class _Bid(NamedTuple):
    proposer: int
    parts: list[Coalition]
    rates: tuple[int, ...]


class EarlyMoveBudget:
    """How much space each member's early moves may take, over all generations of a view."""

    def __init__(self, members: int) -> None:
        self._left = [MAX_BUFFERED_BYTES // members] * members

    def has_space(self, seat: int, move: Move) -> bool:
        return self._left[seat] >= move.size

    def take(self, seat: int, move: Move) -> None:
        self._left[seat] -= move.size

    def give_back(self, seat: int, move: Move) -> None:
        self._left[seat] += move.size


class IterativeMerging:
    """One member's side of it. With `seat` None, it follows along and says nothing."""

    def __init__(
        self,
        view: str,
        generation: int,
        has_sets: Sequence[int],
        seat: int | None,
        budget: EarlyMoveBudget,
        preferences: Preferences,
    ) -> None:
        self.partition = Partition(has_sets, replace(preferences, first_seat=generation))
        self.history = digests.first_history(view, generation)
        self.delegates = {first: first for first in self.partition.coalitions}
        self._generation = generation
        self._seat = seat
        self._budget = budget
        self._offers = StandingOffers(self.partition)
        self._bids: dict[Offer, _Bid] = {}
        self._heard: dict[int, dict[tuple[MoveKind, int], Move]] = {}
        self._turn: tuple[MoveKind, Sequence[int]] = ("pair", ())
        self._said: list[Move] = []
        self._progress = self._run()

    @property
    def step(self) -> int:
        return len(self.partition.steps)

    @property
    def awaited(self) -> list[int]:
        kind, seats = self._turn
        heard = self._heard.get(self.step, {})
        return [] if self.partition.is_whole else [s for s in seats if (kind, s) not in heard]

    def receive(self, seat: int, move: Move) -> bool:
        """Keep the move for its turn. Return whether it was new, and there was space for it."""
        if self.partition.is_whole or not self.step <= move.step < len(self.partition.has_sets):
            return False
        heard = self._heard.setdefault(move.step, {})
        no_space = move.step > self.step and not self._budget.has_space(seat, move)
        if no_space or (move.kind, seat) in heard:
            return False
        heard[move.kind, seat] = move
        self._budget.take(seat, move)
        return True

    def advance(self) -> None:
        """Go as far as the moves allow. Raises `PeerError` at a wrong one, and then stays put."""
        next(self._progress, None)

    def take_own_moves(self) -> list[Move]:
        said, self._said = self._said, []
        return said

    def _run(self) -> Iterator[None]:
        partition = self.partition
        newcomers = list(partition.coalitions.values())
        while not partition.is_whole:
            yield from self._hear_offers(newcomers)
            offer = self._offers.winner()
            bid = self._bids[offer] if offer else (yield from self._hear_searchers())
            newcomers = [self._merge(bid)]

    def _hear_offers(self, newcomers: list[Coalition]) -> _Waiting[None]:
        makers = {self.delegates[newcomer.first]: newcomer for newcomer in newcomers}
        if self._seat in makers:
            self._say("pair", best_offer(self.partition, makers[self._seat]).parts)
        self._turn = ("pair", list(makers))
        for seat, maker in makers.items():
            bid = yield from self._hear("pair", seat)
            if not bid or len(bid.parts) != 2 or maker not in bid.parts:
                raise PeerError(seat, "it did not propose a pair with its own coalition")
            offer = Offer(maker, next(part for part in bid.parts if part is not maker))
            self._offers.add(offer)
            self._bids[offer] = bid

    def _hear_searchers(self) -> _Waiting[_Bid]:
        """The shares speak in turn until one has a candidate. Failing that, all merge."""
        everyone = list(self.partition.coalitions.values())
        shares = self._shares()
        for seat, share in shares.items():
            is_last = share.stop == len(everyone)
            if seat == self._seat:
                candidate = search_share(self.partition, share)
                fallback = everyone if is_last else []
                self._say("search", candidate.parts if candidate else fallback)
            self._turn = ("search", [seat])
            if bid := (yield from self._hear("search", seat)):
                is_final = is_last and bid.parts == everyone
                if not is_final and xi(bid.parts, self.partition.slack) >= 0:
                    raise PeerError(seat, "it proposed a set whose ξ is not negative")
                return bid
        # The last share has nothing to propose only if somebody overlooked a candidate.
        if missed := CandidateSearch(self.partition).find():
            seat = next(seat for seat, share in shares.items() if missed.position in share)
        raise PeerError(seat, "it said 'none' where it had a merge to propose")

    def _shares(self) -> dict[int, range]:
        """Stretches of the line in order, by the seat that searches each."""
        line = line_up(self.partition)
        width = max(min(_NARROWEST_SHARE, len(line) - 1), math.ceil(len(line) / _MOST_SHARES))
        shares = (range(len(line))[start : start + width] for start in range(0, len(line), width))
        return {self.delegates[line[share[-1]].first]: share for share in shares}

    def _say(self, kind: MoveKind, parts: list[Coalition]) -> None:
        assert self._seat is not None
        proposal = None
        if parts and (coalition := self.partition.preview(parts)):
            proposal = Proposal(
                parts=tuple(part.first for part in parts),
                sizes=tuple(part.size for part in parts),
                xi=xi(parts, self.partition.slack),
                rates=coalition.rates,
            )
        move = Move(
            generation=self._generation,
            step=self.step,
            kind=kind,
            history=self.history,
            proposal=proposal,
        )
        self.receive(self._seat, move)
        self._said.append(move)

    def _hear(self, kind: MoveKind, seat: int) -> _Waiting[_Bid | None]:
        """Wait for a move, and check all but its rates, which matter only if it wins."""
        heard = self._heard.setdefault(self.step, {})
        while not (move := heard.get((kind, seat))):
            yield
        if move.history != self.history:
            raise PeerError(seat, "its history of merges differs")
        if not (proposal := move.proposal):
            return None
        coalitions = self.partition.coalitions
        parts = [coalitions[first] for first in sorted(coalitions.keys() & proposal.parts)]
        if tuple(part.first for part in parts) != proposal.parts:
            raise PeerError(seat, "it named coalitions that do not exist, or out of order")
        sizes = tuple(part.size for part in parts)
        if proposal.sizes != sizes or proposal.xi != xi(parts, self.partition.slack):
            raise PeerError(seat, "its sizes or ξ do not match the has-sets")
        return _Bid(seat, parts, proposal.rates)

    def _merge(self, bid: _Bid) -> Coalition:
        coalition = self.partition.preview(bid.parts)
        if not coalition or coalition.rates != bid.rates:
            raise PeerError(bid.proposer, "it proposed wrong rates")
        for (_, seat), move in self._heard.pop(self.step).items():
            self._budget.give_back(seat, move)
        former = [self.delegates.pop(part.first) for part in bid.parts]
        self.delegates[coalition.first] = next(seat for seat in former if seat != bid.proposer)
        self.partition.merge(bid.parts, coalition, bid.proposer)
        self.history = digests.next_history(self.history, self.partition.steps[-1])
        return coalition
