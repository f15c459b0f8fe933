"""The randomized scheme: a client of the highest rank sends a random combination, until all are
done. It is simulated over GF(2⁸), reaches the minimum with high probability, and proves nothing."""

import random

import numpy as np

from mergecast.protocol import bitmaps
from mergecast.protocol.coding.field import INVERSE, PRODUCT, Matrix
from mergecast.protocol.errors import InputError
from mergecast.protocol.planning.instance import Instance
from mergecast.protocol.planning.methods.solution import Solution

WORK_LIMIT = 2_000_000_000
"""The sum over clients of the cube of the packets that each lacks."""


class _Listener:
    """What one client has heard, on the columns that it lacks, in reduced row echelon form."""

    def __init__(self, missing: list[int]) -> None:
        self._missing = np.array(missing, np.intp)
        self._rows = np.zeros((len(missing), len(missing)), np.uint8)
        self._pivots: list[int] = []

    @property
    def deficit(self) -> int:
        return len(self._missing) - len(self._pivots)

    def hear(self, coefficients: Matrix) -> None:
        row, rows = coefficients[self._missing], self._rows[: len(self._pivots)]
        row ^= np.bitwise_xor.reduce(PRODUCT[row[self._pivots, None], rows], axis=0)
        if row.any():
            pivot = int(row.nonzero()[0][0])
            row = PRODUCT[INVERSE[row[pivot]]][row]
            rows ^= PRODUCT[rows[:, pivot, None], row]
            self._rows[len(self._pivots)] = row
            self._pivots.append(pivot)


def solve(instance: Instance, seed: int) -> Solution:
    everything = bitmaps.union(instance.has_sets)
    if sum((everything ^ has).bit_count() ** 3 for has in instance.has_sets) > WORK_LIMIT:
        raise InputError(f"the method random is limited to Σ (packets lacked)³ ≤ {WORK_LIMIT:,}")
    chance, width = random.Random(seed), everything.bit_length()
    listeners = [_Listener(bitmaps.to_numbers(everything ^ has)) for has in instance.has_sets]
    rates = [0] * len(listeners)
    while waiting := [listener for listener in listeners if listener.deficit]:
        sender = min(range(len(listeners)), key=lambda client: listeners[client].deficit)
        rates[sender] += 1
        # Everyone has heard what the sender has heard, so only its own packets need mixing.
        held = bitmaps.to_mask(instance.has_sets[sender], width)
        coefficients = np.frombuffer(chance.randbytes(width), np.uint8) * held.astype(np.uint8)
        for listener in waiting:
            listener.hear(coefficients)
    return Solution("random", dict(zip(instance.clients, rates, strict=True)))
