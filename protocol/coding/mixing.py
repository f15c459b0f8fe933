"""Applying coefficients to data, by whichever way is quicker for them."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from mergecast.protocol.coding import kernel
from mergecast.protocol.coding.field import PRODUCT, Matrix
from mergecast.protocol.coding.linear import Recipe

Source: TypeAlias = Callable[[int], bytes]
"""Gives the data of a column. If that is short, it counts as padded with zeros."""

_LOOK_UP_COST = 2.5
"""Scaling one term through a table takes as long as this many of the kernel's."""


def mix(coefficients: Matrix, source: Source, length: int) -> list[bytes]:
    """Row i of the result is the sum over j of coefficients[i, j] × source(j).

    Each source is asked for once, and only if it is used.
    """
    used = np.flatnonzero(coefficients.any(axis=0))
    scaled = np.count_nonzero(coefficients > 1)
    if scaled * _LOOK_UP_COST <= max(len(coefficients), 4) * len(used):
        return _term_by_term(coefficients, source, length)
    sources = np.zeros((len(used), length), np.uint8)
    for row, column in zip(sources, used.tolist(), strict=True):
        data = source(column)
        row[: len(data)] = np.frombuffer(data, np.uint8)
    return [row.tobytes() for row in kernel.multiply(coefficients[:, used], sources)]


def solve(
    recipe: Recipe, coefficients: Matrix, results: Sequence[bytes], source: Source, length: int
) -> list[bytes]:
    """The data of `recipe.solved`, from each equation's result and the known columns."""
    width, used = coefficients.shape[1], recipe.used
    known = coefficients[used]
    known[:, recipe.unknown] = 0
    residuals = mix(
        np.hstack([known, np.eye(len(used), dtype=np.uint8)]),
        lambda column: source(column) if column < width else results[used[column - width]],
        length,
    )
    return mix(recipe.mixing, residuals.__getitem__, length)


def _term_by_term(coefficients: Matrix, source: Source, length: int) -> list[bytes]:
    """A row with one term is never copied."""
    plain = [b""] * len(coefficients)
    sums: dict[int, Matrix] = {}
    columns, rows = coefficients.T.nonzero()
    factors = coefficients[rows, columns].tolist()
    last, data = -1, b""
    for column, row, factor in zip(columns.tolist(), rows.tolist(), factors, strict=True):
        if column != last:
            last, data = column, source(column).ljust(length, b"\0")
        term = data if factor == 1 else data.translate(PRODUCT[factor].data)
        if row in sums:
            sums[row] ^= np.frombuffer(term, np.uint8)
        elif plain[row]:
            sums[row] = np.frombuffer(term, np.uint8) ^ np.frombuffer(plain[row], np.uint8)
            plain[row] = b""
        else:
            plain[row] = term
    for row in list(sums):
        plain[row] = sums.pop(row).tobytes()
    return [each or bytes(length) for each in plain]
