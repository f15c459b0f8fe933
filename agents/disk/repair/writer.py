"""Putting verified data into files, once what it replaces has been kept."""

import errno
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial

from mergecast.agents.disk.backup.intents import ABSENT, Intent, Overwrite, digest_from
from mergecast.agents.disk.backup.writer import CHANGED_MEANWHILE, Spans
from mergecast.agents.disk.fs import File, Status, parent_of
from mergecast.agents.disk.fs.copying import copy_beside, lies_in_a_mount
from mergecast.agents.disk.repair.drafts import Part, write_part
from mergecast.agents.disk.repair.folders import Folders
from mergecast.agents.disk.repair.updates import SMALL_FILE, FileUpdate
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.sources import Spot
from mergecast.agents.disk.tree import Entry
from mergecast.protocol.folders.layout import Extent


class FileWriter:
    """Every change to a listed file's bytes is made here. `Updater` decides which, and when."""

    def __init__(self, space: Workspace, folders: Folders) -> None:
        self._space, self._fs, self._index, self._tree = space, space.fs, space.index, space.tree
        self._backup, self._drafts, self._folders = space.backup, space.drafts, folders

    def make_way(self, number: int) -> Status | None:
        status = self._folders.make_way(self._tree.path(number), stat.S_IFREG)
        self._index.observe(number, status)
        return status

    def note(self, number: int, status: Status | None) -> None:
        self._backup.note(self._tree.path(number), status, partial(self._intent, number, status))

    def keep(self, places: Mapping[int, Sequence[Extent]]) -> dict[int, OSError]:
        """Make it safe to overwrite these. That takes one flush, unless some files fail."""
        with suppress(OSError):
            self._keep(places)
            return {}
        failures = {}
        for number in places:
            try:
                self._keep({number: places[number]})
            except OSError as error:
                failures[number] = error
        return failures

    def write(self, number: int, parts: Sequence[Part]) -> None:
        """Into the file itself, which is created if need be. Its old data has been kept."""
        entry = self._tree.file(number)
        with self._changing(number, entry) as file:
            self._write(file, entry, parts)
            if len(parts) > 1:
                file.start_writeback()
            self._mark(file, entry, is_whole=sum(p.length for p, _ in parts) == entry.size)

    def patch(self, number: int, status: Status, places: Sequence[Extent]) -> None:
        """Write these from the draft and cut off the rest. All that can fail early does so."""
        entry = self._tree.file(number)
        self.note(number, status)
        self._drafts.rescue_from([entry.path], entry.size)
        self._keep({number: places}, [(entry.size, status.st_size)])
        with self._drafts.reading(number, places) as parts, self._changing(number, entry) as file:
            for start, end in _spans(place for place in places if place.hash):
                file.reserve(start, end)
            self._write(file, entry, parts)
            if status.st_size > entry.size:
                file.truncate(entry.size)
                self._space.outcome.replaced.add(entry.path)
            self._mark(file, entry, is_whole=True)
            if places:  # The draft must outlast a loss of power until then.
                file.flush()
        self._index.note_cut_off(number)
        self._drafts.discard(number)

    def replace(self, number: int, status: Status, update: FileUpdate) -> None:
        """Let its complete draft take the file's name."""
        fs, index, entry = self._fs, self._index, self._tree.file(number)
        self.note(number, status)
        self._drafts.rescue_from([entry.path])
        # Thousands of flushes would take minutes, and the backup has all of a small file.
        is_covered = update.keeps_whole and self._backup.is_enabled and entry.size <= SMALL_FILE
        must_flush = entry.size > self._tree.piece_size and not is_covered
        with self._drafts.open(number) as draft, fs.open(entry.path) as old:
            draft.truncate(entry.size)
            draft.inherit(old)
            self._restrict(draft, entry)
            with suppress(OSError):  # Finishing names the file if this matters.
                self._give_metadata(draft, entry)
            if must_flush:
                draft.flush()
            made = draft.status()
        spans = [*_spans(index.wrong_places(number)), (entry.size, status.st_size)]
        if index.is_disturbed(number):
            spans = [(0, status.st_size)]
        is_loss = index.bytes_at_stake(number) or index.is_disturbed(number)
        kept = self._backup.replace(
            entry.path,
            status,
            self._drafts.path(number),
            spans,
            whole=update.keeps_whole,
            durably=must_flush,
        )
        if is_loss:
            self._space.outcome.replaced.add(entry.path)
        if is_loss and update.is_open:
            self._space.outcome.were_open.append(entry.path)
        if is_loss and kept and index.was_edited(number):
            text = f"{entry.path} was changed during the repair; that version is now"
            self._space.outcome.tell(f"{text} {fs.location / kept}")
        index.note_replaced(number, now := fs.status(entry.path))
        self._drafts.discard(number)
        if entry.mtime is None or not now or now.st_mtime_ns != made.st_mtime_ns:
            index.suspect(number)

    def create(self, number: int) -> None:
        """Let its complete draft take a name that is free."""
        fs, entry, path = self._fs, self._tree.file(number), self._drafts.path(number)
        self.note(number, None)
        with self._drafts.open(number) as draft:
            draft.truncate(entry.size)
            if folder := fs.folder_status(parent_of(entry.path)):
                draft.take_group_of(folder)
            with suppress(OSError):  # Finishing names the file if this matters.
                self._give_metadata(draft, entry)
        is_near = not lies_in_a_mount(fs, entry.path)
        with nullcontext(path) if is_near else copy_beside(fs, path, entry.path) as new:
            if fs.status(entry.path):
                raise OSError(errno.ESTALE, CHANGED_MEANWHILE)
            with self._space.probe.naming(entry.path):
                fs.rename(new, entry.path)
        self._index.note_replaced(number, fs.status(entry.path))
        self._drafts.discard(number)

    def _keep(self, places: Mapping[int, Sequence[Extent]], more: Spans = ()) -> None:
        by_path = {self._tree.path(number): each for number, each in places.items()}
        self._drafts.rescue(Spot(path, p.offset) for path, each in by_path.items() for p in each)
        self._backup.keep({path: [*_spans(each), *more] for path, each in by_path.items()})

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
                    self._backup.amend(entry.path, partial(self._intent, number, file.opened_as))
                if status:
                    self._restrict(file, entry)
                yield file
            finally:
                index.note_own_change(number, file.status())
                if not file.was_left_alone():  # Our change to its times can hide somebody else's.
                    index.suspect(number)

    def _write(self, file: File, entry: Entry, parts: Iterable[Part]) -> None:
        for place, data in parts:
            self._backup.note_overwrite(entry.path, partial(_overwrite, file, (place, data)))
            if self._index.is_spoiled(place):
                self._space.outcome.replaced.add(entry.path)
            try:
                write_part(file, (place, data))
            except OSError:
                with suppress(OSError):
                    self._take_back(file, place)
                raise
            self._index.note_written(place)

    def _take_back(self, file: File, place: Extent) -> None:
        """A full disk may take half a piece, which undo could not tell from the user's work."""
        old_end, end = self._index.original(place.file).size, place.offset + place.length
        start = old_end if place.offset < old_end < end else place.offset
        if not self._index.is_spoiled(place) and start < (end := min(end, file.status().st_size)):
            file.clear(start, end)

    def _restrict(self, file: File, entry: Entry) -> None:
        if excess := self._space.metadata.excess(entry, status := file.status()):
            file.set_mode(status.st_mode & 0o1777 & ~excess)

    def _mark(self, file: File, entry: Entry, *, is_whole: bool) -> None:
        """Set a time that another program's write would move, even in the same tick of the clock.
        A file that came whole gets its listed mode and time, which saves opening it again."""
        if entry.mtime is not None:
            with suppress(OSError):  # Finishing names the file if this matters.
                if (status := file.status()).st_size == entry.size and is_whole:
                    self._give_metadata(file, entry)
                else:
                    file.set_time(status.st_mtime_ns - 1)

    def _give_metadata(self, file: File, entry: Entry) -> None:
        try:
            self._folders.check_private(entry.path)
        except OSError:
            file.set_mode(0o600)
            raise
        if (mode := self._space.metadata.mode_to_give(entry, file.status())) is not None:
            file.set_mode(mode)
        if entry.mtime is not None:
            file.set_time(entry.mtime)

    def _intent(self, number: int, status: Status | None) -> Intent:
        entry, tree = self._tree.file(number), self._tree
        if not status and entry.mode is None:
            return Intent(stat.S_IFREG, (), ABSENT)
        old_size, tail = status.st_size if status else ABSENT, ""
        if old_size > entry.size:
            with self._fs.open(entry.path) as file:
                tail = digest_from(file, entry.size)
        pieces = self._index.old_and_new_hashes(number)
        if old_size <= 0:
            pieces = ((0, hash_) for _, hash_ in pieces)
        modes = self._space.metadata.modes_on_the_way(entry, status)
        sizes = old_size, entry.size, tree.piece_size
        return Intent(stat.S_IFREG, modes, *sizes, tree.policy.hash_name, tail=tail).with_pieces(
            pieces
        )


def _spans(places: Iterable[Extent]) -> list[tuple[int, int]]:
    return [(place.offset, place.offset + place.length) for place in places]


def _overwrite(file: File, part: Part) -> Overwrite:
    (place, data), old = part, b""
    with suppress(OSError):  # A bad sector is what the write is to mend.
        old = file.read(place.offset, place.length)
    return Overwrite(old, bytes(data) if data else bytes(place.length))
