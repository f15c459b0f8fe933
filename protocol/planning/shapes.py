"""Telling the rows of a 0/1 matrix from lists of packets, which can look alike."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.limits import MAX_CLIENTS

# True and 1.0 equal 1, so they are found here too.
_BITS: dict[object, bool] = {0: False, 1: True, "0": False, "1": True}
_TELLING_CELLS = 64


def check_client_count(count: int) -> None:
    if not count:
        raise InputError("there are no clients")
    if count > MAX_CLIENTS:
        raise InputError(f"{count:,} clients are over the limit of {MAX_CLIENTS:,}")


def numbered(count: int) -> list[str]:
    """Names for clients or packets that have none."""
    return [str(number) for number in range(1, count + 1)]


def names_and_rows(holdings: object) -> tuple[list[str], list[Any]]:
    if isinstance(holdings, Mapping):
        return list(map(str, holdings)), list(holdings.values())
    if isinstance(holdings, np.ndarray) and holdings.ndim in (1, 2):
        return numbered(len(holdings)), list(np.asarray(holdings))
    if isinstance(holdings, Sequence) and not isinstance(holdings, str | bytes):
        return numbered(len(holdings)), list(holdings)
    raise InputError(f"expected clients and their packets, not {quoted(holdings)}")


def is_matrix(rows: list[Any], named: bool, advice: str) -> bool:
    """Whether the rows can only be a matrix. If they may be either, raise with `advice`.

    Nobody lists a packet twice, so a repeated 0 or 1 gives a matrix away. Without that sign,
    `named` rows are lists of packets, as the instance format defines them.
    """
    if not rows or not all(map(_is_ordered, rows)) or not any(map(len, rows)):
        return False
    if all(isinstance(row, np.ndarray) and row.dtype == np.bool_ for row in rows):
        return True
    cells = [row.tolist() if isinstance(row, np.ndarray) else row for row in rows]
    if not (values := _values_if_mostly_bits(cells)):
        return False
    kinds = set(map(type, chain.from_iterable(cells)))
    if kinds <= {bool, np.bool_}:
        return True
    widths = set(map(len, cells))
    if len(widths) > 1:
        if max(widths) > 2:
            raise InputError(f"the rows look like a 0/1 matrix, but differ in length; {advice}")
        return False
    if not values <= _BITS.keys():
        raise InputError(f"the rows look like a 0/1 matrix, but hold other values too; {advice}")
    if named and bool in kinds:
        return False
    if any(len(set(row)) < len(row) for row in cells):
        return True
    if named:
        return False
    if kinds == {float}:
        return True
    raise InputError(f"rows of only 0 and 1 may be a matrix or the packets 0 and 1; {advice}")


def mask_of(rows: list[Any]) -> NDArray[np.bool_]:
    masks = []
    for number, row in enumerate(rows, 1):
        if not _is_ordered(row):
            raise InputError(f"row {number} of the matrix is {quoted(row)}, not a list")
        if len(row) != len(rows[0]):
            raise InputError(f"row {number} has {len(row)} cells, but row 1 has {len(rows[0])}")
        if isinstance(row, np.ndarray) and row.dtype == np.bool_:
            masks.append(row)
            continue
        try:
            masks.append(np.fromiter(map(_BITS.__getitem__, row), np.bool_))
        except (KeyError, TypeError):
            raise InputError(f"row {number} of the matrix holds more than 0 and 1") from None
    return np.array(masks, np.bool_, ndmin=2)


def _is_ordered(row: object) -> bool:
    return isinstance(row, list | tuple) or (isinstance(row, np.ndarray) and row.ndim == 1)


def _values_if_mostly_bits(cells: list[Sequence[Any]]) -> set[object] | None:
    """The distinct values, if they are all 0 and 1, or look so but for a few slips."""
    try:
        # A list of packets has at most one 0 and one 1, so its start shows it for what it is.
        starts = [row[:_TELLING_CELLS] for row in cells]
        bits = [[cell for cell in start if cell in _BITS] for start in starts]
        count, total = sum(map(len, bits)), sum(map(len, starts))
        repeats = any(len(set(row)) < len(row) for row in bits)
        if count < total and not (repeats and 4 * count >= 3 * total):
            return None
        return set(chain.from_iterable(cells))
    except TypeError:  # a cell is a list or the like, which the reader of lists reports
        return None
