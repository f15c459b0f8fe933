"""How each member of one view is getting on."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from statistics import median_high

from mergecast.protocol.messages.models import Hello, Probe, Progress
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.observing.story import NO_OUTPUT, Participant

_GENERATIONS_BEHIND, _SECONDS_BEHIND = 2, 2.0


class Standings:
    def __init__(self, seating: Seating) -> None:
        self.seating = seating
        speakers, untuned = set(seating.speakers), _untuned(seating)
        self._members = [
            Participant(
                id_, hello, is_served_over_mqtt=untuned[seat], is_silent=seat not in speakers
            )
            for seat, (id_, hello) in enumerate(zip(seating.ids, seating.hellos, strict=True))
        ]
        self._seats = {id_: seat for seat, id_ in enumerate(seating.ids)}
        self._out: set[int] = set()
        """Those that were dropped or have stepped aside, and so say no more in this view."""
        self._done: dict[int, int] = {}
        self._behind_since: dict[int, float] = {}
        self._asked: set[int] = set()
        self._lackers = {
            seat
            for seat, hello in enumerate(seating.hellos)
            if not hello.pieces or hello.size < hello.pieces.count
        }

    @property
    def all_have_finished(self) -> bool:
        return all(member.has_finished or member.is_dropped for member in self._members)

    def member(self, seat: int) -> Participant:
        return self._members[seat]

    def heard(self, seat: int) -> None:
        self._asked.discard(seat)

    def on_probe(self, probe: Probe) -> None:
        self._asked.update(self._seats[id_] for id_ in probe.ask if id_ in self._seats)

    def on_hello(self, seat: int, hello: Hello) -> None:
        """Whoever announces itself is back, if it had gone."""
        member = replace(self._members[seat], departure=None)
        if hello.role.aside and not member.hello.role.aside:
            self._out.add(seat)
            self._done.pop(seat, None)
            member = replace(member, received=1, has_finished=True, is_whole=True)
        self._members[seat] = member

    def drop(self, seats: Iterable[int]) -> list[Participant]:
        """Return those of whom it is news. Senders also list the ones that stepped aside."""
        if not self.seating.is_group:
            return []
        new = [
            seat
            for seat in sorted(set(seats) - self._out)
            if seat < len(self._members) and not self._members[seat].has_finished
        ]
        for seat in new:
            self._out.add(seat)
            self._done.pop(seat, None)
            self._members[seat] = replace(
                self._members[seat], is_dropped=True, is_served_over_mqtt=False
            )
        return [self._members[seat] for seat in new]

    def on_progress(self, seat: int, progress: Progress) -> None:
        if seat in self._out:
            return
        member, self._done[seat] = self._members[seat], progress.done
        self._members[seat] = replace(
            member,
            received=min(1, progress.done / progress.generations) if progress.generations else 1,
            output=progress.output or NO_OUTPUT,
            has_finished=progress.finished,
            is_whole=progress.whole if progress.finished and member.hello.pieces else None,
            is_served_over_mqtt=member.is_served_over_mqtt or bool(progress.unheard),
        )

    def on_departure(self, seat: int, reason: str) -> None:
        self._members[seat] = replace(self._members[seat], departure=reason)

    def finish(self) -> None:
        """A commit vouches for all that the view has kept, whichever reports were missed."""
        self._members = [
            each
            if each.is_dropped or (each.is_lost and self.seating.is_group)
            else replace(each, received=1, has_finished=True)
            for each in self._members
        ]

    def members(self, turn: Collection[int], now: float) -> tuple[Participant, ...]:
        """A member is awaited if it is its `turn`, or it has not answered a probe."""
        slow, members = self._slow(now), []
        asked = set() if self.all_have_finished else self._asked - self._out
        for seat, member in enumerate(self._members):
            is_awaited = seat in turn or seat in asked
            is_marked = is_awaited or seat in slow
            members.append(
                replace(member, is_awaited=is_awaited, is_slow=seat in slow)
                if is_marked
                else member
            )
        return tuple(members)

    def _slow(self, now: float) -> set[int]:
        """Those that have stayed behind the middle one of the members that lack something."""
        done = {seat: count for seat, count in self._done.items() if seat in self._lackers}
        middle = median_high(done.values()) if done else 0
        self._behind_since = {
            seat: self._behind_since.get(seat, now)
            for seat, count in done.items()
            if count <= middle - _GENERATIONS_BEHIND and not self._members[seat].has_finished
        }
        return {seat for seat, at in self._behind_since.items() if now - at >= _SECONDS_BEHIND}


def _untuned(seating: Seating) -> list[bool]:
    """Where others use multicast, a member that is not in all their groups needs the broker."""
    groups = {hello.multicast for hello in seating.hellos} - {None}
    return [bool(groups - {hello.multicast}) for hello in seating.hellos]
