"""Solving for the unknown rows of a linear system whose other rows are at hand."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol.coding import field, kernel
from mergecast.protocol.coding.field import Matrix


class Recipe(NamedTuple):
    solved: list[int]
    """The unknown columns that the equations determine."""
    matrix: Matrix
    """Multiply it by the source rows, with the unknown ones zero, followed by the coded rows."""
    free: list[int]
    """Unknown columns that, once known, would make all the others determined."""


def recipe(coefficients: Matrix, unknown: NDArray[np.bool_]) -> Recipe:
    """Only the unknown columns are inverted, and known rows are subtracted in the same product."""
    columns = np.flatnonzero(unknown)
    system = np.hstack([coefficients[:, columns], np.eye(len(coefficients), dtype=np.uint8)])
    pivots = field.eliminate(system, len(columns))
    free = sorted(set(range(len(columns))) - set(pivots))
    determined = np.flatnonzero(~system[: len(pivots), free].any(axis=1))
    mixing = system[determined, len(columns) :]
    from_known = kernel.multiply(mixing, coefficients * ~unknown)
    return Recipe(
        [int(columns[pivots[row]]) for row in determined],
        np.hstack([from_known, mixing]),
        columns[free].tolist(),
    )
