"""Telling a run's own work from the user's, however far that work had got.

An *intent* is noted before the first change to a path. It describes every state between the old one
and the new: each piece of a file is as it was, or as it is meant to be. Times cannot show that, as
a kill leaves no record of them, and a program can put them back.
"""

import stat
import struct
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from blake3 import blake3

from mergecast.agents.disk.fs import File, FileSystem, Status
from mergecast.agents.disk.tree import HASHES, hash_of_zeros, short
from mergecast.protocol.folders.manifest import is_zeros
from mergecast.protocol.folders.paths import to_bytes

ABSENT = -1

_ROW = struct.Struct(">III")
_BLOCK = 64 * 1024


class Overwrite(NamedTuple):
    """The bytes of the piece that was being written last. A kill may have mixed them."""

    old: bytes
    new: bytes

    def explains(self, data: bytes) -> bool:
        old, new = (
            np.frombuffer(each[: len(data)].ljust(len(data), b"\0"), np.uint8) for each in self
        )
        found = np.frombuffer(data, np.uint8)
        return bool(((found == old) | (found == new)).all())


class Intent(NamedTuple):
    kind: int
    modes: tuple[int, ...]
    """The permissions that it may have on the way. Any will do if there are none."""
    old_size: int
    size: int = 0
    piece_size: int = 1
    hash_name: str = "blake3"
    steady: str = ""
    """A digest of the hashes of the pieces that do not change, or of a link's target."""
    tail: str = ""
    """A digest of what is to be cut off."""
    rows: bytes = b""
    """For each piece that changes: its number, and the start of its old hash and of its new."""

    @classmethod
    def of_link(cls, target: str, old: Status | None) -> Self:
        return cls(stat.S_IFLNK, (), 0 if old else ABSENT, steady=_digest([target]))

    def with_pieces(self, pieces: Iterable[tuple[int | None, str]]) -> Self:
        """Each is the `short` hash of the bytes that it has, or None if they stay, and its hash."""
        rows, steady = bytearray(), []
        for number, (old, new) in enumerate(pieces):
            if old is None:
                steady.append(new)
            else:
                rows += _ROW.pack(number, old, short(new))
        return self._replace(steady=_digest(steady), rows=bytes(rows))

    def fits(self, fs: FileSystem, path: str, now: Status, last: Overwrite) -> bool:
        # The owner's own permissions may have been lifted for a moment.
        compared = 0o077 if self.kind == stat.S_IFDIR else 0o177
        has_mode = not self.modes or any((now.st_mode ^ m) & compared == 0 for m in self.modes)
        if stat.S_IFMT(now.st_mode) != self.kind or not has_mode:
            return False
        if self.kind == stat.S_IFLNK:
            return _digest([fs.target(path)]) == self.steady
        if self.kind != stat.S_IFREG:
            return True
        if now.st_size < min(self.size, self.old_size):
            return False
        with fs.open(path) as file:
            if now.st_size > self.size and (
                now.st_size != self.old_size or digest_from(file, self.size) != self.tail
            ):
                return False
            return self._has_pieces(file, last)

    def _has_pieces(self, file: File, last: Overwrite) -> bool:
        rows = {number: (old, new) for number, old, new in _ROW.iter_unpack(self.rows)}
        hash_of, steady = HASHES[self.hash_name], []
        for number, offset in enumerate(range(0, self.size, self.piece_size)):
            length = min(self.piece_size, self.size - offset)
            if number not in rows and file.is_hole(offset, length):
                steady.append(hash_of_zeros(self.hash_name, length))
                continue
            data = file.read(offset, length)
            if number not in rows:
                steady.append(hash_of(data))
                continue
            (old, new), had = rows[number], max(0, self.old_size - offset)
            if len(data) == length and short(hash_of(data)) == new:
                continue
            is_old = is_zeros(data[had:]) and (not had or short(hash_of(data[:had])) == old)
            if not (is_old or (short(hash_of(last.new)) == new and last.explains(data))):
                return False
        return _digest(steady) == self.steady


def digest_from(file: File, first: int) -> str:
    """Of the rest of a file. Zeros are passed over, so a sparse image costs only what it holds."""
    hasher, done = blake3(), first
    for start, end, is_data in file.stretches(first, file.status().st_size):
        if is_data:
            start, done = max(done, start - (start - first) % _BLOCK), end + (first - end) % _BLOCK
            for offset, data in file.readable(start, done):
                for at in range(0, len(data), _BLOCK):
                    if not is_zeros(block := data[at : at + _BLOCK]):
                        hasher.update((offset + at).to_bytes(8)).update(block)
    return hasher.hexdigest(16)


def _digest(lines: list[str]) -> str:
    return blake3(to_bytes("\n".join(lines))).hexdigest(16) if lines else ""
