"""The matrix product over GF(2⁸), where nearly all of coding's time goes.

NumPy is slow at byte look-ups and fast at XOR. So each coefficient is split into its 8 bits, which
leaves 8 sums of plain source rows for each output. Those are formed a group of sources at a time,
from a table of the group's subset sums. Horner's rule then joins the 8 with seven doublings.
"""

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol.coding.field import POLYNOMIAL, Matrix

_CACHE_BYTES = 768 * 1024  # tables and sums are sized to stay within a second-level cache
_MOST_ROWS_AT_ONCE = 64
_LOW_BITS = np.uint64(0x0101010101010101)
_ALL_BUT_HIGH_BITS = np.uint64(0x7F7F7F7F7F7F7F7F)


def multiply(coefficients: Matrix, sources: Matrix) -> Matrix:
    """Row i of the result is the sum over j of coefficients[i, j] × sources[j]."""
    width = sources.shape[1]
    if width % 8:
        return multiply(coefficients, np.pad(sources, ((0, 0), (0, -width % 8))))[:, :width]
    result = np.zeros((len(coefficients), width), np.uint8)
    weights = coefficients.sum(axis=1)
    for row in np.flatnonzero(weights == 1):  # a single 1: an uncoded piece
        result[row] = sources[coefficients[row].argmax()]
    coded = np.flatnonzero(weights > 1)
    lanes = np.ascontiguousarray(sources).view(np.uint64)
    for start in range(0, len(coded), _MOST_ROWS_AT_ONCE):
        rows = coded[start : start + _MOST_ROWS_AT_ONCE]
        result[rows] = _by_bit_planes(coefficients[rows], lanes).view(np.uint8)
    return result


def _by_bit_planes(coefficients: Matrix, sources: NDArray[np.uint64]) -> NDArray[np.uint64]:
    used = np.flatnonzero(coefficients.any(axis=0))
    rows, width = len(coefficients), sources.shape[1]
    planes = 8 * rows
    group = min(range(1, 9), key=lambda size: (2**size + 2 * planes) / size)
    stripe = max(64, _CACHE_BYTES // (8 * (2**group + 2 * planes)) // 8 * 8)

    bits = np.unpackbits(coefficients[None, :, used], axis=0, bitorder="little").reshape(planes, -1)
    groups = [
        (
            used[start : start + group].tolist(),
            np.packbits(bits[:, start : start + group], axis=1, bitorder="little")[:, 0].astype(
                np.intp
            ),
        )
        for start in range(0, len(used), group)
    ]
    result = np.empty((rows, width), np.uint64)
    for start in range(0, width, stripe):
        part = sources[:, start : start + stripe]
        table = np.zeros((2**group, part.shape[1]), np.uint64)
        halves = [(table[: 2**bit], table[2**bit : 2 ** (bit + 1)]) for bit in range(group)]
        sums = np.zeros((planes, part.shape[1]), np.uint64)
        picked = np.empty_like(sums)
        for members, subsets in groups:
            for member, (without, including) in zip(members, halves, strict=False):
                np.bitwise_xor(without, part[member], including)
            sums ^= table.take(subsets, 0, picked, "clip")  # "raise" would copy the output
        result[:, start : start + stripe] = _joined(sums.reshape(8, rows, -1))
    return result


def _joined(planes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The sum of 2^bit × planes[bit], on eight field elements per lane."""
    total: NDArray[np.uint64] = planes[7]
    for plane in planes[6::-1]:
        overflow = (total >> np.uint64(7) & _LOW_BITS) * np.uint64(POLYNOMIAL & 0xFF)
        total = (total & _ALL_BUT_HIGH_BITS) << np.uint64(1) ^ overflow ^ plane
    return total
