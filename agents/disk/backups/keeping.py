"""What to keep, before anything in a folder is replaced, cut off or moved."""

import errno
import os
import stat
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mergecast.agents.disk.backups.access import look, move, names_in, opened, writable
from mergecast.agents.disk.backups.copying import SCRATCH, copy, drafting
from mergecast.agents.disk.backups.recording import Recording
from mergecast.agents.disk.backups.records import Bytes, Created, Found, Hole, Left, digest_of
from mergecast.agents.disk.backups.room import check_room
from mergecast.agents.disk.backups.runs import Kind
from mergecast.agents.disk.backups.sparse import readable, stretches, write_at
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.paths import OWN_FOLDER


def open_backups(tree: Tree, version: int, *, enabled: bool) -> "Backups":
    """For a manifest of this version. Nothing is written until there is something to keep."""
    return Backups(tree, enabled=enabled, kind=Kind.WHOLE_FILES if version == 1 else Kind.RANGES)


class Backups:
    """Each method comes before the change that it covers, and raises only OSError. The two that
    take notes are cheap, may be repeated, and leave the tree's descriptors valid."""

    def __init__(self, tree: Tree, *, enabled: bool, kind: Kind) -> None:
        self._tree, self._enabled = tree, enabled
        self._whole_files = kind is Kind.WHOLE_FILES
        self._recording = Recording(tree, kind)
        self._touched: set[str] = set()
        """The paths with a record since the last `finish`."""
        self._ours_from: dict[str, int] = {}
        """From this offset on, a file holds nothing that is not kept or written by us."""
        self._ranges: defaultdict[str, list[tuple[int, int]]] = defaultdict(list)
        self._shelved: dict[str, bool] = {}
        """Whether each was only repaired, so that a digest of it costs no more than its copy."""

    @property
    def location(self) -> Path | None:
        run = self._recording.run
        return self._tree.location / run.folder if run else None

    def check_room(self, bytes_to_keep: int, bytes_to_add: int) -> None:
        """Raise ENOSPC, with a whole message as `strerror`, unless both fit. To keep are the bytes
        that `keep` will copy: whole files with version 1, and in either case no holes."""
        to_keep = bytes_to_keep if self._enabled else 0
        try:
            check_room(self._tree, to_keep, bytes_to_add, whole_files=self._whole_files)
        except OSError:
            self._tidy()
            raise

    def keep(self, ranges: Sequence[tuple[str, int, int]]) -> None:
        """Make it safe to overwrite or cut off each path's range, given by offset and length. Pass
        holes too, which cost only a note. After an error, none of the batch is safe."""
        if not self._enabled:
            return
        by_path = defaultdict(list)
        for path, offset, length in ranges:
            if offset < self._ours_from.get(path, offset + 1):
                by_path[path].append((offset, offset + length))
            elif path not in self._touched and (status := look(self._tree, path)):
                self.note_metadata(path, status)
        for path, spans in by_path.items():
            if look(self._tree, path):
                self._keep_spans(path, spans)
        if by_path:
            self._recording.sync()

    def keep_whole(self, path: str) -> None:
        with self._recording.shelving(path) as place:
            copy(self._tree, path, place)
        self._note_shelved(path, repaired=True)

    def keep_and_replace(self, path: str, content: bytes) -> bool:
        """Let the file itself become the backup, if it can. No data is overwritten, so nothing has
        to be flushed first, which for thousands of small files would take minutes. The new file
        has the old one's mode."""
        tree = self._tree
        status = tree.status(path)
        if not self._enabled or self._ours_from.get(path) == 0 or not status or status.st_nlink > 1:
            return False
        try:
            with self._recording.shelving(path) as place:
                try:
                    with opened(tree, path) as (old, _), drafting(tree, old, path) as draft:
                        write_at(draft, content, 0)
                        tree.link(path, place)
                except OSError:
                    with suppress(OSError):
                        tree.remove(place)
                    raise
        except OSError:  # perhaps a file system without hard links; `keep` will explain any other
            return False
        self._note_shelved(path, repaired=True)
        return True

    def move_aside(self, path: str) -> None:
        """Move a file, a link or a whole folder into the backup. That takes no room, so it is done
        even if backups are not enabled."""
        if not (status := look(self._tree, path)):
            return
        with self._recording.shelving(path) as place:
            try:
                move(self._tree, path, place)
            except OSError as error:
                if error.errno != errno.EXDEV or not stat.S_ISREG(status.st_mode):
                    raise
                copy(self._tree, path, place)
                self._tree.remove(path)
        self._note_shelved(path, repaired=False)

    def note_created(self, path: str) -> None:
        """A file, link or folder is about to be made where there is nothing."""
        if self._enabled:
            if path not in self._touched:
                self._recording.add(Created(path))
                self._touched.add(path)
            self._ours_from[path] = 0

    def note_metadata(self, path: str, old_status: os.stat_result) -> None:
        """The mode, time or length of a file, link or folder is about to change."""
        if not self._enabled or path in self._touched:
            return
        if path and not self._whole_files and path not in self._ours_from:
            self._recording.begin()
        size = old_status.st_size
        self._recording.add(Found(path, old_status.st_mode, size, old_status.st_mtime_ns))
        self._touched.add(path)
        self._ours_from.setdefault(path, size)

    def outdate(self, path: str) -> None:
        """Something else has changed the file, so it holds data that no backup has."""
        if path in self._ours_from:
            self._ours_from[path] = 2**63

    def finish(self) -> None:
        """Record how the run leaves each path, by which `undo` tells later changes. So this comes
        after the last change of a mode or file, also in a run that failed. It may be repeated, and
        changes no time but that of the top folder."""
        self._tree.forget_folders()
        if self._recording.run:
            for path in sorted(self._touched):
                if left := self._as_left(path):
                    self._recording.add(left)
            self._touched.clear()
            self._recording.sync()
            self._recording.sync_shelves()
        self._tidy()

    def _keep_spans(self, path: str, spans: list[tuple[int, int]]) -> None:
        with opened(self._tree, path) as (descriptor, status):
            self.note_metadata(path, status)
            limit = min(status.st_size, self._ours_from[path])
            for first, last in spans:
                for start, end, is_data in stretches(descriptor, first, min(last, limit)):
                    if not is_data:
                        self._recording.add(Hole(path, start, end - start))
                    elif self._whole_files:
                        self.keep_whole(path)
                        return
                    else:
                        for offset, data in readable(descriptor, start, end):
                            self._recording.add(Bytes(path, offset, len(data)), data)
                            self._ranges[path].append((offset, len(data)))

    def _note_shelved(self, path: str, *, repaired: bool) -> None:
        self._touched.add(path)
        self._ours_from[path] = 0
        self._shelved[path] = repaired

    def _as_left(self, path: str) -> Left | None:
        try:
            status, digest = look(self._tree, path), ""
            if status and stat.S_ISREG(status.st_mode):
                if self._shelved.get(path):
                    digest = digest_of(self._tree, path, None)
                elif path in self._ranges and path not in self._shelved:
                    digest = digest_of(self._tree, path, self._ranges[path])
                status = look(self._tree, path) if digest else status  # opening may take a chmod
        except OSError:
            return None
        return Left.of(path, status, digest)

    def _tidy(self) -> None:
        with suppress(OSError):
            self._tree.remove(SCRATCH)  # an agent that was killed may have left it
        with suppress(OSError):
            if look(self._tree, OWN_FOLDER) and not names_in(self._tree, OWN_FOLDER):
                with writable(root := self._tree.folder("")):
                    os.rmdir(OWN_FOLDER, dir_fd=root)
        self._tree.forget_folders()
