"""How a manifest's files map to packets.

Packets are numbered in three runs: the pieces of large files, then *packs* of small files, then
each small file that shares a pack. The last are a fallback: when every member lacks a different
file of one pack, nobody holds the pack, and its files travel singly.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mergecast.protocol import bitmaps
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.limits import MAX_GENERATION_BYTES, MAX_GENERATION_PACKETS


class Extent(NamedTuple):
    """One hashed stretch of one file."""

    file: int
    offset: int
    length: int
    sha256: str

    def matches(self, data: bytes | memoryview) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256


def extents_of(manifest: Manifest, number: int) -> list[Extent]:
    file, size = manifest.files[number], manifest.piece_size
    return [
        Extent(number, at * size, min(size, file.size - at * size), sha256)
        for at, sha256 in enumerate(file.sha256)
    ]


class Store(Protocol):
    """Where the files are. Only jobs use it, so that the state machine itself does no I/O."""

    def read(self, extent: Extent) -> bytes:
        """Whatever is there, which may be short or wrong."""

    def write(self, extent: Extent, data: bytes | memoryview) -> None:
        """Put verified data in place."""

    def disturbed(self) -> list[int]:
        """The files that something else may have changed since they were read."""

    def finish(self, files: Sequence[int]) -> None:
        """Give whole files their exact length and mode, and make them durable."""

    def finish_folders(self) -> None:
        """Create the folders that no file needed, and make all of them durable."""


class Layout:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        size = manifest.piece_size
        self.capacity = min(MAX_GENERATION_PACKETS, MAX_GENERATION_BYTES // size)
        self.packets: list[tuple[Extent, ...]] = []
        packs: list[list[Extent]] = []
        room = 0
        for number, file in enumerate(manifest.files):
            extents = extents_of(manifest, number)
            if file.size >= size:
                self.packets += [(extent,) for extent in extents]
            elif file.size:
                if file.size > room:
                    packs.append([])
                    room = size
                packs[-1] += extents
                room -= file.size
        first_pack = len(self.packets)
        self.packets += map(tuple, packs)
        self.piece_count = len(self.packets)
        self.pieces = (1 << self.piece_count) - 1
        self.singles: dict[int, range] = {}
        """The packets of each pack's files, for packs of two or more."""
        for number, pack in enumerate(packs, first_pack):
            if len(pack) > 1:
                self.singles[number] = range(len(self.packets), len(self.packets) + len(pack))
                self.packets += [(extent,) for extent in pack]

    def length(self, packet: int) -> int:
        return sum(extent.length for extent in self.packets[packet])

    def normalized(self, has: int) -> int:
        """The same holdings, with a pack in place of its files wherever all are held."""
        held = bitmaps.to_mask(has, len(self.packets))
        for pack, singles in self.singles.items():
            if held[pack] or held[singles.start : singles.stop].all():
                held[pack], held[singles.start : singles.stop] = True, False
        return bitmaps.from_mask(held)

    def expanded(self, has: int) -> int:
        """The same holdings, with the files of each held pack as well."""
        return has | self._singles_of(has)

    def missing(self, has: int) -> int:
        """The packets that would add something to these holdings."""
        return (1 << len(self.packets)) - 1 & ~self.expanded(has)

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
        held = bitmaps.to_mask(self.expanded(has), len(self.packets))
        lacking = (p for p, is_held in enumerate(held.tolist()) if not is_held)
        return sorted({self.packets[p][0].file for p in lacking if p not in self.singles})

    def pieces_of(self, files: Sequence[int]) -> list[int]:
        wanted = set(files)
        pieces = range(self.piece_count if wanted else 0)
        return [p for p in pieces if any(extent.file in wanted for extent in self.packets[p])]

    def _singles_of(self, has: int) -> int:
        held = bitmaps.to_mask(has, len(self.packets))
        return bitmaps.from_numbers(
            single for pack, singles in self.singles.items() if held[pack] for single in singles
        )
