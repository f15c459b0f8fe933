"""Describing a folder again, without reading the files that have not changed."""

import time

from blake3 import blake3

from mergecast.agents.disk.fs import Status
from mergecast.agents.disk.scan.verified import COARSE_TICK, FINE_TICK, facts_of
from mergecast.protocol import Manifest
from mergecast.protocol.folders.entries import FileV1

_FIRST_LINE = b"mergecast stamps 1\n"
_STAMP = 16


class Earlier:
    """A stamp is a hash of a file's status and its entry, so a wrong one only costs a reading."""

    def __init__(self, manifest: Manifest | None, stamps: bytes) -> None:
        """Make it before the folder is listed."""
        self.piece_size = manifest.piece_size if manifest else None
        self._files = manifest.files if manifest else ()
        starts = (
            range(len(_FIRST_LINE), len(stamps), _STAMP) if stamps.startswith(_FIRST_LINE) else ()
        )
        self._stamps = {stamps[at : at + _STAMP] for at in starts}
        self._began = time.time_ns()
        self._facts: dict[str, bytes] = {}

    def note(self, path: str, status: Status) -> None:
        """A second write within one tick of the clock would leave the status as it is."""
        if status.st_ctime_ns < self._began - (
            FINE_TICK if status.st_ctime_ns % 10**9 else COARSE_TICK
        ):
            self._facts[path] = facts_of(path, status)

    def unchanged(self, piece_size: int) -> dict[str, FileV1]:
        """By path, the entries that still hold for the files that were noted."""
        noted = (file for file in self._files if file.path in self._facts)
        return {file.path: file for file in noted if self._stamp(file, piece_size) in self._stamps}

    def stamps_for(self, manifest: Manifest) -> bytes:
        settled = (file for file in manifest.files if file.path in self._facts)
        return _FIRST_LINE + b"".join(self._stamp(file, manifest.piece_size) for file in settled)

    def _stamp(self, file: FileV1, piece_size: int) -> bytes:
        times_and_mode = getattr(file, "mtime", ()), getattr(file, "mode", 0)
        entry = f"\0{piece_size} {times_and_mode} {' '.join(file.hashes)}".encode()
        return blake3(self._facts[file.path] + entry).digest(_STAMP)
