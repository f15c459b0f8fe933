"""Saving a content that is about to be overwritten, and is not yet where it belongs.

When two files have swapped names, each is the only source for the other. Such pieces wait in one
file, each after its length in four bytes, where the next run finds them if this one is killed.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from mergecast.agents.disk.backups.access import own_folder
from mergecast.agents.disk.flushing import sync
from mergecast.agents.disk.holdings import Holdings, Spot
from mergecast.protocol.folders.paths import OWN_FOLDER

_RESCUED = f"{OWN_FOLDER}/rescued-v1"
_HEADER = 4


class Rescuer:
    def __init__(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self._end: int | None = None

    def rescue(self, spots: Iterable[Spot]) -> None:
        holdings, tree = self._holdings, self._holdings.tree
        contents = [
            content
            for spot in spots
            if (content := holdings.strays.get(spot.path, {}).get(spot.offset))
            and holdings.sources.get(content) == spot
        ]
        if not contents:
            return
        if is_first := self._end is None:
            ends = (spot.offset + length for spot, length in rescued_earlier(holdings))
            self._end = max(ends, default=0)
        with own_folder(tree):
            descriptor, _ = tree.open_file(_RESCUED, os.O_WRONLY | os.O_CREAT, 0o600)
        moved = {}
        with os.fdopen(descriptor, "wb") as file:
            file.seek(self._end)
            for content in contents:
                data = holdings.read(content).ljust(content.length, b"\0")
                file.write(content.length.to_bytes(_HEADER))
                moved[content] = Spot(_RESCUED, file.tell())
                file.write(data)
            file.flush()
            sync(descriptor)
            self._end = file.tell()
        holdings.reader.close()
        if is_first:
            tree.sync_way_to(_RESCUED)
        for content, spot in moved.items():
            holdings.sources[content] = spot
            holdings.strays[_RESCUED][spot.offset] = content

    def rescue_from(self, path: str, start: int = 0) -> None:
        """All sources in a file that reach beyond `start`."""
        strays = self._holdings.strays.get(path, {})
        self.rescue([Spot(path, at) for at, each in strays.items() if at + each.length > start])

    def tidy_up(self) -> None:
        holdings = self._holdings
        if not any(map(holdings.is_stray, holdings.strays.get(_RESCUED, {}).values())):
            self._end = None
            holdings.strays.pop(_RESCUED, None)
            with suppress(OSError):
                holdings.tree.remove(_RESCUED)


def rescued_earlier(holdings: Holdings) -> Iterator[tuple[Spot, int]]:
    """Where each whole record's data lies, and its length."""
    holdings.reader.close()
    offset = 0
    while length := int.from_bytes(holdings.read_spot(Spot(_RESCUED, offset), _HEADER)):
        offset += _HEADER
        if length > holdings.manifest.piece_size or offset + length > holdings.reader.size:
            return
        yield Spot(_RESCUED, offset), length
        offset += length
