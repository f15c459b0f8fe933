"""Which files need no hashing: those just described, and those in the record behind `--quick`.

The record is only a cache, so one that is damaged, foreign or of another version trusts nothing.
"""

import time
from collections.abc import Callable
from typing import TypeAlias

from blake3 import blake3

from mergecast.agents.disk.fs import FileSystem, Status
from mergecast.agents.disk.fs.copying import read_own, write_own
from mergecast.agents.disk.tree import Entry
from mergecast.protocol.folders.paths import OWN_FOLDER, to_bytes

Trust: TypeAlias = Callable[[Entry, Status], bool]

_RECORD = f"{OWN_FOLDER}/verified-v1"
_STAMP = 16
_LARGEST = 256 * 1024 * 1024
_SECOND = 10**9
FINE_TICK, COARSE_TICK = _SECOND // 50, 2 * _SECOND


def described_since(began: int) -> Trust:
    """For a manifest that was begun then. A write in the same tick of the clock could hide."""

    def trusts(entry: Entry, status: Status) -> bool:
        is_settled = status.st_ctime_ns < began - COARSE_TICK
        return is_settled and (entry.size, entry.mtime) == (status.st_size, status.st_mtime_ns)

    return trusts


class Verified:
    """Make it before the first file is read."""

    def __init__(self, fs: FileSystem, manifest_digest: str) -> None:
        self._fs = fs
        self._first_line = f"mergecast verified 1 {manifest_digest}\n".encode()
        self._began = time.time_ns()
        self._earlier = self._load()
        self._stamps = bytearray()
        self._last_change = 0

    def trusts(self, entry: Entry, status: Status) -> bool:
        return _stamp(entry.path, status) in self._earlier

    def add(self, path: str, status: Status) -> None:
        """A file that is right. Its status is from before it was read, or from our last change."""
        if self._is_settled(status, time.time_ns()):
            self._stamps += _stamp(path, status)
            self._last_change = max(self._last_change, status.st_ctime_ns)

    def save(self) -> None:
        """Replace the record with the files that were added, which are on the disk by now."""
        if abs(time.time_ns() - self._last_change) < FINE_TICK:
            time.sleep(FINE_TICK / _SECOND)  # Any later change then gets another change time.
        write_own(self._fs, _RECORD, self._first_line + self._stamps)

    def _is_settled(self, status: Status, now: int) -> bool:
        """A second write within one tick of the file system's clock leaves the times as they are,
        so a file that was written just before it was read has to be read again next time."""
        if status.st_mtime_ns % _SECOND or status.st_ctime_ns % _SECOND:
            return abs(now - status.st_mtime_ns) >= FINE_TICK
        return not self._began - COARSE_TICK <= status.st_mtime_ns <= now + COARSE_TICK

    def _load(self) -> set[bytes]:
        record = read_own(self._fs, _RECORD, _LARGEST)
        if not record.startswith(self._first_line):
            return set()
        starts = range(len(self._first_line), len(record), _STAMP)
        return {record[start : start + _STAMP] for start in starts}


def _stamp(path: str, status: Status) -> bytes:
    """A hash, so that damage to the record can only take trust away."""
    return blake3(facts_of(path, status)).digest(_STAMP)


def facts_of(path: str, status: Status) -> bytes:
    facts = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    return b"%d %d %d %d %s" % (*facts, to_bytes(path))
