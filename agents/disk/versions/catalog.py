"""Listing a folder's backups, and removing them."""

import errno
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from mergecast.agents.arguments import checked
from mergecast.agents.disk.backup.runs import Run, RunKind, moment_of, runs_in
from mergecast.agents.disk.backup.undo import is_undone
from mergecast.agents.disk.fs import FileSystem, require_posix
from mergecast.agents.disk.fs.copying import walk
from mergecast.agents.disk.fs.file import stored_bytes
from mergecast.agents.disk.versions.baseline import record_undos
from mergecast.agents.disk.versions.labels import holds_own_bytes, label_of
from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.paths import OWN_FOLDER

DEFAULT_KEEP = 5

_DISCARDED = f"{OWN_FOLDER}/discarded-v1"


@dataclass(frozen=True)
class Backup:
    name: str
    path: Path
    time: int | None
    """Seconds since 1970."""
    size: int
    """The bytes that it takes on the disk."""
    made_by: str
    """One of "version", "repair" and "undo"."""
    version: int | None
    """The version that went in when it was made."""
    is_protected: bool
    """It may hold the user's own bytes, so it stays until the user removes it."""

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "path": str(self.path)}


@checked
def backups(folder: str | PathLike[str]) -> list[Backup]:
    """All that `folder` has, oldest first."""
    with _opened(folder, claim=False) as fs:
        return [_described(fs, run) for run in _backups_in(fs)]


@checked
def remove_backups(folder: str | PathLike[str], names: Iterable[str]) -> list[Backup]:
    """For good. Raises `InputError` if any name is unknown, and then removes none."""
    with _opened(folder, claim=True) as fs:
        known = {run.name: run for run in _backups_in(fs)}
        wanted = list(dict.fromkeys(Path(name).name for name in names))
        if unknown := [name for name in wanted if name not in known]:
            raise InputError(f"{fs.location} has no backup named {quoted(unknown[0], 80)}")
        removed = [_described(fs, known[name]) for name in wanted]
        fs.may_write = True
        for name in wanted:
            _discard(fs, known[name])
        return removed


def expire(fs: FileSystem, keep: int) -> None:
    """Discard the backups of all but the last versions, unless they hold the user's own bytes."""
    _remove_all(fs, _DISCARDED)
    runs, versions = [run for run in runs_in(fs) if fs.status(run.label)], set[int]()
    expired = []
    for run in reversed(runs if len(runs) > keep else ()):
        if label := label_of(fs, run):
            versions.add(label.after.version)
            if len(versions) > keep and not holds_own_bytes(fs, run, label):
                expired.append(run)
    for run in reversed(expired):
        _discard(fs, run)


@contextmanager
def _opened(folder: str | PathLike[str], *, claim: bool) -> Iterator[FileSystem]:
    require_posix()
    if not (location := Path(folder)).is_dir():
        raise InputError(f"{location} is not a folder")
    try:
        with FileSystem.at(location, claim=claim) as fs:
            yield fs
    except OSError as error:
        raise SwarmError(f"cannot use the backups of {location}: {error.strerror}") from None


def _backups_in(fs: FileSystem) -> list[Run]:
    return [run for run in runs_in(fs) if run.kind is not RunKind.UNKEPT]


def _parts_of(fs: FileSystem, run: Run) -> list[str]:
    """The first makes it a backup. The second shelf of version 1 lies beside it, and not within."""
    outside = [run.folder, *run.shelves(fs), run.journal, run.intents, run.progress, run.label]
    return [p for p in dict.fromkeys(outside) if not p.startswith(f"{run.folder}/")]


def _described(fs: FileSystem, run: Run) -> Backup:
    size, label = 0, label_of(fs, run)
    for part in _parts_of(fs, run):
        with suppress(OSError):  # A folder in it may be closed even to its owner.
            for _, status in walk(fs, part):
                size += 0 if stat.S_ISDIR(status.st_mode) else stored_bytes(status)
    made_by = "version" if label else "undo" if run.kind is RunKind.UNDO else "repair"
    is_protected = not label or holds_own_bytes(fs, run, label)
    where, version = fs.location / run.folder, label.after.version if label else None
    time = int(moment.timestamp()) if (moment := moment_of(run.name)) else None
    return Backup(run.name, where, time, size, made_by, version, is_protected)


def _discard(fs: FileSystem, run: Run) -> None:
    """One rename ends it, so that a kill leaves no half of a backup for undo to find."""
    runs = runs_in(fs)
    earlier = runs[: runs.index(run)]
    if run.kind is RunKind.UNDO or is_undone(fs, runs, run):
        record_undos(fs)
    elif earlier and earlier[-1].kind is not RunKind.UNKEPT:  # So undo does not pass over it.
        fs.make_private(Run(RunKind.UNKEPT, run.name).folder)
    _, *rest = _parts_of(fs, run)
    _remove_all(fs, _DISCARDED)
    fs.rename(run.folder, _DISCARDED)
    for path in (*rest, _DISCARDED):
        _remove_all(fs, path)


def _remove_all(fs: FileSystem, top: str) -> None:
    things = list(walk(fs, top))
    if any(stat.S_ISDIR(status.st_mode) and fs.is_mount(path, status) for path, status in things):
        raise OSError(errno.EBUSY, f"{top} holds a mount")
    for path, _ in reversed(things):
        fs.remove(path)
