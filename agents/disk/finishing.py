"""The end of a repair: lengths, modes and times, links and folders, and making it all durable."""

import errno
import os
import stat
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from mergecast.agents.disk import linux
from mergecast.agents.disk.backups import Backups
from mergecast.agents.disk.flushing import syncing
from mergecast.agents.disk.holdings import Holdings, Spot
from mergecast.agents.disk.making_way import Way
from mergecast.agents.disk.shapes import give_mode_and_time, has_shape, has_target, has_time
from mergecast.agents.disk.tree import native
from mergecast.agents.disk.writing import Writer
from mergecast.protocol.folders.entries import Link, Top
from mergecast.protocol.folders.layout import extents_of
from mergecast.protocol.folders.manifest import ManifestV2, folder_paths

_MANY_PATHS = 200


class Finisher:
    def __init__(self, holdings: Holdings, backups: Backups, way: Way, writer: Writer) -> None:
        self._holdings, self._backups, self._way, self._writer = holdings, backups, way, writer
        self._tree, self._manifest = holdings.tree, holdings.manifest
        self._problems = holdings.problems
        self._devices: dict[str, int] = {}
        """Of the paths that are yet to be synced."""

    def finish_files(self, numbers: Sequence[int]) -> dict[int, os.stat_result]:
        """Return the status of each that is now as it should be."""
        files, statuses = self._manifest.files, {}

        def shape(number: int) -> None:
            statuses[number] = status = self._shape_file(number)
            self._devices[files[number].path] = status.st_dev
            self._problems.forget(files[number].path)

        for number in numbers:
            self._problems.attempt("finish", files[number].path, partial(shape, number))
        self._sync(lambda path: self._tree.open_file(path, os.O_RDONLY)[0])
        return {n: each for n, each in statuses.items() if files[n].path not in self._problems}

    def make_folders_and_links(self) -> None:
        for path in folder_paths(self._manifest):
            if self._problems.attempt("create", path, partial(self._make_folder, path)):
                self._problems.forget(path)
        for link in self._manifest.links if isinstance(self._manifest, ManifestV2) else ():
            if self._problems.attempt("make the link", link.path, partial(self._make_link, link)):
                self._problems.forget(link.path)

    def shape_folders(self, paths: Sequence[str]) -> None:
        """From the bottom up, since a folder's mode may shut us out of it."""
        entries = folder_entries(self._holdings)
        for path in sorted(paths, reverse=True):
            if not path or path not in self._problems:
                shaping = partial(self._shape_folder, path, entries[path])
                self._problems.attempt("set the mode and time", path, shaping)

    def sync_folders(self) -> None:
        self._sync(lambda path: os.dup(self._tree.folder(path)))

    def _shape_file(self, number: int) -> os.stat_result:
        holdings, file = self._holdings, self._manifest.files[number]
        status = self._writer.open_place(number)
        if number in holdings.disturbed:  # since the last check, and too late to ask the others
            if not all(map(holdings.check, extents_of(self._manifest, number))):
                raise OSError(errno.ESTALE, "something else changed it; run the repair again")
            holdings.reader.close()
            holdings.disturbed.discard(number)
        if status and has_shape(status, file):
            return status
        self._way.check_private(file.path)
        if status and status.st_size > file.size:
            self._keep_tail(number, status.st_size)
        needs_writing = not status or status.st_size != file.size
        with self._writer.changing(number, os.O_WRONLY if needs_writing else os.O_RDONLY) as opened:
            if os.fstat(opened).st_size != file.size:
                os.ftruncate(opened, file.size)
            return give_mode_and_time(opened, file)

    def _keep_tail(self, number: int, length: int) -> None:
        file = self._manifest.files[number]
        self._way.rescuer.rescue_from(file.path, file.size)
        if file.size <= self._manifest.piece_size:
            content = self._holdings.read_spot(Spot(file.path, 0), file.size)
            if len(content) == file.size and self._writer.replace(number, content):
                return
        self._holdings.reader.close()
        self._writer.keep([(file.path, file.size, length - file.size)])

    def _make_folder(self, path: str) -> None:
        self._way.clear(path, stat.S_IFDIR)
        self._way.make_folder(path)

    def _make_link(self, link: Link) -> None:
        tree = self._tree
        status = self._way.clear(link.path, stat.S_IFLNK)
        if status and not has_target(tree, link):
            self._way.displace(link.path, status, stat.S_IFLNK)
            status = None
        if not status:
            self._backups.note_created(link.path)
            parent, name = tree.parent_and_name(link.path)
            os.symlink(native(link.target), name, dir_fd=parent)
        elif has_time(status, link):
            return
        else:
            self._backups.note_metadata(link.path, status)
        parent, name = tree.parent_and_name(link.path)
        os.utime(name, ns=(link.mtime_ns, link.mtime_ns), dir_fd=parent, follow_symlinks=False)

    def _shape_folder(self, path: str, entry: Top | None) -> None:
        status = os.fstat(self._tree.folder(path))
        self._devices[path] = status.st_dev
        if entry and not has_shape(status, entry):
            self._backups.note_metadata(path, self._way.found.get(path, status))
            give_mode_and_time(self._tree.folder(path), entry)

    def _sync(self, open_path: Callable[[str], int]) -> None:
        devices, self._devices = self._devices, {}
        flushed: set[int] = set()

        def with_open(path: str, call: Callable[[int], object]) -> None:
            descriptor = open_path(path)
            try:
                call(descriptor)
            finally:
                os.close(descriptor)

        def flush_all(descriptor: int) -> None:
            if linux.sync_file_system(descriptor):
                flushed.add(os.fstat(descriptor).st_dev)

        def flush_each() -> None:
            with syncing() as add:
                for path, device in devices.items():
                    if device not in flushed:
                        self._problems.attempt("sync", path, partial(with_open, path, add))

        if len(devices) > _MANY_PATHS:
            for path in {device: path for path, device in devices.items()}.values():
                self._problems.attempt("sync", path, partial(with_open, path, flush_all))
        self._problems.attempt("sync", "", flush_each)


def folder_entries(holdings: Holdings) -> Mapping[str, Top | None]:
    """By path, the top included. Version 1 says no more of a folder than that it is there."""
    manifest = holdings.manifest
    if isinstance(manifest, ManifestV2):
        return {"": manifest.top} | {each.path: each for each in manifest.folders}
    return dict.fromkeys(("", *manifest.folders))
