"""The members of a view, in their seats."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

from mergecast.protocol import bitmaps
from mergecast.protocol.limits import MAX_FEW
from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import GROUPS, SKIPS, Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.planning.preferences import Preferences

_MOST_ALIKE_COUNTED = 24

_Item = TypeVar("_Item")


def weight(members: int, has_sets: int) -> int:
    """How many a crowd counts as for its timers. Members that are alike say little."""
    return has_sets + min(members - has_sets, _MOST_ALIKE_COUNTED)


class Seating:
    def __init__(self, members: Mapping[Address, Hello]) -> None:
        """`members` are in seat order."""
        self.members = members
        self.digest = digests.view(members)
        self.addresses = tuple(members)
        self.hellos = tuple(members.values())
        self.ids = tuple(address.id for address in members)
        self.seats = {address: seat for seat, address in enumerate(members)}

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_sets(self) -> list[int]:
        return [hello.bitmap for hello in self.hellos]

    @property
    def skip_sets(self) -> list[int]:
        """They count only if all members know of them."""
        is_known = self.all_have(SKIPS)
        return [hello.skipped if is_known else 0 for hello in self.hellos]

    @property
    def preferences(self) -> Preferences:
        """Each member names its own price. One that asks for fairness gets it, at no cost."""
        prices = tuple(hello.cost for hello in self.hellos)
        return Preferences(prices, any(hello.fair for hello in self.hellos))

    @cached_property
    def is_crowd(self) -> bool:
        return len(self) > MAX_FEW and self.all_have(GROUPS)

    @cached_property
    def has_keeper(self) -> bool:
        return self.all_have(GROUPS) and any(hello.role.keeps for hello in self.hellos)

    @property
    def is_group(self) -> bool:
        """Whether the view goes on when it loses a member that sends nothing."""
        return self.is_crowd or self.has_keeper

    @cached_property
    def speakers(self) -> tuple[int, ...]:
        """The seats that negotiate. In a crowd, the oldest member speaks for its equals.

        An equal can send nothing else and needs nothing else, so the minimum stays the same.
        """
        if not self.is_crowd:
            return tuple(range(len(self)))
        everything, is_fair = bitmaps.union(self.has_sets), self.preferences.fair
        cheapest_copy = min((h.cost for h in self.hellos if h.bitmap == everything), default=None)
        speakers: dict[object, int] = {}
        for seat in sorted(range(len(self)), key=lambda each: self.addresses[each].incarnation):
            hello = self.hellos[seat]
            may_send = hello.size and (cheapest_copy is None or hello.cost <= cheapest_copy)
            speakers.setdefault(seat if is_fair and may_send else (hello.bitmap, hello.cost), seat)
        return tuple(sorted(speakers.values()))

    @cached_property
    def positions(self) -> dict[int, int]:
        """By seat, the number by which the merges know a speaker."""
        return {seat: position for position, seat in enumerate(self.speakers)}

    @property
    def speakers_preferences(self) -> Preferences:
        everyones = self.preferences
        return replace(everyones, prices=self.of_speakers(everyones.prices))

    def of_speakers(self, by_seat: Sequence[_Item]) -> tuple[_Item, ...]:
        return tuple(by_seat[seat] for seat in self.speakers)

    @property
    def weight(self) -> int:
        return weight(len(self), len(self.speakers))

    def all_have(self, feature: str) -> bool:
        return all(feature in hello.features for hello in self.hellos)
