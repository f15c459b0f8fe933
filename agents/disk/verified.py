"""The record behind `--quick`: each file's size, times and inode as they were when last verified.

It is only a cache, so one that is damaged, foreign or of another version just trusts nothing.
"""

import os
import time
from collections.abc import Mapping
from contextlib import suppress

from blake3 import blake3

from mergecast.agents.disk.backups.access import own_folder
from mergecast.agents.disk.backups.sparse import write_at
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.paths import OWN_FOLDER, to_bytes

_NAME, _DRAFT = "verified-v1", "verified-in-progress"
_STAMP = 16
_LARGEST = 256 * 1024 * 1024
_SECOND = 10**9
_FINE_TICK, _COARSE_TICK = _SECOND // 50, 2 * _SECOND


class Verified:
    """Make it before the first file is read."""

    def __init__(self, tree: Tree, manifest_digest: str) -> None:
        self._tree = tree
        self._first_line = f"mergecast verified 1 {manifest_digest}\n".encode()
        self._began = time.time_ns()
        self._stamps: set[bytes] | None = None

    def trusts(self, path: str, status: os.stat_result) -> bool:
        if self._stamps is None:
            self._stamps = self._load()
        return _stamp(path, status) in self._stamps

    def save(self, statuses: Mapping[str, os.stat_result]) -> None:
        """Replace the record with these files, which are right and synced: the trusted ones too.
        Each status is from before the file was last read, or from our own last change to it."""
        now = time.time_ns()
        settled = {path: each for path, each in statuses.items() if self._is_settled(each, now)}
        if any(abs(now - each.st_ctime_ns) < _FINE_TICK for each in settled.values()):
            time.sleep(_FINE_TICK / _SECOND)  # so that any later change gets another change time
        stamps = b"".join(_stamp(path, status) for path, status in settled.items())
        with own_folder(self._tree) as folder:
            with suppress(FileNotFoundError):
                os.unlink(_DRAFT, dir_fd=folder)
            draft = os.open(_DRAFT, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
            try:
                write_at(draft, self._first_line + stamps, 0)
            finally:
                os.close(draft)
            os.rename(_DRAFT, _NAME, src_dir_fd=folder, dst_dir_fd=folder)
        self._stamps = None

    def _is_settled(self, status: os.stat_result, now: int) -> bool:
        """A second write within one tick of the file system's clock leaves the times as they are,
        so a file that was written just before it was read has to be read again next time."""
        if status.st_mtime_ns % _SECOND or status.st_ctime_ns % _SECOND:
            return abs(now - status.st_mtime_ns) >= _FINE_TICK
        return not self._began - _COARSE_TICK <= status.st_mtime_ns <= now + _COARSE_TICK

    def _load(self) -> set[bytes]:
        try:
            with self._tree.file(f"{OWN_FOLDER}/{_NAME}") as (descriptor, status):
                if status.st_uid != os.geteuid() or status.st_size > _LARGEST:
                    return set()
                record = os.pread(descriptor, status.st_size, 0)
        except OSError:
            return set()
        if not record.startswith(self._first_line):
            return set()
        starts = range(len(self._first_line), len(record), _STAMP)
        return {record[start : start + _STAMP] for start in starts}


def _stamp(path: str, status: os.stat_result) -> bytes:
    """A hash, so that damage to the record can only take trust away."""
    facts = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
    return blake3(b"%d %d %d %d %s" % (*facts, to_bytes(path))).digest(_STAMP)
