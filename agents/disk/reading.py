"""Reading piece after piece without opening the file for each."""

import errno
import os
from contextlib import suppress
from functools import partial

from mergecast.agents.disk.problems import insist
from mergecast.agents.disk.tree import Tree


class Reader:
    """Keeps the latest file open. Who must see a change to that file calls `close` first."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._path: str | None = None
        self._descriptor = -1
        self._is_sparse = False
        self.size = 0

    def open(self, path: str) -> os.stat_result | None:
        """The file's status, unless it was open already."""
        if path == self._path:
            return None
        self.close()
        opening = partial(self._tree.open_file, path, os.O_RDONLY)
        self._descriptor, status = insist(self._tree, path, opening)
        self._path, self.size = path, status.st_size
        self._is_sparse = status.st_blocks * 512 < status.st_size
        return status

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self._descriptor, length, offset)

    def is_hole(self, offset: int, length: int) -> bool:
        end = offset + length
        try:
            is_possible = self._is_sparse and end <= self.size
            return is_possible and os.lseek(self._descriptor, offset, os.SEEK_DATA) >= end
        except OSError as error:
            return error.errno == errno.ENXIO

    def close(self) -> None:
        if self._path is not None:
            self._path = None
            with suppress(OSError):
                os.close(self._descriptor)
