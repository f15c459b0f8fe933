"""The file beside a journal that holds a run's intents, and how long the journal is known to be.

It only ever gives proof. Where it is damaged, undo puts back less, and never more.
"""

import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from mergecast.agents.disk.backup.intents import Intent, Overwrite
from mergecast.agents.disk.backup.log import Format, Log, frames
from mergecast.agents.disk.backup.runs import Run
from mergecast.agents.disk.fs import File, FileSystem
from mergecast.agents.disk.tree import HASHES
from mergecast.protocol.folders.paths import escaped, unescaped
from mergecast.protocol.limits import MAX_PIECE_BYTES_V2

_FORMAT = Format("intents", longest_data=64 * 1024 * 1024)
_LENGTH = 4


class IntentLog:
    def __init__(self, fs: FileSystem, run: Run) -> None:
        self._fs, self._piece_path = fs, _piece_path(run)
        self._log = Log(fs, run.intents, _FORMAT)
        self._piece: File | None = None
        self._has_new_intents = False

    def note_length(self, length: int) -> None:
        """The journal is on the disk this far. A run begins its intent log with a length of 0."""
        self._log.append(["length", length])

    def note_undo(self, undo: Run) -> None:
        self._log.append(["undone", undo.name])

    def add(self, path: str, intent: Intent) -> None:
        self._log.append(["intent", escaped(path), *intent[:-1]], intent.rows)
        self._has_new_intents = True

    def note_overwrite(self, overwrite: Overwrite) -> None:
        """It has to outlast only a kill, so it seldom gets further than the page cache."""
        if not self._piece:
            self._fs.remove(self._piece_path)
            self._piece = self._fs.create(self._piece_path)
        old, new = overwrite
        self._piece.write(0, len(old).to_bytes(_LENGTH) + len(new).to_bytes(_LENGTH))
        self._piece.write(2 * _LENGTH, old)
        self._piece.write(2 * _LENGTH + len(old), new)

    def flush_intents(self) -> None:
        if self._has_new_intents:
            self._log.flush()
            self._has_new_intents = False

    def finish(self) -> None:
        self._log.flush()
        if piece := self._piece:
            self._piece = None
            piece.close()
            self._fs.remove(self._piece_path)

    def close(self) -> None:
        self._log.close()
        if self._piece:
            self._piece.close()


@dataclass
class Proof:
    """What an intent log says."""

    exists: bool = False
    is_from_the_run: bool = False
    """Earlier releases left no intent log, so theirs can hold only the intents of a later undo."""
    journal_length: int = 0
    undone_by: str = ""
    intents: defaultdict[str, list[Intent]] = field(default_factory=lambda: defaultdict(list))
    last: Overwrite = field(default_factory=lambda: Overwrite(b"", b""))


def read(fs: FileSystem, run: Run) -> Proof:
    if not fs.status(run.intents):
        return Proof()
    proof = Proof(exists=True)
    try:
        with fs.open(run.intents) as file:
            for frame in frames(file, _FORMAT):
                match json.loads(frame.text):
                    case ["length", int(length)]:
                        proof.is_from_the_run, proof.journal_length = True, length
                    case ["undone", str(name)]:
                        proof.undone_by = name
                    case ["intent", str(path), *fields]:
                        proof.intents[unescaped(path)].append(_intent(fields, frame.data))
    except (OSError, ValueError, RecursionError):
        proof.is_from_the_run = True
    with suppress(OSError), fs.open(_piece_path(run)) as file:
        data = file.read(0, 2 * (_LENGTH + MAX_PIECE_BYTES_V2))
        old, new = (int.from_bytes(data[at : at + _LENGTH]) for at in (0, _LENGTH))
        rest = data[2 * _LENGTH :]
        proof.last = Overwrite(rest[:old], rest[old : old + new])
    return proof


def _intent(fields: list[object], rows: bytes) -> Intent:
    match fields:
        case [int(kind), list(modes), int(old), int(size), int(piece), str(name), str(a), str(b)]:
            is_valid = 0 < piece <= MAX_PIECE_BYTES_V2 and 0 <= size <= piece << 24
            is_valid &= name in HASHES and len(rows) % 12 == 0
            if is_valid and all(type(mode) is int for mode in modes):
                return Intent(kind, tuple(modes), old, size, piece, name, a, b, rows)
    raise ValueError


def _piece_path(run: Run) -> str:
    return f"{run.intents}.piece"
