"""A folder as the store of a repair. The files themselves are the only state, so an agent that is
killed resumes by hashing them again."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from mergecast.agents.disk.backups import Backups, copy
from mergecast.agents.disk.flushing import syncing
from mergecast.agents.disk.tree import Tree
from mergecast.protocol import SwarmError
from mergecast.protocol.folders.entries import File
from mergecast.protocol.folders.layout import Extent, Layout, extents_of

_Stamp: TypeAlias = tuple[int, int, int] | None
_MANY_FILES = 200


class FolderStore:
    def __init__(self, tree: Tree, layout: Layout, backups: Backups) -> None:
        self._tree, self._layout, self._backups = tree, layout, backups
        self._manifest = layout.manifest
        self._stamps: dict[int, _Stamp] = {}
        """Each file as we last knew it, to notice changes that are not ours."""
        self._disturbed: set[int] = set()
        self._written: set[int] = set()
        self._finished: set[int] = set()
        self._ours_from: dict[int, int] = {}
        """The length at which each file was found. What lies beyond, we wrote."""

    def holds(self, extent: Extent) -> bool:
        return self._layout.matches(extent, self.read(extent))

    def search(self) -> list[Extent] | None:
        return None

    def fill(self) -> bool:
        return False

    def write(self, parts: Sequence[tuple[Extent, bytes | memoryview]]) -> list[Extent]:
        for extent, data in parts:
            self._write(extent, data)
        return []

    def read(self, extent: Extent) -> bytes:
        path = self._manifest.files[extent.file].path
        with self._tree.explaining("read", path):
            try:
                with self._tree.file(path) as (descriptor, status):
                    self._observe(extent.file, status)
                    return os.pread(descriptor, extent.length, extent.offset)
            except FileNotFoundError:
                self._observe(extent.file, None)
                return b""

    def _write(self, extent: Extent, data: bytes | memoryview) -> None:
        self._tree.forget_folders()
        present, content = self.read(extent), bytes(data)
        if present == content:  # a good file in a pack with a bad one
            return
        file = self._manifest.files[extent.file]
        self._written.add(extent.file)
        with self._tree.explaining("write", file.path):
            found = present[: max(0, self._ours_from[extent.file] - extent.offset)]
            if not content.startswith(found) and not self._is_hole(file.path, extent):
                if extent.length == file.size and self._replace(extent.file, content):
                    return
                self._backups.keep(file.path)
            with self._changing(extent.file) as descriptor:
                written = 0
                while written < len(data):
                    written += os.pwrite(descriptor, data[written:], extent.offset + written)

    def disturbed(self) -> list[int]:
        """Files that we wrote count too: our own change to a stamp can hide somebody else's."""
        self._look_again(list(self._stamps))
        suspects, self._disturbed, self._written = self._disturbed | self._written, set(), set()
        self._finished -= suspects
        return sorted(suspects)

    def finish(self, files: Sequence[int]) -> None:
        self._tree.forget_folders()
        for number in files:
            with self._tree.explaining("write", self._manifest.files[number].path):
                self._shape(number)
        if len(files) > _MANY_FILES:
            os.sync()  # one flush for all; the calls below are then quick, and report errors
        with self._tree.explaining("sync", ""), syncing() as add:
            for number in files:
                path = self._manifest.files[number].path
                with self._tree.explaining("sync", path), self._tree.file(path) as (descriptor, _):
                    add(descriptor)
        self._finished.update(files)

    def finish_folders(self) -> None:
        self._backups.finish()
        self._tree.check_in_place()
        folders = ["", *self._manifest.folders]
        for path in folders:
            with self._tree.explaining("create", path):
                self._tree.folder(path, create=True)
        with self._tree.explaining("sync", ""), syncing() as add:
            for path in folders:
                with self._tree.explaining("sync", path):
                    add(self._tree.folder(path))

    def confirm(self) -> None:
        """Raise unless what was finished still is. An agent may wait long for slower ones."""
        self._tree.check_in_place()
        self._look_again(self._finished)
        changed = sorted(self._finished & self._disturbed)
        if changed or not all(map(self._tree.has_folder, self._manifest.folders)):
            self.finish(changed)
            self.finish_folders()

    def _look_again(self, files: Iterable[int]) -> None:
        self._tree.forget_folders()
        for number in sorted(files):
            path = self._manifest.files[number].path
            with self._tree.explaining("read", path):
                self._observe(number, self._tree.status(path))

    def _shape(self, number: int) -> None:
        file = self._manifest.files[number]
        status = self._tree.status(file.path)
        self._observe(number, status)
        if number in self._disturbed:  # since the last check, and too late to ask the others
            extents = extents_of(self._manifest, number)
            if not all(map(self.holds, extents)):
                raise SwarmError(
                    f"something else changed {self._tree.location / file.path} "
                    "as the repair ended; run it again"
                )
        if status and has_shape(status, file):
            return
        if status and status.st_size > file.size:
            if file.size <= self._manifest.piece_size:
                content = b"".join(map(self.read, extents_of(self._manifest, number)))
                self._replace(number, content)
            self._backups.keep(file.path)
        with self._changing(number) as descriptor:
            status = os.fstat(descriptor)
            if status.st_size != file.size:
                os.ftruncate(descriptor, file.size)
            if bool(status.st_mode & stat.S_IXUSR) != file.executable:
                mode = stat.S_IMODE(status.st_mode) & 0o666
                executable = mode | stat.S_IXUSR | (mode & 0o044) >> 2  # by whoever may read it
                os.fchmod(descriptor, executable if file.executable else mode)

    def _replace(self, number: int, content: bytes) -> bool:
        path = self._manifest.files[number].path
        if replaced := self._backups.keep_and_replace(path, content):
            self._stamps[number] = _stamp(self._tree.status(path))
        return replaced

    @contextmanager
    def _changing(self, number: int) -> Iterator[int]:
        """The file, open for writing, and ours alone."""
        tree, path = self._tree, self._manifest.files[number].path
        status = tree.status(path)
        self._observe(number, status)
        if status and status.st_nlink > 1:  # its other names are not ours to change
            copy(tree, path, path)
        read_only = status is not None and not status.st_mode & stat.S_IWUSR
        if read_only:
            with tree.file(path) as (descriptor, status):
                os.fchmod(descriptor, stat.S_IMODE(status.st_mode) | stat.S_IWUSR)
        with tree.file(path, os.O_WRONLY | os.O_CREAT) as (descriptor, status):
            if read_only:
                os.fchmod(descriptor, stat.S_IMODE(status.st_mode) & ~stat.S_IWUSR)
            yield descriptor
            self._stamps[number] = _stamp(os.fstat(descriptor))

    def _observe(self, number: int, status: os.stat_result | None) -> None:
        stamp = _stamp(status)
        if number not in self._stamps or self._stamps[number] != stamp:
            if number in self._stamps:
                self._disturbed.add(number)
                self._backups.outdate(self._manifest.files[number].path)
            self._stamps[number] = stamp
            self._ours_from[number] = status.st_size if status else 0

    def _is_hole(self, path: str, extent: Extent) -> bool:
        """Gaps that an interrupted repair left hold nothing worth keeping."""
        with self._tree.file(path) as (descriptor, _):
            try:
                return (
                    os.lseek(descriptor, extent.offset, os.SEEK_DATA)
                    >= extent.offset + extent.length
                )
            except OSError as error:
                return error.errno == errno.ENXIO


def has_shape(status: os.stat_result, file: File) -> bool:
    return status.st_size == file.size and bool(status.st_mode & stat.S_IXUSR) == file.executable


def _stamp(status: os.stat_result | None) -> _Stamp:
    return (status.st_ino, status.st_size, status.st_ctime_ns) if status else None
