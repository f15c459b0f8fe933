"""Following the negotiation of a repair without its manifest.

The has-sets and the announced pieces give the first plan's problem, and each move is checked
against it. But if no member announces its pieces, that problem is a guess. So a move that does not
fit ends the following, and nobody is blamed.
"""

from collections.abc import Sequence
from functools import reduce
from operator import and_

from mergecast.protocol import bitmaps
from mergecast.protocol.coding.generations import deal
from mergecast.protocol.errors import PeerError
from mergecast.protocol.folders.manifest import DEFAULT_PIECE_BYTES
from mergecast.protocol.interface.events import Agreed, Merged, Notice, ViewStarted
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.limits import MAX_GENERATION_BYTES, MAX_GENERATION_PACKETS
from mergecast.protocol.messages.models import (
    SPARSE,
    Accept,
    Commit,
    Move,
    Moves,
    Progress,
    ViewMessage,
    from_base64,
)
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.negotiation.merging import EarlyMoveBudget, IterativeMerging
from mergecast.protocol.observing.story import Stage
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.wording import counted

_MOST_UNHELD_PACKS = 64


class RepairView:
    def __init__(self, seating: Seating, outbox: Outbox) -> None:
        self.seating, self._outbox = seating, outbox
        self.stage, self.plans = Stage.MERGING, 1
        pieces = next((hello.pieces for hello in seating.hellos if hello.pieces), None)
        self._piece_size = pieces.size if pieces else DEFAULT_PIECE_BYTES
        has_sets = _as_asked(seating, pieces.count) if pieces else seating.has_sets
        whole = [has & (1 << pieces.count) - 1 for has in has_sets] if pieces else has_sets
        self.instance = Instance(seating.ids, tuple(whole if _lacked(whole) else has_sets))
        self._positions = seating.positions
        self._merging: IterativeMerging | None = None
        self._is_lost = not _lacked(self.instance.has_sets)
        self._moves: list[tuple[int, Move]] = []
        self._accepted: set[int] = set()
        self._reached = Stage.MERGING
        self._quarters: dict[int, str] = {}
        self._news: list[Notice] = []
        outbox.add(ViewStarted(seating.digest, seating.ids))
        if (silent := len(seating) - len(seating.speakers)) and not self._is_lost:
            speakers = counted(len(seating.speakers), "member")
            outbox.add(
                Notice(f"{speakers} negotiate, also for {silent:,} more with the same pieces")
            )

    @property
    def minimum(self) -> int | None:
        """Known from the merges if they are about all of the packets."""
        if self._merging and self._merging.partition.is_whole and self.plans == 1:
            return self._merging.partition.alpha
        return None

    @property
    def turn(self) -> set[int]:
        if self.stage is Stage.ACCEPTING:
            return self._positions.keys() - self._accepted
        is_merging = self.stage is Stage.MERGING and not self._is_lost
        positions = self._merging.awaited if self._merging and is_merging else ()
        return {self.seating.speakers[position] for position in positions}

    def receive(self, seat: int, message: ViewMessage, now: float) -> None:
        match message:
            case Moves() if seat in self._positions:
                position = self._positions[seat]
                self._moves += [(position, move) for move in message.moves if not move.generation]
                self.plans = max([self.plans, *(move.generation + 1 for move in message.moves)])
            case Accept() if seat in self._positions:
                self._accepted.add(seat)
                all_accept = len(self._accepted) == len(self._positions)
                self._reached = max(self._reached, Stage.SENDING if all_accept else Stage.ACCEPTING)
            case Progress():
                self._reached = max(self._reached, Stage.SENDING)
                self._tell_of(seat, message)
            case Commit():
                self._reached = Stage.FINISHED

    def advance(self) -> None:
        moves, self._moves = self._moves, []
        if moves and not self._is_lost:
            self._merge(moves)
        before, self.stage = self.stage, self._reached
        if before < Stage.SENDING <= self.stage and self.minimum is not None:
            self._outbox.add(Agreed(self.seating.digest, self.minimum))
        while self._news:
            self._outbox.add(self._news.pop(0))

    def _merge(self, moves: list[tuple[int, Move]]) -> None:
        merging = self._merging = self._merging or self._first_plan()
        known = merging.step
        try:
            for position, move in moves:
                merging.receive(position, move)
                merging.advance()
        except PeerError:
            self._is_lost = True
        for step in merging.partition.steps[known:]:
            ids = self.seating.of_speakers(self.seating.ids)
            self._outbox.add(Merged(0, self.plans, step, ids))

    def _first_plan(self) -> IterativeMerging:
        seating, has_sets = self.seating, self.instance.has_sets
        lacked = _lacked(has_sets)
        problem: Sequence[int] = [has & lacked for has in has_sets]
        if not seating.all_have(SPARSE):
            capacity = min(MAX_GENERATION_PACKETS, MAX_GENERATION_BYTES // self._piece_size)
            generations = deal(has_sets, [lacked], capacity)
            problem, self.plans = generations[0].has_sets, max(self.plans, len(generations))
        problem, preferences = seating.of_speakers(problem), seating.speakers_preferences
        budget = EarlyMoveBudget(len(problem))
        return IterativeMerging(seating.digest, 0, problem, None, budget, preferences)

    def _tell_of(self, seat: int, progress: Progress) -> None:
        quarters = 4 * progress.done // max(1, progress.generations)
        if progress.finished:
            lacks = progress.generations and not progress.whole
            state = "finished this round, but lacks pieces" if lacks else "finished"
        elif quarters < 4:
            state = f"{25 * quarters}% received"
        else:
            return  # A sender may have had everything from the start.
        if self._quarters.get(seat, "0% received") != state:
            self._quarters[seat] = state
            self._news.append(Notice(f"{self.seating.ids[seat]}: {state}"))


def _as_asked(seating: Seating, count: int) -> list[int]:
    """As `Layout.as_asked` gives them, but with the singles that the members say they ask for."""
    has_sets, skip_sets = seating.has_sets, seating.skip_sets
    if not any(skip_sets):
        return has_sets
    asked = bitmaps.union(~has & ~skips for has, skips in zip(has_sets, skip_sets, strict=True))
    idle, pieces = bitmaps.union(skip_sets) & ~asked, (1 << count) - 1
    if not idle & pieces & bitmaps.union(has_sets):
        return [has & ~idle for has in has_sets]
    singles = [from_base64(hello.pieces.singles) if hello.pieces else 0 for hello in seating.hellos]
    members = list(zip(has_sets, skip_sets, singles, strict=True))
    # A pack that nobody has travels as singles anyway. Those show by who has opened that pack.
    unheld = bitmaps.to_numbers(bitmaps.union(skip_sets) & pieces & ~bitmaps.union(has_sets))
    loose = 0
    for pack in unheld[:_MOST_UNHELD_PACKS]:
        opened = ((has | skips | own, skips >> pack & 1) for has, skips, own in members)
        loose |= reduce(and_, (each if skips_it else ~each for each, skips_it in opened), ~pieces)
    kept, everyones = pieces & ~idle | loose, bitmaps.union(singles) & ~loose
    return [has & kept | everyones & ~own & ~skips for has, skips, own in members]


def _lacked(has_sets: Sequence[int]) -> int:
    available = bitmaps.union(has_sets)
    return bitmaps.union(available & ~has for has in has_sets)
