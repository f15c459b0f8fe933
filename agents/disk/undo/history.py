"""What one run did to each path, read from its journal or, lacking one, from what it kept."""

import stat
from collections.abc import Iterator
from dataclasses import dataclass, field

from mergecast.agents.disk.backups import journal
from mergecast.agents.disk.backups.access import look, names_in
from mergecast.agents.disk.backups.records import (
    Bytes,
    Created,
    Found,
    Hole,
    Left,
    NotShelved,
    Record,
    Shelved,
)
from mergecast.agents.disk.backups.runs import Kind, Run
from mergecast.agents.disk.tree import Tree
from mergecast.protocol import InputError
from mergecast.protocol.folders.paths import check_path


@dataclass(slots=True)
class Change:
    """The way back for one path: start from its `origin`, apply the `patches` from last to first,
    and then give it the length, mode and time that were `found`."""

    path: str
    order: int
    origin: Created | Shelved | None = None
    """None if the path was only ever changed in place."""
    patches: list[tuple[Bytes | Hole, int]] = field(default_factory=list)
    """Each with the position of its bytes in the journal."""
    found: Found | None = None
    left: Left | None = None
    digested: list[tuple[int, int]] | None = field(default_factory=list)
    """The ranges that the digest in `left` covers, or None for the whole file."""
    journaled: bool = True


@dataclass(frozen=True)
class History:
    run: Run
    changes: list[Change]
    """Latest first, which is the order in which they can be taken back."""
    last_sign_of_life: int


def records_in(tree: Tree, path: str) -> Iterator[tuple[Record, int]]:
    try:
        with tree.file(path) as (descriptor, _):
            yield from journal.read(descriptor)
    except FileNotFoundError:
        return
    except InputError as error:
        raise InputError(f"cannot use {tree.location / path}: {error}") from None


def read_history(tree: Tree, run: Run) -> History:
    """All of the journal is checked here, before anything is changed on its word."""
    changes: dict[str, Change] = {}
    before_shelving: dict[str, tuple[Created | Shelved | None, list[tuple[int, int]] | None]] = {}
    for order, (record, position) in enumerate(records_in(tree, run.journal)):
        change = changes.setdefault(record.path, Change(record.path, order))
        change.left = record if isinstance(record, Left) else None
        if isinstance(record, Shelved):
            before_shelving[record.path] = change.origin, change.digested
            change.digested = None
        elif isinstance(record, NotShelved) and record.path in before_shelving:
            change.origin, change.digested = before_shelving.pop(record.path)
        elif isinstance(record, Bytes) and change.digested is not None:
            change.digested.append((record.offset, record.length))
        if change.origin:  # all that follows happened to a later version
            continue
        if isinstance(record, Created | Shelved):
            change.origin, change.order = record, order
        elif isinstance(record, Bytes | Hole):
            change.patches.append((record, position))
        elif isinstance(record, Found) and not change.found:
            change.found = record
    status = look(tree, run.journal)
    latest = status.st_mtime_ns if status else 0
    if run.kind is Kind.WHOLE_FILES:
        for path, kept_at in _unrecorded_files(tree, run, changes):
            change = changes.setdefault(path, Change(path, -1, journaled=False))
            change.origin, latest = Shelved(path, 1), max(latest, kept_at)
    real = [change for change in changes.values() if change.origin or change.found]
    return History(run, sorted(real, key=lambda change: -change.order), latest)


def _unrecorded_files(
    tree: Tree, run: Run, changes: dict[str, Change]
) -> Iterator[tuple[str, int]]:
    """The first release wrote no journal, and a loss of power may cost one its last records."""
    folders = [""]
    while folders:
        folder = folders.pop()
        for name in sorted(names_in(tree, f"{run.folder}/{folder}".rstrip("/"))):
            path = folder + name
            status = look(tree, f"{run.folder}/{path}")
            if not status or (path in changes and isinstance(changes[path].origin, Shelved)):
                continue
            try:
                check_path(path)
            except InputError as error:
                raise InputError(f"cannot use {tree.location / run.folder}: {error}") from None
            if stat.S_ISDIR(status.st_mode):
                folders.append(f"{path}/")
            elif stat.S_ISREG(status.st_mode) and not (path in changes and changes[path].origin):
                yield path, status.st_ctime_ns
