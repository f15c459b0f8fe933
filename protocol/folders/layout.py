"""How a manifest's files map to packets.

Packets are numbered in three runs: the pieces of large files, then *packs* of small files, then
each small file that shares a pack. The last are a fallback: when every member lacks a different
file of one pack, nobody holds the pack, and its files travel singly.

In version 2, a content has a packet only where it first occurs, and zeros have none.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol import bitmaps
from mergecast.protocol.folders.entries import ZEROS
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.limits import MAX_GENERATION_BYTES, MAX_GENERATION_PACKETS

_MOST_TAKEN_SINGLY = 16


class Extent(NamedTuple):
    """One hashed stretch of one file."""

    file: int
    offset: int
    length: int
    hash: str


def extents_of(manifest: Manifest, number: int) -> list[Extent]:
    file, size = manifest.files[number], manifest.piece_size
    if len(hashes := file.hashes) == 1:  # This shares the file's own number for its size.
        return [Extent(number, 0, file.size, hashes[0])]
    return [
        Extent(number, at * size, min(size, file.size - at * size), hash_)
        for at, hash_ in enumerate(hashes)
    ]


class Layout:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        size = manifest.piece_size
        self.capacity = min(MAX_GENERATION_PACKETS, MAX_GENERATION_BYTES // size)
        self._first: dict[str | tuple[str, int], Extent] = {}
        """By hash, which saves a key each. A hash that is claimed for a second length has both."""
        self._repeats: dict[Extent, list[Extent]] = {}
        self.packets: list[tuple[Extent, ...]] = [(each,) for each in self._new(small=False)]
        packs: list[list[Extent]] = []
        space = 0
        for extent in self._new(small=True):
            if extent.length > space:
                packs.append([])
                space = size
            packs[-1].append(extent)
            space -= extent.length
        first_pack = len(self.packets)
        self.packets += map(tuple, packs)
        self.piece_count = len(self.packets)
        self.pieces = (1 << self.piece_count) - 1
        self.singles: dict[int, range] = {}
        """The packets of each pack's files, for packs of two or more."""
        for number, pack in enumerate(packs, first_pack):
            if len(pack) > 1:
                self.singles[number] = range(len(self.packets), len(self.packets) + len(pack))
                self.packets += ((extent,) for extent in pack)
        self.packs = bitmaps.from_numbers(self.singles)
        """Those that have singles."""
        self._packs = np.array([*self.singles], np.intp)
        self._pack_sizes = np.array([len(each) for each in self.singles.values()], np.intp)

    def length(self, packet: int) -> int:
        return sum(extent.length for extent in self.packets[packet])

    def matches(self, extent: Extent, data: bytes | memoryview) -> bool:
        return len(data) == extent.length and self.manifest.hash_of(data) == extent.hash

    def places(self, extent: Extent) -> list[Extent]:
        """Everywhere that the content of a packet's extent belongs, itself first."""
        return [extent, *self._repeats.get(extent, ())]

    def with_content(self, hash_: str, length: int) -> Extent | None:
        """The extent by which this content travels. Version 1 knows contents only by place."""
        return self._first.get(self._key(hash_, length))

    def packets_of(self, extents: Sequence[Extent]) -> int:
        """The smallest packets that hold these extents."""
        wanted = set(extents)
        alone = ((p, each[0]) for p, each in enumerate(self.packets) if len(each) == 1)
        return bitmaps.from_numbers(p for p, extent in alone if extent in wanted)

    def normalized(self, has: int) -> int:
        """The same holdings, with a pack in place of its files wherever all are held."""
        if not self.singles:
            return has
        held = bitmaps.to_mask(has, len(self.packets))
        held[self._packs] |= self._by_pack(np.logical_and, held[self.piece_count :])
        held[self.piece_count :] &= ~self._in_held_pack(held)
        return bitmaps.from_mask(held)

    def expanded(self, has: int) -> int:
        """The same holdings, with the files of each held pack as well."""
        return has | self._singles_of(has)

    def missing(self, has: int) -> int:
        """The packets that would add something to these holdings."""
        return (1 << len(self.packets)) - 1 & ~self.expanded(has)

    def lacking(self, has: int, skips: int) -> int:
        """The pieces and packs of which a member still asks for something."""
        if not skips:
            return self.pieces & ~has
        known = (1 << len(self.packets)) - 1
        return self.pieces & ~self.normalized((has | skips & ~self.packs) & known)

    def bytes_in(self, packets: int) -> int:
        """A pack counts only by those of its singles that are among them."""
        return sum(self.packets[p][0].length for p in bitmaps.to_numbers(packets & ~self.packs))

    def skipped(self, has: int, unwanted: int) -> int:
        """What a member does not ask for. That includes the packs whose files it takes singly:
        those that are partly unwanted, and those of which it lacks little."""
        if not self.singles or not (has | unwanted) >> self.piece_count:
            return unwanted & ~has
        first, count = self.piece_count, len(self.packets)
        lacked = bitmaps.to_mask(self.missing(has | unwanted), count)[first:]
        files, lengths = self._by_pack(np.add, lacked.astype(np.intp)), self._lengths_of_singles
        is_light = 2 * self._by_pack(np.add, lacked * lengths) <= self._by_pack(np.add, lengths)
        is_opened = (files == 1) | is_light & (files <= _MOST_TAKEN_SINGLY)
        is_opened |= self._by_pack(np.logical_or, bitmaps.to_mask(unwanted, count)[first:])
        return (unwanted | bitmaps.from_numbers(self._packs[is_opened])) & ~self.expanded(has)

    def as_asked(self, has_sets: Sequence[int], skip_sets: Sequence[int]) -> list[int]:
        """The has-sets without the packets that are skipped by all who lack them."""
        if not any(skip_sets):
            return list(has_sets)
        known = (1 << len(self.packets)) - 1
        missing = {has: self.missing(has & known) for has in set(has_sets)}
        pairs = zip(has_sets, skip_sets, strict=True)
        asked = bitmaps.union(missing[has] & ~skips for has, skips in pairs)
        idle = bitmaps.union(missing.values()) & ~asked
        return [(has | self.expanded(has & idle)) & ~idle for has in has_sets]

    def travelling(self, has_sets: Sequence[int]) -> int:
        """The packets that an exchange is about: pieces, and the files of packs that nobody has."""
        available = bitmaps.union(has_sets) & (1 << len(self.packets)) - 1
        return available & ~self._singles_of(available)

    def lacked(self, has_sets: Sequence[int]) -> list[int]:
        """What some member lacks and another has: pieces, and apart from them single files,
        so that the frames of those can be short."""
        travelling = self.travelling(has_sets)
        lacked = bitmaps.union(travelling & ~has for has in has_sets)
        return [lacked & self.pieces, lacked & ~self.pieces]

    def incomplete_files(self, has: int) -> list[int]:
        lacking = (p for p in bitmaps.to_numbers(self.missing(has)) if p not in self.singles)
        return sorted({place.file for p in lacking for place in self.places(self.packets[p][0])})

    def pieces_of(self, files: Sequence[int]) -> list[int]:
        wanted = set(files)
        repeated = {
            extent for extent, rest in self._repeats.items() if any(p.file in wanted for p in rest)
        }
        return [
            piece
            for piece in range(self.piece_count if wanted else 0)
            if any(each.file in wanted or each in repeated for each in self.packets[piece])
        ]

    def _new(self, *, small: bool) -> Iterator[Extent]:
        """The extents of the small files, or of the others, that need a packet."""
        manifest = self.manifest
        for number, file in enumerate(manifest.files):
            if (file.size < manifest.piece_size) == small:
                found = extents_of(manifest, number)
                yield from found if manifest.version == 1 else filter(self._note_if_new, found)

    def _key(self, hash_: str, length: int) -> str | tuple[str, int]:
        first = self._first.get(hash_)
        return hash_ if first is None or first.length == length else (hash_, length)

    def _note_if_new(self, extent: Extent) -> bool:
        if extent.hash == ZEROS:
            return False
        first = self._first.setdefault(self._key(extent.hash, extent.length), extent)
        if first is not extent:
            self._repeats.setdefault(first, []).append(extent)
        return first is extent

    def _singles_of(self, has: int) -> int:
        if not self.singles:
            return 0
        held = bitmaps.to_mask(has, len(self.packets))
        return bitmaps.from_mask(self._in_held_pack(held)) << self.piece_count

    @cached_property
    def _lengths_of_singles(self) -> NDArray[np.intp]:
        return np.array([single.length for (single,) in self.packets[self.piece_count :]], np.intp)

    def _by_pack(self, operation: np.ufunc, of_singles: NDArray[Any]) -> NDArray[Any]:
        starts = np.cumsum(self._pack_sizes) - self._pack_sizes
        return operation.reduceat(of_singles, starts)

    def _in_held_pack(self, held: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.repeat(held[self._packs], self._pack_sizes)
