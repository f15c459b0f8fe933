"""Looking for missing contents where they do not belong: in renamed, moved and swapped files."""

import stat
from collections.abc import Iterator

from mergecast.agents.disk.holdings import Holdings, Spot
from mergecast.agents.disk.rescuing import rescued_earlier
from mergecast.agents.disk.unlisted import Unlisted
from mergecast.protocol.folders.layout import Extent

_WORK_PER_STEP = 8 * 1024 * 1024
_WORK_PER_CALL = 4096  # A system call counts as much as hashing this many bytes.


class Search:
    """It also checks the places of zeros and the empty files, which no packet covers."""

    def __init__(self, holdings: Holdings, unlisted: Unlisted | None) -> None:
        self._holdings, self._unlisted = holdings, unlisted
        self._is_over = False
        self._work = self._all_work()
        self._contents = 0

    def step(self) -> list[Extent] | None:
        if self._is_over:
            return None
        done = 0
        for work in self._work:
            if (done := done + work + _WORK_PER_CALL) >= _WORK_PER_STEP:
                return []
        self._is_over, holdings = True, self._holdings
        strays = (content for each in holdings.strays.values() for content in each.values())
        return [content for content in strays if content in holdings.sources] or None

    @property
    def _lacks_any(self) -> bool:
        return len(self._holdings.sources) < self._contents

    def _all_work(self) -> Iterator[int]:
        holdings, layout = self._holdings, self._holdings.layout
        files, piece = layout.manifest.files, layout.manifest.piece_size
        for number, file in enumerate(files):
            for place in holdings.zeros_of(number):
                holdings.check(place)
                yield 0 if holdings.reader.is_hole(place.offset, place.length) else place.length
            if not file.size:
                holdings.look_at(number)
                yield 0
        self._contents = sum(map(len, layout.packets[: layout.piece_count]))
        if not self._unlisted or not self._lacks_any:
            return
        for spot, length in rescued_earlier(holdings):
            self._offer(spot, length)
            yield length
        for number, file in enumerate(files):
            if (length := holdings.found_length.get(number, 0)) > file.size:
                yield from self._look_in(file.path, file.size // piece * piece, length)
        yield from self._look_in_unlisted(self._unlisted)

    def _look_in_unlisted(self, unlisted: Unlisted) -> Iterator[int]:
        holdings, files = self._holdings, self._holdings.manifest.files
        piece = holdings.manifest.piece_size
        sizes = {files[number].size for number, wrong in holdings.wrong.items() if wrong}
        for path, status, is_spared in unlisted.walk(on_error=lambda *_: None):
            yield 0
            if not self._lacks_any:
                return
            if is_spared or not stat.S_ISREG(status.st_mode):
                continue
            # A little damage must not cost the reading of all else that the folder holds.
            size = status.st_size
            if size in sizes or (size >= piece and self._offer(Spot(path, 0), piece)):
                yield from self._look_in(path, 0, size)
            elif size >= piece:
                yield piece

    def _look_in(self, path: str, start: int, end: int) -> Iterator[int]:
        piece = self._holdings.manifest.piece_size
        for offset in range(start, end, piece):
            if not self._lacks_any:
                return
            self._offer(Spot(path, offset), length := min(piece, end - offset))
            yield length

    def _offer(self, spot: Spot, length: int) -> bool:
        holdings = self._holdings
        try:
            holdings.reader.open(spot.path)
        except OSError:
            return False
        if holdings.reader.is_hole(spot.offset, length):
            return False
        data = holdings.read_spot(spot, length)
        return holdings.offer(spot, holdings.manifest.hash_of(data), len(data))
