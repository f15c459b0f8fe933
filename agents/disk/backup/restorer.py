"""Taking one path back. Whatever that replaces is first kept, just as a repair would keep it."""

import errno
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path

from mergecast.agents.disk.backup.conflicts import UndoStep
from mergecast.agents.disk.backup.history import Reversal
from mergecast.agents.disk.backup.intent_log import IntentLog
from mergecast.agents.disk.backup.intents import ABSENT, Intent, Overwrite, digest_from
from mergecast.agents.disk.backup.journal import (
    AllDone,
    Begun,
    Bytes,
    Created,
    Done,
    Found,
    Hole,
    Journal,
)
from mergecast.agents.disk.backup.runs import Run, RunKind
from mergecast.agents.disk.backup.writer import CHANGED_MEANWHILE, BackupWriter
from mergecast.agents.disk.fs import File, FileSystem, Status, copying, parent_of
from mergecast.agents.disk.fs.file import CHUNK
from mergecast.agents.disk.tree import HASHES, short
from mergecast.protocol.folders.entries import ZEROS
from mergecast.protocol.folders.manifest import is_zeros
from mergecast.protocol.folders.paths import OWN_FOLDER

_LARGEST_KEPT_WHOLE = 64 * 1024 * 1024
_DRAFT = f"{OWN_FOLDER}/undo-in-progress"
_hash_of = HASHES["blake3"]


class Restorer:
    """Its intents also go into the log of the run that it undoes, for the undo after a kill."""

    def __init__(self, fs: FileSystem, run: Run, stack: ExitStack) -> None:
        self._fs, self._run = fs, run
        self._progress = stack.enter_context(closing(Journal(fs, run.progress)))
        self._intents = stack.enter_context(closing(IntentLog(fs, run)))
        self._backup = stack.enter_context(closing(BackupWriter(fs, RunKind.UNDO)))
        self._intended: dict[str, Intent] = {}

    @property
    def kept(self) -> Path | None:
        return self._backup.location

    def begin(self, step: UndoStep) -> None:
        path = step.change.path
        self._progress.add(Begun(path))
        if not isinstance(step.change.origin, Created):
            self._intended[path] = self._intent(step.change, step.stored or path)
            self._intents.add(path, self._intended[path])

    def note_done(self, path: str) -> None:
        self._intended.pop(path, None)
        self._progress.add(Done(path))

    def finish(self, paths: Iterable[str], *, is_all_done: bool) -> None:
        self._backup.finish()
        if self._backup.run:
            self._intents.note_undo(self._backup.run)
        self._intents.finish()
        self._fs.flush(set(map(parent_of, paths)), lambda *_: None)
        if is_all_done:
            self._progress.add(AllDone())
        self._progress.flush()

    def take(self, step: UndoStep) -> None:
        """Taking the same step again after a kill does no harm."""
        fs, backup, change, path = self._fs, self._backup, step.change, step.change.path
        if step.stored or isinstance(change.origin, Created):
            backup.move_aside(path)
        if step.stored:
            self._make_way_to(path)
            self._note(path, None)
            with suppress(OSError):  # Otherwise it takes force to take this undo back.
                for inner, _ in islice(copying.walk(fs, step.stored), 1, None):
                    intent = self._intent(Reversal(inner, 0), inner)
                    backup.vouch_for(path + inner.removeprefix(step.stored), intent)
            # One that was changed during the repair is patched next, and may hold the user's edit.
            stored, found = fs.status(step.stored), change.found
            is_patched = stored and found and (change.patches or stored.st_size != found.size)
            is_file = stored and stat.S_ISREG(stored.st_mode)
            (copying.copy if is_patched and is_file else copying.move)(fs, step.stored, path)
        elif _is_worth_a_copy(step):
            backup.keep_copy(path)
        now, found = fs.status(path), change.found
        if found and now and stat.S_IFMT(now.st_mode) == stat.S_IFMT(found.mode):
            self._note(path, now)
            if stat.S_ISREG(now.st_mode) and not _is_as_found(change, found, now):
                self._put_data_back(change, found, now)
            self._put_metadata_back(path, found)

    def close_to_others(self, change: Reversal) -> None:
        """Take away the access that others did not have to the old bytes."""
        now, found = self._fs.status(change.path), change.found
        if now and found and (excess := now.st_mode & ~found.mode & 0o077):
            self._note(change.path, now)
            self._fs.set_mode(change.path, stat.S_IMODE(now.st_mode) & ~excess)

    def _note(self, path: str, status: Status | None) -> None:
        self._backup.note(path, status, lambda: self._intended[path])

    def _intent(self, change: Reversal, source: str) -> Intent:
        """The states that `take` will lead the path through."""
        if not (start := self._fs.status(source)):
            raise OSError(errno.ESTALE, CHANGED_MEANWHILE)
        if stat.S_ISLNK(start.st_mode):
            return Intent.of_link(self._fs.target(source), start)
        mode, size = change.found[1:3] if change.found else (start.st_mode, start.st_size)
        modes = start.st_mode, start.st_mode & (mode | 0o700), mode
        intent = Intent(stat.S_IFMT(start.st_mode), modes, start.st_size, size, CHUNK)
        if not stat.S_ISREG(start.st_mode):
            return intent
        # A backup of the first release has no journal, and so no patches to read from one.
        journal_path = self._run.journal if change.patches else source
        with self._fs.open(source) as file, self._fs.open(journal_path) as journal:
            pieces = _Patches(change, size, journal).hashes(file)
            return intent.with_pieces(pieces)._replace(tail=digest_from(file, size))

    def _make_way_to(self, path: str) -> None:
        """Only force gets this far when the user has removed a folder."""
        if not self._fs.status(parent := parent_of(path)):
            self._make_way_to(parent)
            self._backup.note(parent, None, lambda: Intent(stat.S_IFDIR, (), ABSENT))
            self._fs.make_folder(parent)

    def _put_data_back(self, change: Reversal, found: Found, now: Status) -> None:
        fs, path = self._fs, change.path
        has_new_data = bool(change.patches) or now.st_size != found.size
        spans = [(patch.offset, patch.offset + patch.length) for patch, _ in change.patches]
        spans.append((found.size, now.st_size))
        with fs.open(path) as file:
            is_open = has_new_data and file.is_open_elsewhere()
            is_in_use = is_open or (has_new_data and file.is_program())
        if (is_in_use or now.st_nlink > 1) and not fs.is_mount(path, now):
            try:  # Other programs, and the file's other names, keep what they have.
                copying.copy(fs, path, _DRAFT)
                self._patch(change, found.size, _DRAFT, lambda _: None)
                self._put_metadata_back(_DRAFT, found)
                self._backup.replace(
                    path, now, _DRAFT, spans, whole=is_open and now.st_nlink == 1, durably=True
                )
            finally:
                fs.remove(_DRAFT)
        elif has_new_data:
            self.close_to_others(change)
            self._backup.keep({path: spans})
            self._intents.flush_intents()
            self._patch(change, found.size, path, self._intents.note_overwrite)

    def _patch(
        self, change: Reversal, size: int, path: str, note: Callable[[Overwrite], None]
    ) -> None:
        with (
            self._fs.open(self._run.journal) as journal,
            self._fs.open(path, to_write=True) as file,
        ):
            _Patches(change, size, journal).apply(file, note)
            file.truncate(size)
            file.flush()

    def _put_metadata_back(self, path: str, found: Found) -> None:
        if not (now := self._fs.status(path)):
            return
        if not stat.S_ISDIR(now.st_mode) and now.st_mtime_ns != found.mtime:
            self._fs.set_time(path, found.mtime)
        if now.st_mode != found.mode and not stat.S_ISLNK(now.st_mode):
            # Whoever can write a journal must not get a setuid program out of it.
            self._fs.set_mode(path, found.mode & (0o7777 if stat.S_ISDIR(now.st_mode) else 0o1777))


class _Patches:
    """A file's patches, a chunk of the file at a time."""

    def __init__(self, change: Reversal, size: int, journal: File) -> None:
        self._size, self._journal = size, journal
        self._by_chunk: defaultdict[int, list[tuple[Bytes | Hole, int]]] = defaultdict(list)
        for patch, position in reversed(change.patches):
            first, end = patch.offset - patch.offset % CHUNK, min(size, patch.offset + patch.length)
            for offset in range(first, end, CHUNK) if patch.offset < size else ():
                self._by_chunk[offset].append((patch, position))

    def hashes(self, file: File) -> Iterator[tuple[int | None, str]]:
        """As `Intent.with_pieces` takes them."""
        for offset in range(0, self._size, CHUNK):
            if offset not in self._by_chunk and file.is_hole(offset, self._length(offset)):
                yield None, ZEROS
            else:
                old, new = self._overwrite(file, offset)
                yield None if old == new else short(_hash_of(old)), _hash_of(new)

    def apply(self, file: File, note: Callable[[Overwrite], None]) -> None:
        for offset in sorted(self._by_chunk):
            note(overwrite := self._overwrite(file, offset))
            for patch, _ in self._by_chunk[offset]:
                start, end = self._within(patch, offset)
                if is_zeros(data := overwrite.new[start:end]) and isinstance(patch, Hole):
                    file.clear(offset + start, offset + end)
                else:
                    file.write(offset + start, data)

    def _overwrite(self, file: File, offset: int) -> Overwrite:
        old = file.read(offset, self._length(offset))
        new = bytearray(old.ljust(self._length(offset), b"\0"))
        for patch, position in self._by_chunk.get(offset, ()):
            start, end = self._within(patch, offset)
            if isinstance(patch, Hole):
                new[start:end] = bytes(end - start)
            else:
                new[start:end] = self._journal.read(
                    position + offset + start - patch.offset, end - start
                )
        return Overwrite(old, bytes(new))

    def _length(self, offset: int) -> int:
        return min(CHUNK, self._size - offset)

    def _within(self, patch: Bytes | Hole, offset: int) -> tuple[int, int]:
        start = patch.offset - offset
        return max(0, start), min(self._length(offset), start + patch.length)


def _is_as_found(change: Reversal, found: Found, now: Status) -> bool:
    """The time does not count, since it is set in place even if the file has other names."""
    is_same = (now.st_mode, now.st_size) == (found.mode, found.size)
    return is_same and not change.patches


def _is_worth_a_copy(step: UndoStep) -> bool:
    """What may be the user's own work is easier to get at as a whole file than as ranges."""
    now, found = step.now, step.change.found
    if step.is_checked or not now or not found or not stat.S_ISREG(now.st_mode):
        return False
    loses_data = bool(step.change.patches) or now.st_size > found.size
    return loses_data and not step.change.origin and now.st_size <= _LARGEST_KEPT_WHOLE
