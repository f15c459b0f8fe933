"""Generations, which bound the cost of coding, and the rows that are sent for each."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol import bitmaps
from mergecast.protocol.coding import linear
from mergecast.protocol.coding.dealing import LACK_PER_GENERATION, Lacks, deal_singly, hands_needed
from mergecast.protocol.coding.field import Matrix
from mergecast.protocol.limits import LAST_SEED


@dataclass(frozen=True)
class Generation:
    packets: tuple[int, ...]
    """Ascending. The position of a packet here is its column."""
    has_sets: tuple[int, ...]
    """Each seat's columns."""

    def held_by(self, seat: int) -> NDArray[np.bool_]:
        return bitmaps.to_mask(self.has_sets[seat], len(self.packets))


@dataclass(frozen=True)
class Pool:
    """Packets that are yet to be put into generations, and who lacks each."""

    numbers: NDArray[np.int64]
    lacks: Lacks

    @classmethod
    def of(cls, has_sets: Sequence[int], packets: int) -> Self:
        length, numbers = packets.bit_length(), np.array(bitmaps.to_numbers(packets), np.int64)
        lacks = [~bitmaps.to_mask(has & packets, length)[numbers] for has in has_sets]
        return cls(numbers, np.array(lacks))

    def __len__(self) -> int:
        return len(self.numbers)

    def part(self, positions: Sequence[int]) -> Self:
        return type(self)(self.numbers[list(positions)], self.lacks[:, list(positions)])

    def as_generation(self) -> Generation:
        held = np.packbits(~self.lacks, axis=1, bitorder="little")
        has_sets = tuple(int.from_bytes(row.tobytes(), "little") for row in held)
        return Generation(tuple(self.numbers.tolist()), has_sets)


def deal(has_sets: Sequence[int], sections: Sequence[int], capacity: int) -> list[Generation]:
    """No generation mixes the packets of two sections."""
    pools = [Pool.of(has_sets, packets) for packets in sections if packets]
    return [
        pool.part(hand).as_generation()
        for pool in pools
        for hand in deal_singly(
            pool.lacks, hands_needed(pool.lacks, capacity, LACK_PER_GENERATION), capacity
        )
    ]


@dataclass(frozen=True)
class Code:
    """A generation with its rates. Each row mixes all that its sender holds there.

    Every member can work out every coefficient.
    """

    view: str
    number: int
    generation: Generation
    rates: tuple[int, ...]

    def rows(self, seat: int, seed: int) -> Matrix:
        """The coefficients of the frames that this seat sends."""
        held, rate = self.generation.held_by(seat), self.rates[seat]
        if rate == held.sum():  # It sends all that it has, so mixing would gain nothing.
            return np.eye(len(held), dtype=np.uint8)[held]
        drawn = self._drawn(rate * len(held), seed, seat).reshape(rate, len(held))
        return drawn * held.astype(np.uint8)

    def first_good_seed(self, seat: int, start: int) -> int:
        """The first seed from `start` on with which this seat can decode, or the last of all."""
        missing = ~self.generation.held_by(seat)
        senders = [other for other, rate in enumerate(self.rates) if rate and other != seat]
        if not missing.any():
            return start
        for seed in range(start, LAST_SEED):
            heard = np.vstack([self.rows(sender, seed)[:, missing] for sender in senders])
            if linear.determines_all(heard):
                return seed
        return LAST_SEED

    def _drawn(self, count: int, seed: int, seat: int) -> Matrix:
        text = f"mergecast/1 coefficients\n{self.view}\n{self.number}\n{seed}\n{seat}\n"
        stream = hashlib.shake_128(text.encode()).digest(count)
        return np.maximum(np.frombuffer(stream, np.uint8), 1)


@dataclass(frozen=True)
class SparseCode(Code):
    """A slice. Each row has only the packets that were placed in it."""

    terms: tuple[tuple[NDArray[np.int32], NDArray[np.int32]] | None, ...]
    """For each sender, the row and the column of each term, ordered by row and then column."""
    is_split: NDArray[np.bool_]
    """For each column, whether several rows have it. Only those need a coefficient but 1."""

    def rows(self, seat: int, seed: int) -> Matrix:
        matrix = np.zeros((self.rates[seat], len(self.is_split)), np.uint8)
        if terms := self.terms[seat]:
            is_split = self.is_split[terms[1]]
            matrix[terms] = np.where(is_split, self._drawn(len(is_split), seed, seat), 1)
        return matrix
