"""Putting verified data into files, in place, once what it replaces has been kept."""

import errno
import os
import stat
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeAlias

from mergecast.agents.disk import linux
from mergecast.agents.disk.backups import Backups, copy
from mergecast.agents.disk.backups.sparse import clear
from mergecast.agents.disk.holdings import Holdings
from mergecast.agents.disk.making_way import Way
from mergecast.agents.disk.problems import insist
from mergecast.agents.disk.shapes import give_mode_and_time
from mergecast.protocol.folders.entries import ZEROS, FileV2
from mergecast.protocol.folders.layout import Extent
from mergecast.protocol.folders.store import Data

Part: TypeAlias = tuple[Extent, Data]
"""A place and its data, which is empty for a place of zeros."""
_Range: TypeAlias = tuple[str, int, int]

_BYTES_PER_WRITEBACK = 4 * 1024 * 1024


class Writer:
    def __init__(self, holdings: Holdings, backups: Backups, way: Way) -> None:
        self._holdings, self._tree, self._backups, self._way = holdings, holdings.tree, backups, way
        self._files, self._attempt = holdings.manifest.files, holdings.problems.attempt
        self.lack_of_room: OSError | None = None
        """While the backups would not fit, no data is replaced."""
        self.to_read_back: set[int] = set()
        """Our own change to a file's times can hide somebody else's."""
        self._unflushed: defaultdict[int, int] = defaultdict(int)

    def put(self, parts: Sequence[Part]) -> set[int]:
        """Return the files that could not be written."""
        holdings, by_file = self._holdings, defaultdict(list)
        for part in parts:
            by_file[part[0].file].append(part)
        holdings.let_go()
        ranges: dict[int, list[_Range]] = {}
        to_write: dict[int, list[Part]] = {}

        def prepare(number: int) -> None:
            to_write[number], ranges[number] = self._prepare(number, by_file[number])

        with suppress(OSError):  # It is tried again for each file, which then gets the blame.
            self._way.rescuer.rescue(holdings.spot(place) for place, _ in parts)
        for number in by_file:
            self._attempt("write", self._files[number].path, partial(prepare, number))
        for number in self._keep_all(ranges):
            del to_write[number]
        holdings.reader.close()
        failed = by_file.keys() - to_write.keys()
        for number, needed in to_write.items():
            writing = partial(self._write, number, needed)
            if needed and not self._attempt("write", self._files[number].path, writing):
                failed.add(number)
        for place, _ in parts:
            if place.file in failed:
                holdings.wrong[place.file].add(place)
                continue
            holdings.wrong.get(place.file, set()).discard(place)
            if place.hash != ZEROS:
                holdings.sources[holdings.content_of(place)] = holdings.spot(place)
        return failed

    def keep(self, ranges: Sequence[_Range]) -> None:
        if ranges:
            if self.lack_of_room:
                raise self.lack_of_room
            self._backups.keep(ranges)

    def replace(self, number: int, content: bytes) -> bool:
        """A small file can become its own backup, which needs no flush."""
        file = self._files[number]
        status = self._tree.status(file.path)
        if self.lack_of_room or not status or self._excess(number, status):
            return False
        self._holdings.reader.close()
        if replaced := self._backups.keep_and_replace(file.path, content):
            self._holdings.note_own_change(number, self._tree.status(file.path))
            self.to_read_back.add(number)
        return replaced

    def open_place(self, number: int) -> os.stat_result | None:
        self._holdings.observe(
            number, status := self._way.clear(self._files[number].path, stat.S_IFREG)
        )
        return status

    @contextmanager
    def changing(self, number: int, flags: int = os.O_WRONLY) -> Iterator[int]:
        """The file, open, ours alone, and no more open to others than it is meant to be."""
        holdings, tree, path = self._holdings, self._tree, self._files[number].path
        if status := self.open_place(number):
            self._backups.note_metadata(path, status)
            if status.st_nlink > 1:  # Its other names are not ours to change.
                self._copy_over(number)
        else:
            self._backups.note_created(path)
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            mode = 0o600 if holdings.manifest.version > 1 else 0o666
            descriptor, status = tree.open_file(path, flags, mode)
        except OSError as error:
            if error.errno != errno.ETXTBSY:
                raise
            self._copy_over(number)  # The running program keeps the old file.
            descriptor, status = tree.open_file(path, flags)
        try:
            if excess := self._excess(number, status):
                os.fchmod(descriptor, status.st_mode & 0o1777 & ~excess)
            may_watch = bool(flags & os.O_WRONLY) and holdings.manifest.version > 1
            with linux.watching(descriptor, enabled=may_watch) as were_alone:
                try:
                    yield descriptor
                finally:
                    holdings.note_own_change(number, os.fstat(descriptor))
                    if flags & os.O_WRONLY and not were_alone():
                        self.to_read_back.add(number)
        finally:
            os.close(descriptor)

    def _prepare(self, number: int, parts: list[Part]) -> tuple[list[Part], list[_Range]]:
        """The parts that are not there yet, and the ranges to keep before they are written."""
        holdings, file = self._holdings, self._files[number]
        self._way.rescuer.rescue(holdings.spot(place) for place, _ in parts)
        if not self.open_place(number):
            return parts, []
        needed, ranges = [], []
        for place, data in parts:
            if (length := min(place.length, holdings.found_length[number] - place.offset)) > 0:
                content, present = bytes(data or place.length), holdings.read_place(place)
                if present == content:  # A good file in a pack with a bad one.
                    continue
                if present is None or not content.startswith(present[:length]):
                    if place.length == file.size and data and self._replace_whole(number, content):
                        return [], []
                    ranges.append((file.path, place.offset, length))
            needed.append((place, data))
        return needed, ranges

    def _replace_whole(self, number: int, content: bytes) -> bool:
        self._way.rescuer.rescue_from(self._files[number].path)
        return self.replace(number, content)

    def _keep_all(self, ranges: dict[int, list[_Range]]) -> list[int]:
        """With one flush, unless a file fails. Return those that do."""
        with suppress(OSError):
            insist(
                self._tree, ".", partial(self.keep, [r for each in ranges.values() for r in each])
            )
            return []
        return [
            number
            for number, each in ranges.items()
            if not self._attempt("back up", self._files[number].path, partial(self.keep, each))
        ]

    def _write(self, number: int, parts: list[Part]) -> None:
        with self.changing(number) as descriptor:
            self._write_parts(descriptor, number, parts)
            if isinstance(file := self._files[number], FileV2):
                with suppress(OSError):  # Finishing names the file if this matters.
                    self._mark(descriptor, file, sum(place.length for place, _ in parts))

    def _mark(self, descriptor: int, file: FileV2, written: int) -> None:
        """Set a time that another program's write would move, even in the same tick of the clock.
        A file that came whole gets its final shape, which saves opening it again."""
        status = os.fstat(descriptor)
        if written == file.size == status.st_size:
            self._way.check_private(file.path)
            give_mode_and_time(descriptor, file)
        else:
            os.utime(descriptor, ns=(status.st_atime_ns, status.st_mtime_ns - 1))

    def _write_parts(self, descriptor: int, number: int, parts: list[Part]) -> None:
        for place, data in parts:
            if not data:
                _make_hole(descriptor, place)
            written = 0
            while written < len(data):
                written += os.pwrite(descriptor, data[written:], place.offset + written)
            self._unflushed[number] += written
        if self._unflushed[number] >= _BYTES_PER_WRITEBACK:
            linux.start_writeback(descriptor)
            del self._unflushed[number]

    def _copy_over(self, number: int) -> None:
        path = self._files[number].path
        self._holdings.reader.close()
        copy(self._tree, path, path)
        self._holdings.note_own_change(number, self._tree.status(path))
        self.to_read_back.add(number)

    def _excess(self, number: int, status: os.stat_result) -> int:
        """The permissions that others have and should not, and those that new data must not get."""
        file = self._files[number]
        return status.st_mode & (0o6077 & ~file.mode) if isinstance(file, FileV2) else 0


def _make_hole(descriptor: int, place: Extent) -> None:
    length, end = os.fstat(descriptor).st_size, place.offset + place.length
    if length < end:
        os.ftruncate(descriptor, end)
    if length > place.offset:
        clear(descriptor, place.offset, end)
