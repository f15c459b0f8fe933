"""Getting each file all of its data, by the method that suits it."""

import errno
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice

from mergecast.agents.disk.fs import Status
from mergecast.agents.disk.repair.drafts import Part, in_batches
from mergecast.agents.disk.repair.updates import (
    COPY_PER_DAMAGE,
    FileUpdate,
    Method,
    needs_update,
    update_for,
)
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.repair.writer import FileWriter
from mergecast.protocol.folders.layout import Extent

_COMPLETED_AT_ONCE, _COPIED_AT_ONCE = 8 * 1024 * 1024, 4 * 1024 * 1024
_CANNOT_RENAME = errno.EACCES, errno.EPERM, errno.EBUSY, errno.ENOSPC


class Updater:
    def __init__(self, space: Workspace, writer: FileWriter, *, is_roomy: bool) -> None:
        self._space, self._index, self._tree = space, space.index, space.tree
        self._sources, self._drafts, self._writer = space.sources, space.drafts, writer
        self._is_roomy = is_roomy
        self._staying: dict[int, Iterator[Extent]] = {}
        self._allowed = Counter[int]()
        """By file, the places that stay, and how many more of them `copy_ahead` may take."""

    def put(self, parts: Sequence[Part]) -> set[int]:
        """Return the files that could not take their parts."""
        by_file: defaultdict[int, list[Part]] = defaultdict(list)
        for part in parts:
            by_file[part[0].file].append(part)
        failures = self._put(by_file)
        # Another program's write came between the backup and ours, so the backup is made again.
        stale = {n: by_file[n] for n, error in failures.items() if error.errno == errno.ESTALE}
        failures = {n: error for n, error in failures.items() if n not in stale} | self._put(stale)
        for number, error in failures.items():
            self._space.problems.note_error("write", self._tree.path(number), error)
        return set(failures)

    def fill(self, number: int) -> Generator[int, None, bool]:
        """Do all for a file that needs no transmission, in steps that give their bytes.
        Return False if the disk refuses."""
        if not needs_update(self._space, number):
            return True
        wrong = self._index.wrong_places(number)
        places = list(filter(self._sources.can_fill, wrong))
        if wrong and not places:
            return True
        try:
            if self._update(number, self._writer.make_way(number)).method is Method.DIRECT:
                for parts in in_batches(self._read(places)):
                    if self.put(parts):
                        return False
                    yield sum(len(data) for _, data in parts)
            yield from self._complete(number)
        except OSError as error:
            self._space.problems.note_error("write", self._tree.path(number), error)
            return False
        return True

    def stage_whole(self, number: int) -> Iterator[int]:
        """Complete its draft from what is at hand, and change nothing else."""
        if not self._drafts.count(number):
            self._drafts.put(number, [])  # An empty file has no place that would begin it.
        yield from self._stage(number, self._index.places(number))

    def put_in(self, number: int) -> None:
        """Make a file the new version, by its whole draft."""
        if status := self._writer.make_way(number):
            self._commit(number, status, self._update(number, status))
        else:
            self._writer.create(number)

    def copy_ahead(self) -> bool:
        """Copy some of the bytes that stay into a draft. Return whether more may be copied."""
        if self._allowed:
            number = next(iter(self._allowed))
            count = max(1, _COPIED_AT_ONCE // self._tree.piece_size)
            if (left := self._allowed.pop(number) - count) > 0:
                self._allowed[number] = left
            with suppress(OSError):  # `fill` meets the error again, and reports it.
                list(self._stage(number, islice(self._staying[number], count + min(0, left))))
        return bool(self._allowed)

    def _put(self, by_file: Mapping[int, list[Part]]) -> dict[int, OSError]:
        failures, to_write, to_keep = {}, {}, {}
        for number, parts in by_file.items():
            try:
                to_write[number], to_keep[number] = self._prepare(number, parts)
            except OSError as error:
                failures[number] = error
        failures |= self._writer.keep({number: each for number, each in to_keep.items() if each})
        for number, parts in to_write.items():
            try:
                if parts and number not in failures:
                    self._writer.write(number, parts)
            except OSError as error:
                failures[number] = error
        return failures

    def _prepare(self, number: int, parts: list[Part]) -> tuple[list[Part], list[Extent]]:
        """Stage what has to wait. Return what may go in now, and the places to keep first."""
        if not (status := self._writer.make_way(number)):
            return parts, []
        needed, at_stake = [], []
        for place, data in parts:
            wanted = bytes(data) if data else bytes(place.length)
            present = self._index.compare(place, wanted)
            if present != wanted:  # A pack may have good files beside a bad one.
                needed.append((place, data))
                if present is None or not wanted.startswith(present):
                    at_stake.append(place)
        if not needed:
            return [], []
        if (update := self._update(number, status)).method is Method.DIRECT:
            if at_stake:
                self._writer.note(number, status)
            return needed, at_stake
        self._drafts.put(number, needed)
        entry, staged = self._tree.file(number), self._drafts.count(number)
        if update.method is Method.RENAME and staged == len(entry.hashes) == len(needed):
            self._commit(number, status, update)  # It has come whole, as small files do.
        elif staged >= self._index.count_wrong(number) and entry.size <= _COMPLETED_AT_ONCE:
            list(self._complete(number))
        elif update.method is Method.RENAME and entry.size > _COMPLETED_AT_ONCE:
            self._allow_copying(number, len(needed))
        return [], []

    def _allow_copying(self, number: int, arrived: int) -> None:
        """In step with what arrives, so that a file that never gets whole takes little space."""
        index = self._index
        if self._is_roomy and not self._space.probe.at("").reflinks:
            wrong, pieces = index.count_wrong(number), len(self._tree.file(number).hashes)
            share = arrived * min((pieces - 1) // max(1, wrong), COPY_PER_DAMAGE)
            self._allowed[number] += share
            self._staying.setdefault(number, filter(index.is_right, index.places(number)))

    def _complete(self, number: int) -> Iterator[int]:
        """If all of the file's data is at hand, make it the new version.

        The last step does that all at once, so that stopping between steps leaves the old one.
        """
        wrong = self._index.wrong_places(number)
        if not all(map(self._sources.can_fill, wrong)) or not needs_update(self._space, number):
            return
        update = self._update(number, self._writer.make_way(number))
        yield from self._stage(number, wrong)
        drafts = self._drafts
        needs_a_copy = update.method is Method.RENAME and not drafts.clone_the_rest(number)
        is_affordable = not update.needs_reflink and drafts.has_space_for_the_rest(number)
        if needs_a_copy and (update.is_forced or is_affordable):
            yield from self._stage(number, self._index.places(number))
        if status := self._writer.make_way(number):  # It may have been opened or edited since.
            self._commit(number, status, self._update(number, status))

    def _commit(self, number: int, status: Status, update: FileUpdate) -> None:
        index = self._index
        self._allowed.pop(number, None)
        self._staying.pop(number, None)
        is_ready = self._drafts.has_all(number, index.places(number))
        if update.method is Method.RENAME and is_ready:
            try:
                self._writer.replace(number, status, update)
            except OSError as error:
                if update.is_forced or error.errno not in _CANNOT_RENAME:
                    raise
            else:
                return
        wrong = index.wrong_places(number)
        if (
            update.is_forced
            or index.is_disturbed(number)
            or not self._drafts.has_all(number, wrong)
        ):
            index.suspect(number)  # It is hashed and tried again.
        else:
            self._writer.patch(number, status, wrong)

    def _stage(self, number: int, places: Iterable[Extent]) -> Iterator[int]:
        lacking = [place for place in places if not self._drafts.has(place)]
        for parts in in_batches(self._read(lacking)):
            self._drafts.put(number, parts)
            yield sum(len(data) for _, data in parts)

    def _read(self, places: Iterable[Extent]) -> Iterator[Part]:
        """Their data, from wherever it is."""
        for place in places:
            data = self._index.read(self._sources.content_of(place)) if place.hash else b""
            if not place.hash or self._space.layout.matches(place, data):
                yield place, data
            else:  # Its source has changed, so it is looked for again.
                self._index.suspect(place.file)

    def _update(self, number: int, status: Status | None) -> FileUpdate:
        return update_for(self._space, number, status, in_place=self._space.options.in_place)
