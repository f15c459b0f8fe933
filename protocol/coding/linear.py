"""Solving for the unknown rows of a linear system whose other rows are at hand."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol.coding import field
from mergecast.protocol.coding.field import Matrix


class Recipe(NamedTuple):
    """Subtract the known terms from the `used` equations, and multiply those by `mixing`."""

    unknown: NDArray[np.bool_]
    solved: list[int]
    """The unknown columns that the equations determine."""
    used: list[int]
    mixing: Matrix
    free: list[int]
    """Unknown columns that, once known, would make all the others determined."""


def recipe(coefficients: Matrix, unknown: NDArray[np.bool_]) -> Recipe:
    columns = np.flatnonzero(unknown)
    system = coefficients[:, columns]
    if (direct := _equations_of_their_own(system)) is not None:
        mixing = np.diag(field.INVERSE[system[direct, np.arange(len(columns))]])
        return Recipe(unknown, columns.tolist(), direct.tolist(), mixing, [])
    # Equations with few unknowns come first, so that they become the pivots.
    order = np.argsort(np.count_nonzero(system, axis=1), kind="stable")
    system = np.hstack([system[order], np.eye(len(order), dtype=np.uint8)])
    pivots = field.eliminate(system, len(columns))
    free = sorted(set(range(len(columns))) - set(pivots))
    determined = np.flatnonzero(~system[: len(pivots), free].any(axis=1))
    mixing = system[determined, len(columns) :]
    is_used = mixing.any(axis=0)
    solved = [int(columns[pivots[row]]) for row in determined]
    return Recipe(
        unknown, solved, order[is_used].tolist(), mixing[:, is_used], columns[free].tolist()
    )


def determines_all(system: Matrix) -> bool:
    return _equations_of_their_own(system) is not None or field.rank(system) == system.shape[1]


def _equations_of_their_own(system: Matrix) -> NDArray[np.intp] | None:
    """For each unknown, an equation that has no other, if there are such."""
    is_alone = (system != 0) & (np.count_nonzero(system, axis=1) == 1)[:, None]
    return is_alone.argmax(axis=0) if system.size and is_alone.any(axis=0).all() else None
