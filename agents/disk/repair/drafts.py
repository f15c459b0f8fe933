"""Staging: pieces that cannot go into their file yet wait in its *draft*, at their own offsets.

A later run hashes the drafts, so they need no record. Nothing in them is the user's.
"""

import errno
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import contextmanager, suppress
from typing import TypeAlias

from blake3 import blake3

from mergecast.agents.disk.fs import File, FileSystem, Status, is_owned, parent_of, way_to
from mergecast.agents.disk.fs.abilities import AbilityTests
from mergecast.agents.disk.fs.copying import lies_in_a_mount, scratch_path
from mergecast.agents.disk.scan.index import Index
from mergecast.agents.disk.scan.sources import Sources, Spot
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.layout import Extent
from mergecast.protocol.folders.paths import OWN_FOLDER, to_bytes
from mergecast.protocol.folders.store import Data

Part: TypeAlias = tuple[Extent, Data]
"""A place and its data, which is empty for a place of zeros."""

RESCUED = f"{OWN_FOLDER}/rescued-v1"
"""Where earlier releases put what `rescue` puts into drafts."""

LEAST_CLONED = 8 * 1024 * 1024

_STAGED = f"{OWN_FOLDER}/staged-v1"
_BYTES_PER_BATCH = 2 * 1024 * 1024
_ONLY_THE_START = frozenset([0])  # Small files share it, which saves 200 bytes each.


class Drafts:
    folder = _STAGED

    def __init__(
        self, fs: FileSystem, tree: Tree, index: Index, sources: Sources, probe: AbilityTests
    ) -> None:
        self._fs, self._tree, self._index = fs, tree, index
        self._sources, self._probe = sources, probe
        self._offsets: dict[int, Set[int]] = {}
        """By file, where its draft is right."""
        self._stamps: dict[int, int | None] = {}

    def path(self, number: int) -> str:
        return f"{_STAGED}/{blake3(to_bytes(self._tree.path(number))).hexdigest(16)}"

    def has(self, place: Extent) -> bool:
        return place.offset in self._offsets.get(place.file, ())

    def is_whole(self, number: int) -> bool:
        return self.has_all(number, self._index.places(number)) and number in self._offsets

    def has_all(self, number: int, places: Iterable[Extent]) -> bool:
        self._forget_if_changed(number)
        return all(map(self.has, places))

    def has_space_for_the_rest(self, number: int) -> bool:
        entry = self._tree.file(number)
        lacking = entry.size - self.count(number) * self._tree.piece_size
        needs = {"": lacking + self._index.bytes_at_stake(number)} if lacking > 0 else {}
        if lies_in_a_mount(self._fs, entry.path):  # It is copied there once more.
            needs[parent_of(entry.path)] = entry.size
        disks = ((self._fs.capacity(folder), need) for folder, need in needs.items())
        return all(not disk or disk.free >= need for disk, need in disks)

    def count(self, number: int) -> int:
        return len(self._offsets.get(number, ()))

    def take_up(self) -> Iterator[int]:
        """Find the pieces that an earlier run has staged. Gives the length of each that is read."""
        with suppress(OSError):
            if not self._fs.names_in_any(_STAGED):
                return
            for number in filter(self._index.count_wrong, range(self._tree.file_count)):
                if not self._is_usable(path := self.path(number)):
                    continue
                self._stamps[number] = _stamp(self._fs.status(path))
                for place in self._index.wrong_places(number):
                    data = self._index.read_spot(Spot(path, place.offset), place.length)
                    if len(data) == place.length and self._tree.hash_of(data) == place.hash:
                        self._note(place, path)
                    yield len(data)

    def put(self, number: int, parts: Sequence[Part]) -> None:
        self._forget_if_changed(number)
        with self.open(number) as draft:
            for part in parts:
                write_part(draft, part)
            if len(parts) > 1:
                draft.start_writeback()
                # Another program's write then moves the time even in the same tick of the clock.
                draft.set_time(draft.status().st_mtime_ns - 1)
        path = self.path(number)
        self._offsets.setdefault(number, set())
        for place, _ in parts:
            self._note(place, path)

    @contextmanager
    def reading(self, number: int, places: Sequence[Extent]) -> Iterator[Iterator[Part]]:
        """Their data, all of which has been hashed once more before the first is given."""
        if not places:
            yield iter(())
            return
        with self._fs.open(self.path(number)) as draft:

            def data_of(place: Extent) -> bytes:
                return draft.read(place.offset, place.length) if place.hash else b""

            if any(self._tree.hash_of(data_of(place)) != place.hash for place in places):
                self._forget(number)
                raise OSError(errno.EIO, "its staged data is damaged; run the repair again")
            yield ((place, data_of(place)) for place in places)

    def clone_the_rest(self, number: int) -> bool:
        """Complete a large draft at once, where it can share the old file's blocks."""
        index, wrong = self._index, self._index.wrong_places(number)
        lacking = self._tree.file(number).size - len(wrong) * self._tree.piece_size
        if lacking < LEAST_CLONED or not self._probe.at("").reflinks:
            return False
        with scratch_path(self._fs, "") as scratch:
            with self._fs.open(self._tree.path(number)) as old, self._fs.create(scratch) as new:
                if not (self.has_all(number, wrong) and new.share_blocks_of(old)):
                    return False
                if index.observe(number, old.status()) or index.is_disturbed(number):
                    return False
                with self.reading(number, wrong) as parts:
                    for part in parts:
                        write_part(new, part)
            self._fs.make_private(_STAGED)
            self._fs.rename(scratch, self.path(number))
        self._stamps[number] = _stamp(self._fs.status(self.path(number)))
        self._offsets[number] = {place.offset for place in index.places(number)}
        return True

    @contextmanager
    def open(self, number: int) -> Iterator[File]:
        self._fs.make_private(_STAGED)
        self._index.release()  # It may have this one open, and not know of its new length.
        path, is_begun = self.path(number), number in self._offsets
        if not is_begun:
            self._fs.remove(path)
        with self._fs.open(path, to_write=True) if is_begun else self._fs.create(path) as draft:
            try:
                yield draft
            finally:
                self._stamps[number] = _stamp(draft.status())

    def rescue(self, spots: Iterable[Spot]) -> None:
        """Stage the strays that reach into the pieces at these spots, which are about to be lost.

        When two files have swapped names, each is the only source for the other.
        """
        index, by_path, by_file = self._index, defaultdict(set), defaultdict(list)
        size = self._tree.piece_size
        for path, offset in spots:
            by_path[path].add(offset // size)
        for path, pieces in by_path.items():
            for offset, content in self._sources.strays_in(path).items():
                if offset // size in pieces or (offset + content.length - 1) // size in pieces:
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
        strays = ((path, self._sources.strays_in(path)) for path in paths)
        self.rescue(
            Spot(path, offset)
            for path, contents in strays
            for offset, content in contents.items()
            if offset + content.length > start
        )

    def discard(self, number: int) -> None:
        self._stamps.pop(number, None)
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

    def _forget_if_changed(self, number: int) -> None:
        """The user may remove `.mergecast`, or change what is in it, at any time."""
        if number in self._offsets and self._stamps[number] != _stamp(
            self._fs.status(self.path(number))
        ):
            self._forget(number)

    def _forget(self, number: int) -> None:
        self._offsets.pop(number, None)
        for content in self._sources.strays_in(self.path(number)).values():
            self._sources.forget(content)
        self._index.suspect(number)

    def _is_usable(self, path: str) -> bool:
        """Anybody else who could write to it could change it after it has been hashed."""
        status = self._fs.status(path)
        return status is not None and status.st_nlink == 1 and is_owned(status)

    def _note(self, place: Extent, path: str) -> None:
        offsets = self._offsets.get(place.file, ())
        if not (offsets or place.offset):
            self._offsets[place.file] = _ONLY_THE_START
        elif isinstance(offsets, set):
            offsets.add(place.offset)
        else:
            self._offsets[place.file] = {*offsets, place.offset}
        self._sources.note_staged(place, Spot(path, place.offset))


def discard_all(fs: FileSystem) -> None:
    with suppress(OSError):
        for name in fs.names_in_any(_STAGED):
            fs.remove(f"{_STAGED}/{name}")
        fs.remove(_STAGED)


def _stamp(status: Status | None) -> int | None:
    return status.st_mtime_ns << 64 | status.st_size if status else None


def write_part(file: File, part: Part) -> None:
    place, data = part
    if data:
        file.write(place.offset, data)
    else:
        file.clear(place.offset, place.offset + place.length)


def in_batches(parts: Iterable[Part]) -> Iterator[list[Part]]:
    batch, size = [], 0
    for place, data in parts:
        batch.append((place, data))
        size += len(data) if data else place.length // 64  # A hole costs little, but not nothing.
        if size >= _BYTES_PER_BATCH:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
