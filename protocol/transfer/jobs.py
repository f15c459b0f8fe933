"""The slow parts of a repair, as functions of a store. The driver runs them on a thread."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mergecast.protocol import bitmaps
from mergecast.protocol.coding import kernel, linear
from mergecast.protocol.coding.field import Matrix
from mergecast.protocol.coding.generations import Code
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.store import Store


@dataclass
class Result:
    gained: int = 0
    """Packets that are now in the store and verified."""
    lost: int = 0
    """Packets that were held, and no longer hash correctly."""
    unwritable: int = 0
    """Packets that were right, and that the store could not take."""
    payloads: dict[int, bytes] = field(default_factory=dict)
    """To send, by position."""
    wanted: list[int] = field(default_factory=list)
    """Columns that have to come as top-ups."""
    corrupted: bool = False
    """Some decoded packets had the wrong hash."""
    culprits: list[int] = field(default_factory=list)
    """Seats whose data was wrong."""
    suspects: list[int] = field(default_factory=list)
    """Pieces to hash again, as their files have changed since."""
    has_more: bool = False
    """The job was one step of several, and not the last."""


def scan(layout: Layout, pieces: Iterable[int], store: Store) -> Result:
    good: list[int] = []
    bad: list[int] = []
    for piece in pieces:
        verdicts = [store.holds(extent) for extent in layout.packets[piece]]
        (good if all(verdicts) else bad).append(piece)
        for single, verdict in zip(layout.singles.get(piece, ()), verdicts, strict=False):
            (good if verdict else bad).append(single)
    return Result(gained=bitmaps.from_numbers(good), lost=bitmaps.from_numbers(bad))


def search(layout: Layout, store: Store) -> Result:
    found = store.search()
    return Result(gained=layout.packets_of(found) if found else 0, has_more=found is not None)


def fill(store: Store) -> Result:
    return Result(has_more=store.fill())


def encode(layout: Layout, code: Code, seed: int, seat: int, store: Store) -> Result:
    sources = _load(layout, code, np.flatnonzero(code.generation.held_by(seat)).tolist(), store)
    coded = kernel.multiply(code.rows(seat, seed), sources)
    return Result(payloads={position: row.tobytes() for position, row in enumerate(coded)})


def read_plain(layout: Layout, code: Code, columns: Sequence[int], store: Store) -> Result:
    result = Result()
    for column in columns:
        packet = code.generation.packets[column]
        data = b"".join(store.read(extent) for extent in layout.packets[packet])
        if _matches(layout, packet, memoryview(data)):
            result.payloads[column] = data
        else:
            result.lost |= 1 << packet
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
    wrong = _save(layout, {packets[c]: memoryview(d) for (_, c), d in plain.items()}, store, result)
    result.culprits = [seat for seat, column in plain if packets[column] in wrong]
    unknown = ~bitmaps.to_mask(has | result.gained, len(layout.packets))[list(packets)]
    if not unknown.any():
        return result
    known = np.flatnonzero(~unknown).tolist()
    recipe = linear.recipe(_coefficients(code, seed, coded), unknown)
    result.wanted = recipe.free
    if not recipe.solved:
        return result
    sources = _load(layout, code, known, store, coded.values())
    solved = zip(recipe.solved, kernel.multiply(recipe.matrix, sources), strict=True)
    wrong = _save(layout, {packets[column]: row.data for column, row in solved}, store, result)
    result.corrupted = bool(wrong)
    result.wanted += [column for column in recipe.solved if packets[column] in wrong]
    if result.corrupted:  # look at our own side before blaming anyone
        spoiled = (c for c in known if not _matches(layout, packets[c], sources[c].data))
        result.lost = bitmaps.from_numbers(packets[column] for column in spoiled)
    return result


def audit(
    layout: Layout, code: Code, seed: int, coded: Mapping[tuple[int, int], bytes], store: Store
) -> Result:
    """With the whole generation in hand, find out whose frames were wrong."""
    sources = _load(layout, code, range(len(code.generation.packets)), store)
    right = kernel.multiply(_coefficients(code, seed, coded), sources)
    pairs = zip(coded.items(), right, strict=True)
    return Result(culprits=sorted({seat for ((seat, _), sent), row in pairs if sent != row.data}))


def find_suspects(layout: Layout, store: Store) -> Result:
    return Result(suspects=layout.pieces_of(store.disturbed()))


def finish(files: Sequence[int], is_last: bool, store: Store) -> Result:
    store.finish(files)
    if is_last:
        store.finish_folders()
    return Result()


def frame_length(layout: Layout, code: Code) -> int:
    """Packets are padded with zeros to the generation's longest."""
    return max(map(layout.length, code.generation.packets))


def _coefficients(code: Code, seed: int, frames: Iterable[tuple[int, int]]) -> Matrix:
    keys = list(frames)
    rows = {seat: code.rows(seat, seed) for seat in {seat for seat, _ in keys}}
    stacked = np.array([rows[seat][position] for seat, position in keys], np.uint8)
    return stacked.reshape(len(keys), len(code.generation.packets))


def _load(
    layout: Layout, code: Code, columns: Iterable[int], store: Store, extra: Iterable[bytes] = ()
) -> Matrix:
    """A row for each packet of the generation, zero unless in `columns`; then the `extra` rows."""
    packets, appended = code.generation.packets, list(extra)
    rows = np.zeros((len(packets) + len(appended), frame_length(layout, code)), np.uint8)
    for column in columns:
        start = 0
        for extent in layout.packets[packets[column]]:
            data = store.read(extent)
            rows[column, start : start + len(data)] = np.frombuffer(data, np.uint8)
            start += extent.length
    for position, data in enumerate(appended, len(packets)):
        rows[position] = np.frombuffer(data, np.uint8)
    return rows


def _split(layout: Layout, packet: int, data: memoryview) -> list[tuple[Extent, memoryview]]:
    parts, start = [], 0
    for extent in layout.packets[packet]:
        parts.append((extent, data[start : start + extent.length]))
        start += extent.length
    return parts


def _matches(layout: Layout, packet: int, data: memoryview) -> bool:
    return all(layout.matches(extent, part) for extent, part in _split(layout, packet, data))


def _save(
    layout: Layout, packets: Mapping[int, memoryview], store: Store, result: Result
) -> set[int]:
    """The only way by which data reaches the store. Return the packets with a wrong hash."""
    right = {p: _split(layout, p, data) for p, data in packets.items() if _matches(layout, p, data)}
    refused = set(store.write([part for parts in right.values() for part in parts]))
    unwritable = [p for p in right if refused and not refused.isdisjoint(layout.packets[p])]
    result.unwritable |= bitmaps.from_numbers(unwritable)
    result.gained |= bitmaps.from_numbers(right) & ~result.unwritable
    # The other files of such a pack are in place all the same.
    result.gained |= bitmaps.from_numbers(
        single
        for pack in unwritable
        for single in layout.singles.get(pack, ())
        if layout.packets[single][0] not in refused
    )
    return packets.keys() - right.keys()
