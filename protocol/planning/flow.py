"""The one primitive of planning: a bipartite flow from packets to those who hold them."""

from itertools import pairwise
from typing import Self

from mergecast.protocol import bitmaps

# Noting each packet's new owner pays for a few packets, but not for a bulk move.
_MOST_HINTS_PER_MOVE = 32


class Assignment:
    """Gives holders packets from their own has-sets, no packet twice.

    While one holder gathers, every other keeps the number of packets that it has, though not the
    same ones. Each step starts from the last one's result, which is what makes it cheap.
    """

    def __init__(self) -> None:
        self._has: dict[int, int] = {}
        self._owned: dict[int, int] = {}
        self._known = 0
        self._free = 0
        self._owner_hints: dict[int, int] = {}
        self.reached: list[int] = []
        """After a gather that fell short: the smallest set of holders that explains why."""

    def add(self, holder: int, has: int) -> None:
        self._has[holder] = has
        self._owned[holder] = 0
        self._free |= has & ~self._known
        self._known |= has

    def remove(self, holder: int) -> None:
        del self._has[holder]
        self._free |= self._owned.pop(holder)

    def copy(self) -> Self:
        twin = type(self)()
        twin._has, twin._owned = dict(self._has), dict(self._owned)
        twin._known, twin._free = self._known, self._free
        twin._owner_hints = self._owner_hints  # checked on every use, so safe to share
        return twin

    def gather(self, holder: int, wanted: int) -> int:
        """Give `holder` packets until it has `wanted` or no more can be had. Return its count."""
        count = self._owned[holder].bit_count()
        while count < wanted and (path := self._path_to_free_packets(holder)):
            count += self._shift_along(path, wanted - count)
        return count

    def trim(self, holder: int, quota: int) -> None:
        """Free all but `quota` of the holder's packets."""
        owned = self._owned[holder]
        if owned.bit_count() > quota:
            self._owned[holder] = kept = bitmaps.highest(owned, quota)
            self._free |= owned ^ kept
            self._note_owner(holder, kept, quota)

    def _path_to_free_packets(self, start: int) -> list[int]:
        """Holders, each able to take from the one before it, the first from the free packets."""
        has, owned, free = self._has, self._owned, self._free
        if has[start] & free:
            return [start]
        taker_from: dict[int, int] = {}
        unreached = self._known ^ free ^ owned[start]
        self.reached = reached = [start]
        for taker in reached:
            takeable = has[taker] & unreached
            while takeable:
                owner = self._owner_of(takeable)
                taker_from[owner] = taker
                if has[owner] & free:
                    path = [owner]
                    while path[-1] != start:
                        path.append(taker_from[path[-1]])
                    return path
                unreached ^= owned[owner]
                takeable &= unreached
                reached.append(owner)
        return []

    def _owner_of(self, packets: int) -> int:
        """A holder that owns some of these packets."""
        top = packets.bit_length()
        hint = self._owner_hints.get(top, -1)
        if not self._owned.get(hint, 0) & packets:
            hint = next(holder for holder, owned in self._owned.items() if owned & packets)
            self._owner_hints[top] = hint
        return hint

    def _shift_along(self, path: list[int], most: int) -> int:
        has, owned = self._has, self._owned
        offers = [has[path[0]] & self._free]
        offers += [has[taker] & owned[giver] for giver, taker in pairwise(path)]
        sizes = [offer.bit_count() for offer in offers]
        amount = min(most, *sizes)
        for position, (taker, offer, size) in enumerate(zip(path, offers, sizes, strict=True)):
            moved = offer if size == amount else bitmaps.highest(offer, amount)
            if position:
                owned[path[position - 1]] ^= moved
            else:
                self._free ^= moved
            owned[taker] |= moved
            self._note_owner(taker, moved, amount)
        return amount

    def _note_owner(self, holder: int, packets: int, count: int) -> None:
        while packets and count <= _MOST_HINTS_PER_MOVE:
            top = packets.bit_length()
            self._owner_hints[top] = holder
            packets ^= 1 << (top - 1)
