"""Whole packets into the store and out of it. Each is checked against its hash on the way."""

from collections.abc import Iterable, Mapping

from mergecast.protocol import bitmaps
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.store import Data, Store
from mergecast.protocol.messages.compression import Compressor
from mergecast.protocol.transfer.jobs import Result


def read(layout: Layout, packet: int, store: Store) -> bytes:
    return b"".join([store.read(extent) for extent in layout.packets[packet]])


def matches(layout: Layout, packet: int, data: Data) -> bool:
    return all(layout.matches(extent, part) for extent, part in _split(layout, packet, data))


def load(layout: Layout, packets: Iterable[int], store: Store) -> Result:
    """The payloads are by packet. What no longer has its hash is lost."""
    result = Result()
    for packet in packets:
        if matches(layout, packet, data := read(layout, packet, store)):
            result.payloads[packet] = data
        else:
            result.lost |= spoiled(layout, packet, store)
    return result


def spoiled(layout: Layout, packet: int, store: Store) -> int:
    """Of a packet that has a wrong hash. One edited file does not cost the rest of its pack."""
    singles = layout.singles.get(packet, ())
    wrong = (each for each in singles if not matches(layout, each, read(layout, each, store)))
    return bitmaps.from_numbers(wrong) or 1 << packet


def load_compressed(
    layout: Layout, packets: Iterable[int], compressor: Compressor, store: Store
) -> Result:
    result = load(layout, packets, store)
    attempts = ((packet, compressor.shrink(data)) for packet, data in result.payloads.items())
    result.compressed = {packet: frame for packet, frame in attempts if frame}
    return result


def save(layout: Layout, packets: Mapping[int, Data], store: Store, result: Result) -> set[int]:
    """The only way by which data reaches the store. Return the packets with a wrong hash."""
    if not packets:
        return set()
    right = {p: _split(layout, p, data) for p, data in packets.items() if matches(layout, p, data)}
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


def _split(layout: Layout, packet: int, data: Data) -> list[tuple[Extent, memoryview]]:
    parts, start, whole = [], 0, memoryview(data)
    for extent in layout.packets[packet]:
        parts.append((extent, whole[start : start + extent.length]))
        start += extent.length
    return parts
