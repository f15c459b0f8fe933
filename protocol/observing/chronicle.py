"""Keeping the story of a swarm, within bounds."""

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import replace

from mergecast.protocol.interface.actions import Action
from mergecast.protocol.interface.events import Joined, Left, Merged, Pulled, Whole
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.names import seat_order
from mergecast.protocol.observing.census import Census
from mergecast.protocol.observing.pullers import Pullers
from mergecast.protocol.observing.standings import Standings
from mergecast.protocol.observing.story import Figures, LogLine, Participant, Round, Stage, Story
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.plan import Merge
from mergecast.protocol.planning.solver import merge_all
from mergecast.protocol.wording import counted

MOST_ROUNDS, MOST_ENTRIES = 32, 500
_MOST_BYTES = 64 * 1024 * 1024
_BYTES_PER_RATE = 50


class Chronicle:
    def __init__(self) -> None:
        self.now = 0.0
        self.standings: Standings | None = None
        self.pullers, self.census = Pullers(), Census()
        self._began_at: float | None = None
        self._is_connected = False
        self._log: deque[LogLine] = deque(maxlen=MOST_ENTRIES)
        self._earlier: list[Round] = []
        self._round: Round | None = None
        self._instance = Instance((), ())
        self._merges: list[Merge] = []
        self._pulling: set[str] = set()

    def set_connected(self, is_connected: bool) -> None:
        if is_connected != self._is_connected and self._began_at is not None:
            self.write("The broker is back" if is_connected else "The broker is out of reach")
        if is_connected and self._began_at is None:
            self._began_at = self.now
        self._is_connected = is_connected

    def write(self, text: str) -> None:
        began_at = self.now if self._began_at is None else self._began_at
        self._log.append(LogLine(self.now - began_at, text))

    def note(self, action: Action) -> None:
        match action:
            case Merged(generation=0):
                self._merges.append(action.merge)
            case Pulled() if action.id not in self._pulling:
                self._pulling.add(action.id)
                pieces = counted(action.total, "piece")
                self.write(f"{action.id} is pulling, with {action.held:,} of {pieces}")
            case Joined() if action.id in self._pulling:
                self._pulling.remove(action.id)
                self.write(f"{action.id} ended its pulls with {counted(action.size, 'packet')}")
            case Joined():
                self.write(f"{action.id} joined with {counted(action.size, 'packet')}")
            case Whole():
                self.write(f"{action.id} is whole")
            case Left():
                self._pulling.discard(action.id)
                self.write(f"{action.id} {action.reason}")

    def begin_round(self, seating: Seating, instance: Instance) -> None:
        """A round with nothing to exchange is kept only until the next, which takes its number."""
        last = self._round
        if last and not last.is_idle:
            members = tuple(replace(m, is_awaited=False, is_slow=False) for m in last.members)
            is_cut_short = last.stage is not Stage.FINISHED
            self._earlier.append(replace(last, members=members, is_replaced=is_cut_short))
            while len(self._earlier) >= MOST_ROUNDS or sum(map(_size, self._earlier)) > _MOST_BYTES:
                del self._earlier[0]
        self.standings, self._instance, self._merges = Standings(seating), instance, []
        number = last.number + (not last.is_idle) if last else 1
        figures = Figures(instance.packet_count, instance.uncoded_broadcast, instance.unicast)
        members = self.standings.members((), self.now)
        self._round = Round(number, members, figures, is_group=seating.is_group)
        if not self._round.is_idle:
            self.write(f"Round {number} began with {counted(len(seating), 'member')}")

    def update_round(
        self, stage: Stage, turn: Collection[int], minimum: int | None, plans: int
    ) -> None:
        """If the merges have not given the `minimum` once all agree, it is worked out here."""
        assert self._round
        assert self.standings
        before, figures = self._round, self._round.figures
        if stage is Stage.SENDING and self.standings.all_have_finished:
            stage = Stage.FINISHED
        stage = max(stage, before.stage)
        if before.stage < Stage.SENDING <= stage:
            if minimum is None:
                has_sets = self.standings.seating.of_speakers(self._instance.has_sets)
                minimum = sum(merge_all(has_sets).rates)
            figures = replace(figures, minimum=minimum)
        if before.stage < stage == Stage.FINISHED:
            self.standings.finish()
            if not before.is_idle:
                self.write(f"Round {before.number} finished")
        members = self.standings.members(turn, self.now)
        merges = tuple(self._merges)
        self._round = replace(
            before, members=members, figures=figures, stage=stage, merges=merges, plans=plans
        )

    def story(
        self, announcements: Mapping[Address, Hello], *, has_concluded: bool = False
    ) -> Story:
        present = [Participant(address.id, hello) for address, hello in announcements.items()]
        present.sort(key=lambda member: seat_order(member.id))
        rounds = (*self._earlier, self._round) if self._round else ()
        return Story(
            self._is_connected,
            tuple(present),
            rounds,
            tuple(self._log),
            pullers=self.pullers.all(announcements),
            copies=self.census.copies(self.now),
            has_concluded=has_concluded,
        )


def _size(round_: Round) -> int:
    has_sets = sum(2 * len(member.hello.has) for member in round_.members)
    return has_sets + _BYTES_PER_RATE * sum(len(merge.rates) for merge in round_.merges)
