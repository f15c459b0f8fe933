"""The rows of one generation: their coefficients, good seeds, coding and decoding."""

import hashlib
from typing import NamedTuple

from . import placing
from .digests import labelled
from .field import combine, eliminate

LAST_SEED = 15


def coefficients(view, generation, seed, seat, columns, held, rate):
    """A byte string for each of the seat's rows, with a byte for each column."""
    if rate == len(held):
        return [bytes(c == own for c in range(columns)) for own in sorted(held)]
    text = labelled("coefficients", view, generation, seed, seat)
    stream = hashlib.shake_128(text).digest(rate * columns)
    return [
        bytes((stream[row * columns + c] or 1) if c in held else 0 for c in range(columns))
        for row in range(rate)
    ]


class Code(NamedTuple):
    """One generation's plan. `held` and `rates` are by seat, as are a slice's `terms`."""

    view: str
    generation: int
    columns: int
    held: list
    rates: list
    terms: list | None = None

    def coefficients(self, seed, seat):
        if self.terms:
            inputs = self.view, self.generation, seed, seat, self.columns, self.terms
            return placing.coefficients(*inputs)
        held, rate = self.held[seat], self.rates[seat]
        return coefficients(self.view, self.generation, seed, seat, self.columns, held, rate)

    def is_good(self, seed, seat):
        lacking = [c for c in range(self.columns) if c not in self.held[seat]]
        others = [other for other in range(len(self.held)) if other != seat]
        rows = [
            bytes(row[c] for c in lacking) for j in others for row in self.coefficients(seed, j)
        ]
        return (
            seed == LAST_SEED or not lacking or len(eliminate(rows, len(lacking))) == len(lacking)
        )

    def first_good_seed(self, seat, start=0):
        return next(seed for seed in range(start, LAST_SEED + 1) if self.is_good(seed, seat))


def encode(factors, packets, length):
    """A row of the given length. `packets` maps columns to bytes, and may lack any of them."""
    return combine([0, *(factors[c] for c in packets)], [bytes(length), *packets.values()])


def decode(rows, known, columns):
    """The padded packets, by column, that rows of (coefficients, payload) and `known` determine."""
    unknown = [c for c in range(columns) if c not in known]
    equations = [
        bytes(factors[c] for c in unknown)
        + combine([1, 1], [payload, encode(factors, known, len(payload))])
        for factors, payload in rows
    ]
    n = len(unknown)
    solved = eliminate(equations, n)
    return {unknown[c]: row[n:] for c, row in solved.items() if row[:n].count(0) == n - 1}
