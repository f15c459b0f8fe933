"""Getting each file all of its data, by the method that suits it."""

import errno
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence

from mergecast.agents.disk.fs import Status
from mergecast.agents.disk.repair.drafts import Part
from mergecast.agents.disk.repair.methods import Method, is_in_use, is_kept_whole, method_for
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.repair.writer import Writer
from mergecast.protocol.folders.layout import Extent

_BYTES_PER_BATCH = 8 * 1024 * 1024
_CANNOT_RENAME = errno.EACCES, errno.EPERM, errno.EBUSY


class Updater:
    def __init__(self, space: Workspace, writer: Writer) -> None:
        self._space, self._index, self._tree = space, space.index, space.tree
        self._drafts, self._writer = space.drafts, writer

    def put(self, parts: Sequence[Part]) -> set[int]:
        """Return the files that could not take their parts."""
        by_file: defaultdict[int, list[Part]] = defaultdict(list)
        for part in parts:
            by_file[part[0].file].append(part)
        failures = self._put(by_file)
        # Another program's write came between the backup and ours, so the backup is made again.
        again = {n: by_file[n] for n, error in failures.items() if error[1].errno == errno.ESTALE}
        failures = {n: each for n, each in failures.items() if n not in again} | self._put(again)
        for number, (verb, error) in failures.items():
            self._space.problems.note_error(verb, self._tree.path(number), error)
        return set(failures)

    def fill(self, number: int) -> Generator[int, None, bool]:
        """Do all for a file that needs no transmission, in steps that give their bytes.
        Return False if the disk refuses."""
        index, entry = self._index, self._tree.file(number)
        if not index.count_wrong(number) and index.found(number).size <= entry.size:
            return True
        places = [*filter(index.sources.can_fill, index.places(number, wrong_only=True))]
        if not places and index.count_wrong(number):
            return True
        try:
            if self._method(number, self._writer.make_way(number)) is Method.DIRECT:
                for parts in self._read(places):
                    if self.put(parts):
                        return False
                    yield sum(len(data) for _, data in parts)
            yield from self.complete(number)
        except OSError as error:
            self._space.problems.note_error("write", entry.path, error)
            return False
        return True

    def complete(self, number: int, *, detach: bool = False) -> Iterator[int]:
        """If all of the file's data is at hand, make it the new version.

        The last step does that all at once, so that stopping between steps leaves the old one.
        """
        index, size = self._index, self._tree.file(number).size
        wrong = list(index.places(number, wrong_only=True))
        if not (status := self._writer.make_way(number)) or (
            index.is_disturbed(number) and not wrong
        ):
            return
        if not (wrong or detach or status.st_size > size) or not all(
            map(index.sources.can_fill, wrong)
        ):
            return
        method = Method.DETACH if detach else self._method(number, status)
        if method is Method.RENAME and not self._has_room_for_a_copy(number):
            method = Method.PATCH
        yield from self._stage(number, index.places(number) if method.renames else wrong)
        if status := self._writer.make_way(number):
            self._commit(number, status, method)

    def _commit(self, number: int, status: Status, method: Method) -> None:
        space, index, path = self._space, self._index, self._tree.path(number)
        is_detached = self._method(number, status) is Method.DETACH or method is Method.DETACH
        if (method.renames or is_detached) and all(map(self._drafts.has, index.places(number))):
            whole = is_kept_whole(space, number) or index.is_disturbed(number)
            try:
                self._writer.replace(number, status, keep_whole=whole or is_in_use(space, path))
            except OSError as error:
                if is_detached or error.errno not in _CANNOT_RENAME:
                    raise
            else:
                return
        wrong = list(index.places(number, wrong_only=True))
        if is_detached or index.is_disturbed(number) or not all(map(self._drafts.has, wrong)):
            index.suspect(number)  # Things have changed since it was staged, so it is tried again.
        else:
            self._patch(number, status, wrong)

    def _patch(self, number: int, status: Status, wrong: list[Extent]) -> None:
        self._writer.note(number, status)
        for error in self._writer.keep({number: wrong}).values():
            raise error
        if status.st_size > self._tree.file(number).size:
            self._writer.cut_off(number, status)
        for parts in self._read(wrong):
            self._writer.write(number, parts)
        if not self._index.count_wrong(number):
            self._drafts.discard(number)

    def _put(self, by_file: dict[int, list[Part]]) -> dict[int, tuple[str, OSError]]:
        failures, to_write, to_keep = {}, {}, {}
        for number, parts in by_file.items():
            try:
                to_write[number], to_keep[number] = self._prepare(number, parts)
            except OSError as error:
                failures[number] = "write", error
        for number, failure in self._writer.keep({n: p for n, p in to_keep.items() if p}).items():
            failures[number] = "back up", failure
        for number, parts in to_write.items():
            try:
                if parts and number not in failures:
                    self._writer.write(number, parts)
            except OSError as error:
                failures[number] = "write", error
        return failures

    def _prepare(self, number: int, parts: list[Part]) -> tuple[list[Part], list[Extent]]:
        """Stage what has to wait. Return what may go in now, and the places to keep first."""
        index, needed, at_stake = self._index, [], []
        status = self._writer.make_way(number)
        for place, data in parts:
            content = bytes(data or place.length) if status else b""
            present = index.compare(place, content) if status else b""
            if not status or present != content:  # A pack may have good files beside a bad one.
                needed.append((place, data))
                if present is None or not content.startswith(present):
                    at_stake.append(place)
        if not needed:
            return [], []
        if self._method(number, status) is Method.DIRECT:
            if at_stake:
                self._writer.note(number, status)
            return needed, at_stake
        self._drafts.put(number, needed)
        is_short = self._tree.file(number).size <= _BYTES_PER_BATCH
        if is_short and self._drafts.count(number) >= index.count_wrong(number):
            for _ in self.complete(number):
                pass
        return [], []

    def _stage(self, number: int, places: Iterable[Extent]) -> Iterator[int]:
        for parts in self._read([place for place in places if not self._drafts.has(place)]):
            self._drafts.put(number, parts)
            yield sum(len(data) for _, data in parts)

    def _read(self, places: Iterable[Extent]) -> Iterator[list[Part]]:
        """Their data in batches, from wherever it is."""
        index, room = self._index, _BYTES_PER_BATCH
        parts: list[Part] = []
        for place in places:
            data = index.read(index.sources.content_of(place)) if place.hash else b""
            if place.hash and not self._space.layout.matches(place, data):
                index.suspect(place.file)  # Its source has changed, so it is looked for again.
                continue
            parts.append((place, data))
            if (room := room - max(len(data), place.length // 64)) <= 0:
                yield parts
                parts, room = [], _BYTES_PER_BATCH
        if parts:
            yield parts

    def _method(self, number: int, status: Status | None) -> Method:
        return method_for(self._space, number, status, in_place=self._space.options.in_place)

    def _has_room_for_a_copy(self, number: int) -> bool:
        size, piece = self._tree.file(number).size, self._tree.piece_size
        lacking = size - self._drafts.count(number) * piece
        disk = self._space.fs.space("") if lacking > 0 else None
        return not disk or disk.free >= lacking + self._index.bytes_at_stake(number)
