"""Looking for missing contents where they do not belong: in drafts, further along their own file,
and in renamed, moved and swapped files."""

import stat
from collections.abc import Iterable, Iterator
from itertools import accumulate

from mergecast.agents.disk.repair.drafts import RESCUED
from mergecast.agents.disk.repair.shifts import Shifts
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.sources import Spot
from mergecast.agents.disk.scan.unlisted import Unlisted
from mergecast.protocol.folders.layout import Extent

_WORK_PER_JOB = 8 * 1024 * 1024
_WORK_PER_STEP = 4096  # A system call counts as much as hashing this many bytes.
_RESCUED_HEADER = 4


def work_a_while(steps: Iterator[int]) -> bool:
    """Each step gives the bytes that it has handled. Return whether any may be left."""
    totals = accumulate(max(work, _WORK_PER_STEP) for work in steps)
    return any(total >= _WORK_PER_JOB for total in totals)


class Search:
    """It also checks the places of zeros and the empty files, which no packet covers."""

    def __init__(self, space: Workspace, *, only_listed: bool = False, walks: bool = True) -> None:
        """Unless it `walks` the folder, it looks only in drafts and in the listed files."""
        self._walks = walks
        self._space, self._index, self._tree = space, space.index, space.tree
        self._steps: Iterator[int] | None = self._all_steps(only_listed)
        self._lacking: set[Extent] = set()

    def step(self) -> list[Extent] | None:
        """As `Store.search`."""
        if not self._steps:
            return None
        if work_a_while(self._steps):
            return []
        self._steps, self._lacking = None, set()
        return self._space.sources.strays() or None

    def _all_steps(self, only_listed: bool) -> Iterator[int]:
        index, sources = self._index, self._space.sources
        for number, entry in enumerate(self._tree.files()):
            for place in index.places(number) if "" in entry.hashes else ():
                if not place.hash:
                    index.check(place)
                    yield place.length // 8  # Most are holes, which are not read.
            if not entry.size:
                index.look_at(number)
                yield 0
        if only_listed:
            return
        yield from self._space.drafts.take_up()
        if not self._space.unlisted:
            return
        wrong = (each for n in range(self._tree.file_count) for each in index.wrong_places(n))
        self._lacking = {sources.content_of(each) for each in wrong if not sources.can_fill(each)}
        yield from self._look_in_rescued()
        yield from self._look_in_listed()
        if self._walks:
            yield from self._look_in_unlisted(self._space.unlisted)

    def _look_in_listed(self) -> Iterator[int]:
        index, piece = self._index, self._tree.piece_size
        for number, entry in enumerate(self._tree.files()):
            size = index.original(number).size
            if entry.anchors and size and index.count_wrong(number) and self._can_stage(entry.size):
                yield from Shifts(self._space, number, self._lacking).steps()
            if size > entry.size:
                tail = range(entry.size // piece * piece, size, piece)
                yield from self._look_in(entry.path, tail)

    def _can_stage(self, size: int) -> bool:
        """Writing in place has to move shifted pieces out of the way, which takes space.

        The file's growth and its backup may each take as much again.
        """
        disk = self._space.fs.capacity("") if self._space.options.in_place else None
        return not disk or disk.free >= 3 * size

    def _look_in_rescued(self) -> Iterator[int]:
        """Each record there is a length and that much data."""
        offset = 0
        while length := int.from_bytes(
            self._index.read_spot(Spot(RESCUED, offset), _RESCUED_HEADER)
        ):
            if length > self._tree.piece_size:
                return
            self._offer(Spot(RESCUED, offset + _RESCUED_HEADER), length)
            offset += _RESCUED_HEADER + length
            yield length

    def _look_in_unlisted(self, unlisted: Unlisted) -> Iterator[int]:
        tree, piece = self._tree, self._tree.piece_size
        sizes = {each.size for n, each in enumerate(tree.files()) if self._index.count_wrong(n)}
        for path, status, is_spared in unlisted.walk(lambda *_: None) if self._lacking else ():
            yield 0
            if not self._lacking:
                return
            if is_spared or not stat.S_ISREG(status.st_mode):
                continue
            # A little damage must not cost the reading of all else that the folder holds.
            size = status.st_size
            if size in sizes or (size >= piece and self._offer(Spot(path, 0), piece)):
                yield from self._look_in(path, range(0, size, piece))
            elif size >= piece:
                yield piece

    def _look_in(self, path: str, offsets: Iterable[int]) -> Iterator[int]:
        for offset in offsets:
            if not self._lacking:
                return
            self._offer(Spot(path, offset), self._tree.piece_size)
            yield self._tree.piece_size

    def _offer(self, spot: Spot, length: int) -> bool:
        """Return whether the data there is some content of the manifest."""
        data = self._index.read_spot(spot, length)
        if content := self._space.sources.offer(spot, self._tree.hash_of(data), len(data)):
            self._lacking.discard(content)
        return content is not None
