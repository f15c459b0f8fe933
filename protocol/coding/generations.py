"""Dealing packets into generations, which bound the cost of coding."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol import bitmaps
from mergecast.protocol.coding import field
from mergecast.protocol.coding.field import Matrix
from mergecast.protocol.limits import LAST_SEED

_LACK_PER_GENERATION = 64
"""A generation costs lacked × size to code, so a member that lacks much makes them smaller."""


@dataclass(frozen=True)
class Generation:
    packets: tuple[int, ...]
    """Ascending. The position of a packet here is its column."""
    has_sets: tuple[int, ...]
    """Each seat's columns."""

    def held_by(self, seat: int) -> NDArray[np.bool_]:
        return bitmaps.to_mask(self.has_sets[seat], len(self.packets))


def deal(has_sets: Sequence[int], runs: Sequence[int], capacity: int) -> list[Generation]:
    """No generation mixes the packets of two runs."""
    return [each for packets in runs for each in _deal_run(has_sets, packets, capacity)]


def _deal_run(has_sets: Sequence[int], packets: int, capacity: int) -> list[Generation]:
    """Spread `packets` so that each member's lack is even, which keeps Σ α* near the whole α*."""
    if not packets:
        return []
    length, numbers = packets.bit_length(), np.array(bitmaps.to_numbers(packets))
    lacks = np.array([~bitmaps.to_mask(has & packets, length)[numbers] for has in has_sets])
    count = math.ceil(len(numbers) / capacity)
    if count > 1:
        count = max(count, math.ceil(lacks.sum(axis=1).max() / _LACK_PER_GENERATION))
    lacked = np.zeros((len(has_sets), count), np.int64)
    full = np.zeros(count, np.int64)
    dealt: list[list[int]] = [[] for _ in range(count)]
    for position in np.argsort(-lacks.sum(axis=0), kind="stable").tolist():
        lackers = np.flatnonzero(lacks[:, position])
        so_far = lacked[lackers]
        chosen = int((full + (so_far.max(axis=0) << 20) + so_far.sum(axis=0)).argmin())
        lacked[lackers, chosen] += 1
        dealt[chosen].append(position)
        if len(dealt[chosen]) == capacity:
            full[chosen] = 1 << 40
    return [
        Generation(tuple(numbers[hand].tolist()), tuple(map(bitmaps.from_mask, ~lacks[:, hand])))
        for hand in map(sorted, dealt)
    ]


@dataclass(frozen=True)
class Code:
    """A generation with its negotiated rates. Every member can work out every coefficient."""

    view: str
    number: int
    generation: Generation
    rates: tuple[int, ...]

    def rows(self, seat: int, seed: int) -> Matrix:
        """The coefficients of the frames that this seat sends."""
        held, rate = self.generation.held_by(seat), self.rates[seat]
        if rate == held.sum():  # it sends all that it has, so mixing would gain nothing
            return np.eye(len(held), dtype=np.uint8)[held]
        text = f"mergecast/1 coefficients\n{self.view}\n{self.number}\n{seed}\n{seat}\n"
        stream = hashlib.shake_128(text.encode()).digest(rate * len(held))
        drawn = np.frombuffer(stream, np.uint8).reshape(rate, len(held))
        return np.maximum(drawn, 1) * held.astype(np.uint8)

    def first_good_seed(self, seat: int, start: int) -> int:
        """The first seed from `start` on with which this seat can decode, or the last of all."""
        missing = ~self.generation.held_by(seat)
        senders = [other for other, rate in enumerate(self.rates) if rate and other != seat]
        if not missing.any():
            return start
        for seed in range(start, LAST_SEED):
            heard = np.vstack([self.rows(sender, seed)[:, missing] for sender in senders])
            if field.rank(heard) == missing.sum():
                return seed
        return LAST_SEED
