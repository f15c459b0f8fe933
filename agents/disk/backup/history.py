"""What one run did to each path, and how far that has been undone."""

import stat
from collections.abc import Iterator
from dataclasses import dataclass, field

from mergecast.agents.disk.backup import intent_log, journal
from mergecast.agents.disk.backup.journal import (
    AllDone,
    Begun,
    Bytes,
    Created,
    Done,
    EndState,
    Found,
    Hole,
    NotShelved,
    Shelved,
)
from mergecast.agents.disk.backup.runs import Run, RunKind
from mergecast.agents.disk.fs import FileSystem, inside
from mergecast.protocol import InputError
from mergecast.protocol.folders.paths import check_path


@dataclass(slots=True)
class Reversal:
    """The way back for one path: start from its `origin`, apply the `patches` from last to first,
    and then give it the length, mode and time that were `found`."""

    path: str
    order: int
    origin: Created | Shelved | None = None
    """None if the path was only ever changed in place."""
    patches: list[tuple[Bytes | Hole, int]] = field(default_factory=list)
    """Each with the position of its bytes in the journal."""
    found: Found | None = None
    left: EndState | None = None
    digested: list[tuple[int, int]] | None = field(default_factory=list)
    """The ranges that a digest in `left` covers, or None for the whole file."""
    is_journaled: bool = True

    @property
    def is_folder_in_place(self) -> bool:
        return not self.origin and self.found is not None and stat.S_ISDIR(self.found.mode)

    @property
    def is_real(self) -> bool:
        """A change that failed is none. Nor is one to a folder's time, which is not put back."""
        found, left = self.found, self.left
        if isinstance(self.origin, Created):
            return not left or left.mode != 0
        if self.origin or not found:
            return bool(self.origin)
        if not left or self.patches or found.mode != left.mode:
            return True
        return not self.is_folder_in_place and (found.size, found.mtime) != (left.size, left.mtime)


class UndoProgress:
    """What earlier undos of a run have done."""

    def __init__(self, fs: FileSystem, run: Run) -> None:
        records = [record for record, _ in journal.read(fs, run.progress)]
        self.begun = {record.path for record in records if isinstance(record, Begun)}
        self.done = {record.path for record in records if isinstance(record, Done)}
        self.is_all_done = any(isinstance(record, AllDone) for record in records)


class History:
    """All of the journal is checked here, before anything is changed on its word."""

    def __init__(self, fs: FileSystem, run: Run) -> None:
        self.run, self.proof, self.progress = run, intent_log.read(fs, run), UndoProgress(fs, run)
        changes = _recorded(fs, run, self.proof.journal_length)
        logs = [run.journal] if self.proof.exists else [run.journal, run.progress]
        statuses = filter(None, map(fs.status, logs))
        self.last_sign_of_life = max((each.st_mtime_ns for each in statuses), default=0)
        for path, kept_at in (
            _unrecorded(fs, run, changes) if run.kind is RunKind.WHOLE_FILES else ()
        ):
            change = changes.setdefault(path, Reversal(path, -1, is_journaled=False))
            change.origin = Shelved(path, 1)
            self.last_sign_of_life = max(self.last_sign_of_life, kept_at)
        real = (change for change in changes.values() if change.is_real)
        self.changes = sorted(real, key=lambda change: -change.order)
        """Latest first, which is the order in which they can be taken back."""


def _recorded(fs: FileSystem, run: Run, known_length: int) -> dict[str, Reversal]:
    changes: dict[str, Reversal] = {}
    before_shelving: dict[str, tuple[Created | Shelved | None, list[tuple[int, int]] | None]] = {}
    for order, (record, position) in enumerate(journal.read(fs, run.journal, known_length)):
        change = changes.setdefault(record.path, Reversal(record.path, order))
        change.left = record if isinstance(record, EndState) else None
        if isinstance(record, Shelved):
            before_shelving[record.path] = change.origin, change.digested
            change.digested = None
        elif isinstance(record, NotShelved) and record.path in before_shelving:
            change.origin, change.digested = before_shelving.pop(record.path)
        elif isinstance(record, Bytes) and change.digested is not None:
            change.digested.append((record.offset, record.length))
        if change.origin:  # All that follows happened to a later version.
            continue
        if isinstance(record, Created | Shelved):
            change.origin, change.order = record, order
        elif isinstance(record, Bytes | Hole):
            change.patches.append((record, position))
        elif isinstance(record, Found) and not change.found:
            change.found = record
    return changes


def _unrecorded(
    fs: FileSystem, run: Run, changes: dict[str, Reversal]
) -> Iterator[tuple[str, int]]:
    """The first release wrote no journal, and a loss of power may cost one its last records."""
    folders = [""]
    while folders:
        folder = folders.pop()
        for name in fs.names_in_any(f"{run.folder}/{folder}".rstrip("/")):
            path = inside(folder, name)
            status = fs.status(f"{run.folder}/{path}")
            origin = changes[path].origin if path in changes else None
            if not status or isinstance(origin, Shelved):
                continue
            try:
                check_path(path)
            except InputError as error:
                raise InputError(f"cannot use {fs.location / run.folder}: {error}") from None
            if stat.S_ISDIR(status.st_mode):
                folders.append(path)
            elif stat.S_ISREG(status.st_mode) and not origin:
                yield path, status.st_ctime_ns
