"""Sets of packet numbers as Python integers, where bit p stands for packet p."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate
from operator import or_

import numpy as np
from numpy.typing import NDArray

_WORDS_AT_ONCE = 65_536


def union(bitmaps: Iterable[int]) -> int:
    return reduce(or_, bitmaps, 0)


def unions_of_others(bitmaps: Sequence[int]) -> list[int]:
    """For each bitmap, the union of all the rest."""
    before = accumulate(bitmaps[:-1], or_, initial=0)
    after = [*accumulate(reversed(bitmaps[1:]), or_, initial=0)]
    return [*map(or_, before, reversed(after))]


def overlaps(bitmaps: Sequence[int]) -> NDArray[np.int32]:
    """How many members each two have in common, with −1 on the diagonal."""
    count, words = len(bitmaps), max(map(int.bit_length, bitmaps)) // 64 + 1
    packed = b"".join([bitmap.to_bytes(8 * words, "little") for bitmap in bitmaps])
    rows = np.frombuffer(packed, np.uint64).reshape(count, words)
    shared = np.zeros((count, count), np.int32)
    batch = max(1, _WORDS_AT_ONCE // (count * words))
    for start in range(0, count, batch):  # the matrix is symmetric, so half of it will do
        common = rows[start : start + batch, None] & rows[start:]
        shared[start : start + batch, start:] = np.bitwise_count(common).sum(2, np.int32)
    if batch < count:
        shared = np.maximum(shared, shared.T)
    np.fill_diagonal(shared, -1)
    return shared


def to_bytes(bitmap: int) -> bytes:
    """Little-endian, without trailing zero bytes."""
    return bitmap.to_bytes((bitmap.bit_length() + 7) // 8, "little")


def from_mask(mask: NDArray[np.bool_]) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def to_mask(bitmap: int, length: int) -> NDArray[np.bool_]:
    packed = np.frombuffer(bitmap.to_bytes((length + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=length, bitorder="little").view(np.bool_)


def from_numbers(numbers: Iterable[int]) -> int:
    positions = np.fromiter(numbers, np.int64)
    mask = np.zeros(positions.max(initial=-1) + 1, np.bool_)
    mask[positions] = True
    return from_mask(mask)


def to_numbers(bitmap: int) -> list[int]:
    """The members in ascending order."""
    numbers: list[int] = np.flatnonzero(to_mask(bitmap, bitmap.bit_length())).tolist()
    return numbers


def highest(bitmap: int, count: int) -> int:
    """The `count` highest members, of a bitmap that has at least that many."""
    return up_to(bitmap, count)[0]


def up_to(bitmap: int, count: int) -> tuple[int, int]:
    """The `count` highest members, or all if there are fewer, and how many that makes."""
    if count == 1 and bitmap:
        return 1 << (bitmap.bit_length() - 1), 1
    # Every operation copies the whole integer, so the work is done on as short a top as will do.
    length, width = bitmap.bit_length(), 4 * count + 16
    while True:
        cut = length - width if length > width else 0
        top = bitmap >> cut
        found = top.bit_count()
        if found >= count:
            return _highest_of_short(top, found, count) << cut, count
        if not cut:
            return bitmap, found
        width *= 8


def _highest_of_short(bitmap: int, size: int, count: int) -> int:
    if count <= 8:
        rest = bitmap
        for _ in range(count):
            rest ^= 1 << (rest.bit_length() - 1)
        return bitmap ^ rest
    if size == count:
        return bitmap
    low, high = 0, bitmap.bit_length() - count
    while (kept := (bitmap >> (cut := (low + high) // 2)).bit_count()) != count:
        low, high = (cut + 1, high) if kept > count else (low, cut - 1)
    return bitmap >> cut << cut
