"""Staging: pieces that cannot go into their file yet wait in its *draft*, at their own offsets.

A later run hashes the drafts, so they need no record. Nothing in them is the user's.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TypeAlias

from blake3 import blake3

from mergecast.agents.disk.fs import File, FileSystem, is_ours, way_to
from mergecast.agents.disk.scan.index import Index
from mergecast.agents.disk.scan.sources import Spot
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.layout import Extent
from mergecast.protocol.folders.paths import OWN_FOLDER, to_bytes
from mergecast.protocol.folders.store import Data

Part: TypeAlias = tuple[Extent, Data]
"""A place and its data, which is empty for a place of zeros."""

RESCUED = f"{OWN_FOLDER}/rescued-v1"
"""Where earlier releases put what `rescue` puts into drafts."""

_STAGED = f"{OWN_FOLDER}/staged-v1"
_BYTES_PER_WRITEBACK = 1024 * 1024


class Drafts:
    def __init__(self, fs: FileSystem, tree: Tree, index: Index) -> None:
        self._fs, self._tree, self._index = fs, tree, index
        self._offsets: dict[int, set[int]] = {}
        """By file, where its draft is right."""

    def path(self, number: int) -> str:
        return f"{_STAGED}/{blake3(to_bytes(self._tree.path(number))).hexdigest(16)}"

    def has(self, place: Extent) -> bool:
        return place.offset in self._offsets.get(place.file, ())

    def count(self, number: int) -> int:
        return len(self._offsets.get(number, ()))

    def take_up(self) -> Iterator[int]:
        """Find the pieces that an earlier run has staged. Gives the length of each that is read."""
        with suppress(OSError):
            if not self._fs.names_in_any(_STAGED):
                return
            for number in filter(self._index.count_wrong, range(self._tree.file_count)):
                places = self._index.places(number, wrong_only=True)
                for place in places if self._is_usable(path := self.path(number)) else ():
                    data = self._index.read_spot(Spot(path, place.offset), place.length)
                    if len(data) == place.length and self._tree.hash_of(data) == place.hash:
                        self._note(place)
                    yield len(data)

    def put(self, number: int, parts: Sequence[Part]) -> None:
        with self.open(number) as draft:
            write_parts(draft, parts)
        for place, _ in parts:
            self._note(place)

    def open(self, number: int) -> File:
        self._fs.make_private(_STAGED)
        self._index.release()  # It may have this one open, and not know of its new length.
        if number in self._offsets:
            return self._fs.open(self.path(number), to_write=True)
        self._fs.remove(path := self.path(number))
        return self._fs.create(path)

    def rescue(self, spots: Iterable[Spot]) -> None:
        """Stage the strays at these spots, which are about to be lost.

        When two files have swapped names, each is the only source for the other.
        """
        index, by_path, by_file = self._index, defaultdict(set), defaultdict(list)
        for path, offset in spots:
            by_path[path].add(offset)
        for path, offsets in by_path.items():
            for offset, content in index.sources.strays_in(path).items():
                if offset in offsets:
                    by_file[content.file].append(content)
        for number, contents in by_file.items():
            for content in contents:
                data = index.read(content)
                if len(data) == content.length and self._tree.hash_of(data) == content.hash:
                    self.put(number, [(content, data)])
        if by_file:
            self._fs.flush([*map(self.path, by_file), *way_to(_STAGED), _STAGED])

    def rescue_from(self, paths: Iterable[str], start: int = 0) -> None:
        """All strays in these files that reach beyond `start`."""
        strays = ((path, self._index.sources.strays_in(path)) for path in paths)
        self.rescue(
            Spot(path, offset)
            for path, contents in strays
            for offset, content in contents.items()
            if offset + content.length > start
        )

    def discard(self, number: int) -> None:
        self._offsets.pop(number, None)
        self._fs.remove(self.path(number))

    def tidy_up(self) -> None:
        """Leave only the drafts of files that still lack something."""
        self.rescue_from([RESCUED])
        self._fs.remove(RESCUED)
        for number in [each for each in self._offsets if not self._index.count_wrong(each)]:
            del self._offsets[number]
        needed = set(map(self.path, self._offsets))
        for name in self._fs.names_in_any(_STAGED):
            if f"{_STAGED}/{name}" not in needed:
                self._fs.remove(f"{_STAGED}/{name}")
        if not needed:
            self._fs.remove(_STAGED)

    def _is_usable(self, path: str) -> bool:
        """Anybody else who could write to it could change it after it has been hashed."""
        status = self._fs.status(path)
        return status is not None and status.st_nlink == 1 and is_ours(status)

    def _note(self, place: Extent) -> None:
        self._offsets.setdefault(place.file, set()).add(place.offset)
        self._index.sources.note_staged(place, Spot(self.path(place.file), place.offset))


def write_parts(file: File, parts: Sequence[Part]) -> None:
    for place, data in parts:
        if data:
            file.write(place.offset, data)
        else:
            file.clear(place.offset, place.offset + place.length)
    if sum(len(data) for _, data in parts) >= _BYTES_PER_WRITEBACK:
        file.start_writeback()
