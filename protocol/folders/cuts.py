"""Cuts: positions that depend only on the eight bytes there, and so move along with the data."""

import numpy as np

WORD = 8

_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_LOWEST = np.uint64(1023 << 54)  # One position in 1,024 is a cut, and none in a run of zeros.
_AT_ONCE = 64 * 1024


def cuts_in(data: bytes, start: int, stop: int) -> list[int]:
    """Those from `start` up to `stop`, ascending."""
    stop = min(stop, len(data) - WORD + 1)
    found: list[int] = []
    for first in range(start, stop, _AT_ONCE):
        words = np.ndarray(min(_AT_ONCE, stop - first), "<u8", data, first, (1,))
        found += (first + (words * _FACTOR >= _LOWEST).nonzero()[0]).tolist()
    return found
