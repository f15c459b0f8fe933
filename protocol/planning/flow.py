"""The one primitive of planning: a bipartite flow from packets to those who hold them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Self

from mergecast.protocol import bitmaps

# Noting each packet's new owner pays for a few packets, but not for a bulk move.
_MOST_HINTS_PER_MOVE = 32
# Following one path takes about as long as glancing at this many holders.
_HOLDERS_PER_PATH = 64
_WORD = 120  # bits that are cheap to work on


class Matching:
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

    def remove(self, holder: int) -> tuple[int, int]:
        """Return its has-set, and how many packets it had."""
        owned = self._owned.pop(holder)
        self._free |= owned
        return self._has.pop(holder), owned.bit_count()

    def widen(self, holder: int, has: int) -> None:
        """Let the holder also take from the has-set of one that was removed."""
        self._has[holder] |= has

    def copy(self) -> Self:
        twin = type(self)()
        twin._has, twin._owned = dict(self._has), dict(self._owned)
        twin._known, twin._free = self._known, self._free
        twin._owner_hints = dict(self._owner_hints)
        return twin

    def gather(self, holder: int, wanted: int) -> int:
        """Give `holder` packets until it has `wanted` or no more can be had. Return its count."""
        count = self._owned[holder].bit_count()
        if count < wanted and (offer := self._has[holder] & self._free):
            taken, amount = bitmaps.up_to(offer, wanted - count)
            self._free ^= taken
            self._owned[holder] |= taken
            self._note_owner(holder, taken, amount)
            count += amount
        before = -1
        while before < count < wanted:  # only a sweep that moves nothing proves a shortfall
            before = count
            for path in self._paths_to_free_packets(holder):
                count += self._shift_along(path, wanted - count)
                if count == wanted:
                    break
        return count

    def gather_and_release(self, holder: int, wanted: int, released: int) -> int:
        """As `gather`, but the holder then frees `released` packets. Return the count before that.

        Most of the work of a gather goes into packets that are freed again at once. So where it
        is plain that all can be had, only those that stay are moved.
        """
        if self._can_surely_have(holder, wanted):
            self.gather(holder, wanted - released)
            return wanted
        count = self.gather(holder, wanted)
        self.trim(holder, max(count - released, 0))
        return count

    def _can_surely_have(self, holder: int, wanted: int) -> bool:
        """Whether it is enough that others swap what the holder wants for free packets.

        It moves nothing, and tries no longer path, so no is not final.
        """
        has = self._has
        contested = has[holder] & ~(self._free | self._owned[holder])
        lacking = contested.bit_count()
        dispensable = has[holder].bit_count() - wanted
        lacking -= dispensable
        if lacking <= 0:
            return True
        free = self._free & ~has[holder]
        if lacking > free.bit_count() or lacking * _HOLDERS_PER_PATH < len(has):
            return False
        for other, owned in self._owned.items():
            if lost := owned & contested:
                count = lost.bit_count()
                spare, found = bitmaps.up_to(has[other] & free, count)
                free ^= spare
                lacking -= found
                dispensable -= count - found
                if lacking <= 0 or dispensable < 0:
                    break
        return lacking <= 0

    def trim(self, holder: int, quota: int) -> None:
        """Free all but `quota` of the holder's packets."""
        owned = self._owned[holder]
        if owned.bit_count() > quota:
            self._owned[holder] = kept = bitmaps.highest(owned, quota)
            self._free |= owned ^ kept
            self._note_owner(holder, kept, quota)

    def _paths_to_free_packets(self, start: int) -> Iterator[list[int]]:
        """Holders, each able to take from the one before it, the first from the free packets.

        One breadth-first sweep gives many such paths. Packets move along each before the next.
        """
        has, owned = self._has, self._owned
        taker_from: dict[int, int] = {}
        unreached = self._known ^ self._free ^ owned[start]
        self.reached = reached = [start]

        def open_path(holder: int) -> list[int]:
            path = [holder]
            while holder != start:
                giver, holder = holder, taker_from[holder]
                if not has[holder] & owned[giver]:
                    return []
                path.append(holder)
            return path

        has_moved = False
        for taker in reached:
            takeable = has[taker] & unreached
            if has_moved and takeable and not open_path(taker):
                continue
            while takeable:
                owner = self._owner_of(takeable)
                taker_from[owner] = taker
                unreached ^= owned[owner]
                takeable &= unreached
                reached.append(owner)
                if has[owner] & self._free:
                    has_moved = True
                    yield open_path(owner)
                    if not open_path(taker):
                        break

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
        if count > _MOST_HINTS_PER_MOVE:
            return
        while packets:  # a word at a time, since every step on the whole bitmap copies it
            cut = max(packets.bit_length() - _WORD, 0)
            word = packets >> cut
            count -= word.bit_count()
            packets = packets ^ (word << cut) if count else 0
            while top := word.bit_length():
                self._owner_hints[cut + top] = holder
                word ^= 1 << (top - 1)
