"""GF(2⁸) with the polynomial 0x11D: tables, and elimination on small matrices."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[np.uint8]

POLYNOMIAL = 0x11D


def _product_table() -> Matrix:
    elements = np.arange(256)
    table, doubled = np.zeros((256, 256), np.int64), elements
    for bit in range(8):
        table ^= np.outer(elements >> bit & 1, doubled)
        doubled = doubled << 1 ^ (doubled >> 7) * POLYNOMIAL
    return table.astype(np.uint8)


PRODUCT = _product_table()
INVERSE: Matrix = np.argmax(PRODUCT == 1, axis=1).astype(np.uint8)


def eliminate(matrix: Matrix, columns: int) -> list[int]:
    """Bring the first `columns` columns to reduced row echelon form, in place.

    Return the column of each pivot. Pivot i is in row i.
    """
    pivots: list[int] = []
    for column in range(columns):
        top = len(pivots)
        if not (usable := matrix[top:, column].nonzero()[0]).size:
            continue
        if usable[0]:
            matrix[[top, top + usable[0]]] = matrix[[top + usable[0], top]]
        pivot_row = PRODUCT[INVERSE[matrix[top, column]]].take(matrix[top, column:])
        matrix[:, column:] ^= PRODUCT[matrix[:, column]].take(pivot_row, axis=1)
        matrix[top, column:] = pivot_row
        pivots.append(column)
    return pivots


def rank(matrix: Matrix) -> int:
    return len(eliminate(matrix.copy(), matrix.shape[1]))
