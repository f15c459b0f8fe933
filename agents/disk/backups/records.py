"""What a journal can say about a path. Each record is written before the change that it covers."""

import os
from collections.abc import Iterable
from typing import NamedTuple, Self, TypeAlias

from blake3 import blake3

from mergecast.agents.disk.backups.access import opened
from mergecast.agents.disk.backups.sparse import readable, stretches
from mergecast.agents.disk.tree import Tree

_BLOCK = 64 * 1024
_ZEROS = bytes(_BLOCK)


class Created(NamedTuple):
    """Nothing was there."""

    path: str


class Found(NamedTuple):
    """How something was, before it was changed in place. The mode includes its kind."""

    path: str
    mode: int
    size: int
    mtime: int


class Bytes(NamedTuple):
    """What a range held. The bytes follow the record."""

    path: str
    offset: int
    length: int


class Hole(NamedTuple):
    path: str
    offset: int
    length: int


class Shelved(NamedTuple):
    """The thing itself, or a whole copy, is at its own path on that shelf of the backup."""

    path: str
    shelf: int


class NotShelved(NamedTuple):
    """The attempt that the last `Shelved` announced has failed."""

    path: str


class Left(NamedTuple):
    """How the run left the path. A mode of 0 says that nothing was there."""

    path: str
    mode: int = 0
    size: int = 0
    mtime: int = 0
    ctime: int = 0
    inode: int = 0
    digest: str = ""
    """Of the whole file if it is shelved, and else of the ranges in its `Bytes`. May be empty."""

    @classmethod
    def of(cls, path: str, status: os.stat_result | None, digest: str = "") -> Self:
        if not status:
            return cls(path)
        times = status.st_mtime_ns, status.st_ctime_ns
        return cls(path, status.st_mode, status.st_size, *times, status.st_ino, digest)


class Begun(NamedTuple):
    """An undo is about to put the path back."""

    path: str


class Done(NamedTuple):
    """An undo has put the path back."""

    path: str


class AllDone(NamedTuple):
    path: str = ""


Record: TypeAlias = (
    Created | Found | Bytes | Hole | Shelved | NotShelved | Left | Begun | Done | AllDone
)


def digest_of(tree: Tree, path: str, ranges: Iterable[tuple[int, int]] | None) -> str:
    """Of these offsets and lengths of a file, or of all of it. Where the holes are is no matter."""
    hasher = blake3()
    with opened(tree, path) as (descriptor, status):
        if ranges is not None:
            for start, length in ranges:
                for _, data in readable(descriptor, start, start + length):
                    hasher.update(data)
            return hasher.hexdigest(16)
        # Blocks of zeros are passed over, so that a sparse image costs only what it holds.
        done = 0
        for start, end, is_data in stretches(descriptor, 0, status.st_size):
            if is_data:
                start, done = max(done, start - start % _BLOCK), end + -end % _BLOCK
                for offset, data in readable(descriptor, start, done):
                    for at in range(0, len(data), _BLOCK):
                        if not _ZEROS.startswith(block := data[at : at + _BLOCK]):
                            hasher.update((offset + at).to_bytes(8)).update(block)
    return hasher.hexdigest(16)
