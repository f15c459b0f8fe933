"""The jobs that make rows from packets, and packets from rows."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mergecast.protocol import bitmaps
from mergecast.protocol.coding import linear, mixing
from mergecast.protocol.coding.field import Matrix
from mergecast.protocol.coding.generations import Code
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.transfer import pieces
from mergecast.protocol.transfer.jobs import Result


class _Columns:
    """A generation's packets, as the store has them."""

    def __init__(self, layout: Layout, code: Code, store: Store) -> None:
        self.unreadable: list[int] = []
        self._layout, self._packets, self._store = layout, code.generation.packets, store
        self._read: set[int] = set()

    def __call__(self, column: int) -> bytes:
        packet = self._packets[column]
        data = pieces.read(self._layout, packet, self._store)
        self._read.add(column)
        if len(data) != self._layout.length(packet):
            self.unreadable.append(packet)
        return data

    def spoiled(self) -> int:
        """Those of the packets read so far that no longer have their hash."""
        packets = ((self._packets[column], self(column)) for column in sorted(self._read))
        return bitmaps.from_numbers(
            p for p, data in packets if not pieces.matches(self._layout, p, data)
        )


def encode(layout: Layout, code: Code, seed: int, seat: int, store: Store) -> Result:
    """What cannot be read is announced as lost, and no rows are made of it."""
    columns = _Columns(layout, code, store)
    rows = mixing.mix(code.rows(seat, seed), columns, frame_length(layout, code))
    if columns.unreadable:
        return Result(lost=bitmaps.from_numbers(columns.unreadable))
    return Result(payloads=dict(enumerate(rows)))


def read_plain(layout: Layout, code: Code, wanted: Sequence[int], store: Store) -> Result:
    result, columns = Result(), _Columns(layout, code, store)
    for column in wanted:
        if pieces.matches(
            layout, packet := code.generation.packets[column], data := columns(column)
        ):
            result.payloads[column] = data
        else:
            result.lost |= pieces.spoiled(layout, packet, store)
    return result


def decode(
    layout: Layout,
    code: Code,
    seed: int,
    has: int,
    coded: Mapping[tuple[int, int], bytes],
    plain: Mapping[tuple[int, int], bytes],
    store: Store,
) -> Result:
    """Recover what the frames allow. Both kinds are keyed by seat and position."""
    result, packets = Result(), code.generation.packets
    wrong = pieces.save(layout, {packets[c]: data for (_, c), data in plain.items()}, store, result)
    result.culprits = [seat for seat, column in plain if packets[column] in wrong]
    unknown = ~bitmaps.to_mask(has | result.gained, len(layout.packets))[list(packets)]
    if not unknown.any():
        return result
    coefficients, columns = _coefficients(code, seed, coded), _Columns(layout, code, store)
    recipe = linear.recipe(coefficients, unknown)
    rows = mixing.solve(
        recipe, coefficients, [*coded.values()], columns, frame_length(layout, code)
    )
    solved = {packets[column]: row for column, row in zip(recipe.solved, rows, strict=True)}
    wrong = pieces.save(layout, solved, store, result)
    result.wanted = [*recipe.free, *(c for c in recipe.solved if packets[c] in wrong)]
    if wrong:  # Look at our own side before blaming anyone.
        result.corrupted, result.lost = True, columns.spoiled()
    return result


def audit(
    layout: Layout, code: Code, seed: int, coded: Mapping[tuple[int, int], bytes], store: Store
) -> Result:
    """With the whole generation in hand, find out whose frames were wrong."""
    columns = _Columns(layout, code, store)
    right = mixing.mix(_coefficients(code, seed, coded), columns, frame_length(layout, code))
    if lost := columns.spoiled():
        return Result(lost=lost)
    pairs = zip(coded.items(), right, strict=True)
    return Result(culprits=sorted({seat for ((seat, _), sent), row in pairs if sent != row}))


def frame_length(layout: Layout, code: Code) -> int:
    """Packets are padded with zeros to the generation's longest."""
    return max(map(layout.length, code.generation.packets))


def _coefficients(code: Code, seed: int, frames: Iterable[tuple[int, int]]) -> Matrix:
    keys = list(frames)
    rows = {seat: code.rows(seat, seed) for seat in {seat for seat, _ in keys}}
    stacked = np.array([rows[seat][position] for seat, position in keys], np.uint8)
    return stacked.reshape(len(keys), len(code.generation.packets))
