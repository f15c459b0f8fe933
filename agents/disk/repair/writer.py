"""Putting verified data into files, once what it replaces has been kept."""

import errno
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from mergecast.agents.disk.backup.aims import ABSENT, Aim, Overwrite, digest_from
from mergecast.agents.disk.backup.keeper import CHANGED_MEANWHILE, Keeper, Spans
from mergecast.agents.disk.fs import File, Status
from mergecast.agents.disk.repair.drafts import Part, write_parts
from mergecast.agents.disk.repair.folders import Folders
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.sources import Spot
from mergecast.agents.disk.tree import Entry
from mergecast.protocol.folders.layout import Extent


class Writer:
    """Every change to a listed file's bytes is made here. `Updater` decides which, and when."""

    def __init__(
        self, space: Workspace, keeper: Keeper, folders: Folders, on_replace: Callable[[str], None]
    ) -> None:
        self._space, self._fs, self._index, self._tree = space, space.fs, space.index, space.tree
        self._keeper, self._folders, self._on_replace = keeper, folders, on_replace

    def make_way(self, number: int) -> Status | None:
        status = self._folders.make_way(self._tree.path(number), stat.S_IFREG)
        self._index.observe(number, status)
        return status

    def note(self, number: int, status: Status | None) -> None:
        self._keeper.note(self._tree.path(number), status, partial(self._aim, number, status))

    def keep(self, places: dict[int, list[Extent]]) -> dict[int, OSError]:
        """Make it safe to overwrite these. That takes one flush, unless some files fail."""

        def keep_of(numbers: Sequence[int]) -> None:
            spans: dict[str, Spans] = {}
            for number in numbers:
                path = self._tree.path(number)
                self._space.drafts.rescue(Spot(path, place.offset) for place in places[number])
                spans[path] = [(each.offset, each.offset + each.length) for each in places[number]]
            self._keeper.keep(spans)

        failures = {}
        try:
            keep_of(list(places))
        except OSError:
            for number in places:
                try:
                    keep_of([number])
                except OSError as error:
                    failures[number] = error
        return failures

    def write(self, number: int, parts: Sequence[Part]) -> None:
        """Into the file itself, which is created if need be. Its old data has been kept."""
        entry = self._tree.file(number)
        with self._changing(number, entry) as file:
            for part in parts:
                self._keeper.note_overwrite(entry.path, partial(_overwrite, file, part))
                if self._index.is_spoiled(part[0]):
                    self._on_replace(entry.path)
                write_parts(file, [part])
            if len(parts) > 1:
                file.start_writeback()
            if entry.mtime is not None:
                with suppress(OSError):  # Finishing names the file if this matters.
                    self._mark(file, entry, sum(place.length for place, _ in parts))
        for place, _ in parts:
            self._index.note_written(place)

    def cut_off(self, number: int, status: Status) -> None:
        entry = self._tree.file(number)
        self.note(number, status)
        self._space.drafts.rescue_from([entry.path], entry.size)
        self._keeper.keep({entry.path: [(entry.size, status.st_size)]})
        with self._changing(number, entry) as file:
            file.truncate(entry.size)
        self._on_replace(entry.path)

    def replace(self, number: int, status: Status, *, keep_whole: bool) -> None:
        """Let its complete draft take the file's name."""
        fs, index, entry = self._fs, self._index, self._tree.file(number)
        drafts, size = self._space.drafts, status.st_size
        self.note(number, status)
        drafts.rescue_from([entry.path])
        with drafts.open(number) as draft, fs.open(entry.path) as old:
            draft.truncate(entry.size)
            draft.inherit(old)
            self._restrict(draft, entry)
            with suppress(OSError):  # Finishing names the file if this matters.
                self._give_shape(draft, entry)
            if entry.size > self._tree.piece_size and not (keep_whole and self._keeper.is_enabled):
                draft.flush()
            made = draft.status()
        spans = [(p.offset, p.offset + p.length) for p in index.places(number, wrong_only=True)]
        spans = [(0, size)] if index.is_disturbed(number) else [*spans, (entry.size, size)]
        is_loss = index.bytes_at_stake(number) or index.is_disturbed(number)
        self._keeper.replace(entry.path, status, drafts.path(number), spans, whole=keep_whole)
        index.note_replaced(number, now := fs.status(entry.path))
        drafts.discard(number)
        if entry.mtime is None or not now or now.st_mtime_ns != made.st_mtime_ns:
            index.suspect(number)
        if is_loss:
            self._on_replace(entry.path)

    @contextmanager
    def _changing(self, number: int, entry: Entry) -> Iterator[File]:
        """The file, open, and no more open to others than it is meant to be."""
        fs, index = self._fs, self._index
        if index.observe(number, status := fs.status(entry.path)):  # The backup is out of date.
            raise OSError(errno.ESTALE, CHANGED_MEANWHILE)
        self.note(number, status)
        index.release()
        if status:
            file = fs.open(entry.path, to_write=True)
        else:
            with self._space.probe.naming(entry.path):
                file = fs.create(entry.path, 0o666 if entry.mode is None else 0o600)
        with file:
            if entry.mtime is not None:
                file.watch()
            try:
                if not status and entry.mode is None:  # Only now is its mode known.
                    self._keeper.aim_again(entry.path, partial(self._aim, number, file.opened_as))
                self._restrict(file, entry)
                yield file
            finally:
                index.note_own_change(number, file.status())
                if not file.was_left_alone():  # Our change to its times can hide somebody else's.
                    index.suspect(number)

    def _restrict(self, file: File, entry: Entry) -> None:
        if excess := self._space.shapes.excess(entry, status := file.status()):
            file.set_mode(status.st_mode & 0o1777 & ~excess)

    def _mark(self, file: File, entry: Entry, written: int) -> None:
        """Set a time that another program's write would move, even in the same tick of the clock.
        A file that came whole gets its final shape, which saves opening it again."""
        status = file.status()
        if written == entry.size == status.st_size:
            self._give_shape(file, entry)
        else:
            file.set_time(status.st_mtime_ns - 1)

    def _give_shape(self, file: File, entry: Entry) -> None:
        try:
            self._folders.check_private(entry.path)
        except OSError:
            file.set_mode(0o600)
            raise
        if (mode := self._space.shapes.mode_to_give(entry, file.status())) is not None:
            file.set_mode(mode)
        if entry.mtime is not None:
            file.set_time(entry.mtime)

    def _aim(self, number: int, status: Status | None) -> Aim:
        entry, tree = self._tree.file(number), self._tree
        if not status and entry.mode is None:
            return Aim(stat.S_IFREG, (), ABSENT)
        modes, old_size = self._space.shapes.on_the_way(entry, status), ABSENT
        tail = ""
        if status and (old_size := status.st_size) > entry.size:
            with self._fs.open(entry.path) as file:
                tail = digest_from(file, entry.size)
        facts = old_size, entry.size, tree.piece_size, tree.policy.hash_name
        pieces = self._index.old_and_new_hashes(number)
        if old_size <= 0:
            pieces = ((0, hash_) for _, hash_ in pieces)
        return Aim(stat.S_IFREG, modes, *facts, tail=tail).with_pieces(pieces)


def _overwrite(file: File, part: Part) -> Overwrite:
    (place, data), old = part, b""
    with suppress(OSError):  # A bad sector is what the write is to mend.
        old = file.read(place.offset, place.length)
    return Overwrite(old, bytes(data or place.length))
