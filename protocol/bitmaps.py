"""Sets of packet numbers as Python integers, where bit p stands for packet p."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray


def union(bitmaps: Iterable[int]) -> int:
    return reduce(or_, bitmaps, 0)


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
    if count <= 8:
        rest = bitmap
        for _ in range(count):
            rest ^= 1 << (rest.bit_length() - 1)
        return bitmap ^ rest
    low, high = 0, bitmap.bit_length() - count
    while (kept := (bitmap >> (cut := (low + high) // 2)).bit_count()) != count:
        low, high = (cut + 1, high) if kept > count else (low, cut - 1)
    return bitmap >> cut << cut
