"""Placing packets in the rows of a plan, so that each row mixes only a few.

A row has one *place* for each member but its sender. A packet takes a place for each member that
lacks it, in rows whose senders hold it. Where one row has all those places, that row is a plain
XOR for this packet. Otherwise the packet is split over a few rows of one *slice*.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol.coding.dealing import classes_of

PACKETS_PER_SWEEP = 8192
"""Larger folders are placed in sweeps, so that the slices to choose from stay few."""


class Placement:
    """Packets are positions in `lacks`, where `lacks[j, p]` says that seat j lacks packet p."""

    def __init__(self, lacks: NDArray[np.bool_], rates: Sequence[int], width: int) -> None:
        """A slice has `width` rows, at most 64."""
        self.senders = _interleaved(rates)
        self.terms: list[list[int]] = [[] for _ in self.senders]
        """The packets of each row."""
        self.left_over: list[int] = []
        self._lacks, self._width = lacks, width
        rows = np.arange(len(self.senders))
        slices, bits = rows // width, np.uint64(1) << (rows % width).astype(np.uint64)
        self._sent_by = np.zeros((len(rates), -(-len(rows) // width)), np.uint64)
        np.bitwise_or.at(self._sent_by, (np.array(self.senders), slices), bits)
        self._free: NDArray[np.uint64] = np.bitwise_or.reduce(self._sent_by) & ~self._sent_by
        """For each seat and slice, a bit for each row in which its slot is free."""

    def sweeps(self) -> Iterator[None]:
        """Place everything, pausing after each sweep."""
        classes = classes_of(self._lacks)
        count = -(-self._lacks.shape[1] // PACKETS_PER_SWEEP)
        slices = self._free.shape[1]
        for number in range(count):
            # The sweep before's slices stay open, as chance leaves some members space there.
            start, stop = (-(-slices * max(0, n) // count) for n in (number - 1, number + 1))
            for packets in _share(classes, number, count):
                lackers = self._lacks[:, packets[0]].nonzero()[0]
                rest = self._place_whole(packets, lackers, start, stop)
                while rest and self._place_split(rest[0], lackers, start, stop):
                    rest = rest[1:]
                self.left_over += rest
            yield

    def _place_whole(
        self, packets: list[int], lackers: NDArray[np.intp], start: int, stop: int
    ) -> list[int]:
        """Each goes into the first row that has all its slots. Return those for which none has."""
        common, placed = np.bitwise_and.reduce(self._free[lackers, start:stop]), 0
        for offset in common.nonzero()[0].tolist():
            rows = untaken = int(common[offset])
            while untaken and placed < len(packets):
                self._add(packets[placed], start + offset, untaken)
                untaken &= untaken - 1
                placed += 1
            self._free[lackers, start + offset] ^= np.uint64(rows ^ untaken)
            if placed == len(packets):
                break
        return packets[placed:]

    def _place_split(self, packet: int, lackers: NDArray[np.intp], start: int, stop: int) -> bool:
        """Take the slice where the lackers have most space, and as few of its rows as is easy."""
        of_lackers = np.bitwise_or.reduce(self._sent_by[lackers, start:stop])
        usable = self._free[lackers, start:stop] & ~of_lackers
        space = np.bitwise_count(usable)
        least = space.min(axis=0, initial=64)
        if not least.any():
            return False
        offset = int((space.sum(axis=0, dtype=np.int64) + (least.astype(np.int64) << 16)).argmax())
        options: list[int] = usable[:, offset].tolist()
        waiting, taken = list(range(len(options))), [0] * len(options)
        while waiting:
            rows, served, unserved = -1, [], []
            for lacker in waiting:
                if rows & options[lacker]:
                    rows &= options[lacker]
                    served.append(lacker)
                else:
                    unserved.append(lacker)
            self._add(packet, start + offset, rows)
            for lacker in served:
                taken[lacker] = rows & -rows
            waiting = unserved
        self._free[lackers, start + offset] ^= np.array(taken, np.uint64)
        return True

    def _add(self, packet: int, slice_: int, rows: int) -> None:
        """To the first of these rows."""
        self.terms[slice_ * self._width + (rows & -rows).bit_length() - 1].append(packet)


def _interleaved(rates: Sequence[int]) -> list[int]:
    """Each row's sender. Seat j's i-th row is due at (2i + 1) / (2 r_j), to 40 binary places."""
    seats = np.repeat(np.arange(len(rates)), rates)
    turns = np.concatenate([np.arange(rate) for rate in rates])
    due = ((2 * turns + 1) << 39) // np.array(rates)[seats]
    senders: list[int] = seats[due.argsort(kind="stable")].tolist()
    return senders


def _share(classes: list[list[int]], number: int, count: int) -> Iterator[list[int]]:
    """Each class gives a sweep as many packets as dealing in turn would, but its lowest first."""
    position = 0
    for packets in classes:
        whole, extra = divmod(len(packets), count)
        first = position % count
        position += len(packets)
        if whole or (number - first) % count < extra:
            before = whole * number + sum((n - first) % count < extra for n in range(number))
            yield packets[before : before + whole + ((number - first) % count < extra)]
