"""The feature `sparse`: one plan for the whole folder, and rows with few terms.

Placing is greedy, and where holders are scarce it leaves packets over. Those go into dense
generations, whose rates every member works out for itself. If that costs too many rows, all do.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np

from mergecast.protocol.coding.dealing import LACK_PER_GENERATION, deal_by_class, hands_needed
from mergecast.protocol.coding.generations import Code, Pool, SparseCode
from mergecast.protocol.coding.placement import PACKETS_PER_SWEEP, Placement
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.planning.preferences import Preferences
from mergecast.protocol.planning.solver import merge_all

_NARROW_SLICE, _WIDE_SLICE = 32, 64
_ROWS_PER_SPARE_ROW = 50
_LACKS_TO_TRY = (LACK_PER_GENERATION, 2 * LACK_PER_GENERATION, 4 * LACK_PER_GENERATION)

_Result = TypeVar("_Result")
_Pausing: TypeAlias = Generator[None, None, _Result]


class Sparse:
    def __init__(self, layout: Layout, has_sets: Sequence[int], preferences: Preferences) -> None:
        """Files that travel singly get a plan of their own, so that their rows can be short."""
        self._sections = [packets for packets in layout.lacked(has_sets) if packets]
        self.problems = [[has & packets for has in has_sets] for packets in self._sections]
        self._capacity, self._preferences = layout.capacity, preferences
        width = _NARROW_SLICE if len(has_sets) <= _NARROW_SLICE else _WIDE_SLICE
        self._width = min(width, self._capacity)

    def codes(self, view: str, rates: Sequence[tuple[int, ...]]) -> Iterator[Code | None]:
        number = 0
        for has_sets, packets, planned in zip(self.problems, self._sections, rates, strict=True):
            for code in (yield from self._codes_of(Pool.of(has_sets, packets), planned)):
                yield replace(code, view=view, number=number)
                number += 1

    def _codes_of(self, pool: Pool, rates: tuple[int, ...]) -> _Pausing[list[Code]]:
        placement = Placement(pool.lacks, rates, self._width)
        yield from placement.sweeps()
        best: list[Code] = []
        for start in range(0, len(placement.terms), self._width):
            rows = slice(start, start + self._width)
            if any(placement.terms[rows]):
                best.append(_slice(pool, placement.senders[rows], placement.terms[rows]))
        best += yield from self._dense(pool.part(sorted(placement.left_over)), LACK_PER_GENERATION)
        # What fits one generation can always be sent in exactly the minimum.
        enough = sum(rates) + (len(pool) > self._capacity) * (sum(rates) // _ROWS_PER_SPARE_ROW)
        for most_lacked in _LACKS_TO_TRY:
            if _rows(best) > enough:
                best = min(best, (yield from self._dense(pool, most_lacked)), key=_rows)
        return best

    def _dense(self, pool: Pool, most_lacked: int) -> _Pausing[list[Code]]:
        """Dealing in two steps keeps down the number of hands that each packet chooses from."""
        codes: list[Code] = []
        count = math.ceil(len(pool) / PACKETS_PER_SWEEP)
        for batch in map(pool.part, deal_by_class(pool.lacks, count, len(pool)) if count else ()):
            hands = hands_needed(batch.lacks, self._capacity, most_lacked)
            for hand in deal_by_class(batch.lacks, hands, self._capacity):
                generation = batch.part(hand).as_generation()
                preferences = replace(self._preferences, first_seat=len(codes))
                codes.append(
                    Code("", 0, generation, merge_all(generation.has_sets, preferences).rates)
                )
            yield
        return codes


def _slice(pool: Pool, senders: Sequence[int], terms: Sequence[list[int]]) -> SparseCode:
    """Rows that stayed empty are dropped."""
    positions, counts = np.unique([p for row in terms for p in row], return_counts=True)
    by_seat: list[list[list[int]]] = [[] for _ in pool.lacks]
    for seat, row in zip(senders, terms, strict=True):
        if row:
            by_seat[seat].append(sorted(row))
    own_terms = tuple(
        (
            np.repeat(np.arange(len(rows), dtype=np.int32), [len(row) for row in rows]),
            positions.searchsorted([p for row in rows for p in row]).astype(np.int32),
        )
        if rows
        else None
        for rows in by_seat
    )
    generation = pool.part(positions.tolist()).as_generation()
    return SparseCode("", 0, generation, tuple(map(len, by_seat)), own_terms, counts > 1)


def _rows(codes: Sequence[Code]) -> int:
    return sum(sum(code.rates) for code in codes)
