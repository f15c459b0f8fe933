"""Finding a file's missing pieces in its old version, where an insertion or a cut has moved them.

Where the old data has a piece's anchor, the piece may start a known way before that. Its neighbours
have usually moved by as much, so one hit finds a whole stretch.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator

from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.sources import Spot
from mergecast.protocol.folders import anchors
from mergecast.protocol.folders.cuts import cuts_in
from mergecast.protocol.folders.layout import Extent

# These keep down the work in a file that has nothing to give, or repeats itself.
_MISSES_BEFORE_STRIDING, _STRIDE = 16, 7
_PIECES_PER_MARK, _BYTES_PER_CUT, _FAILURES_PER_LOOK = 4, 32, 16


class Shifts:
    """For one file. What it finds goes to the sources, and out of `lacking`."""

    def __init__(self, space: Workspace, number: int, lacking: set[Extent]) -> None:
        self._space, self._index, self._lacking = space, space.index, lacking
        self._entry, self._size = space.tree.file(number), space.index.original(number).size
        self._places = list(self._index.places(number))
        self._passed: set[int] = set()
        """The pieces that some stretch has reached."""
        self._marks: defaultdict[bytes, list[anchors.Anchor]] = defaultdict(list)
        for anchor in anchors.decode(self._entry.anchors, len(self._places)):
            if self._lacks(anchor.piece) and len(self._marks[anchor.mark]) < _PIECES_PER_MARK:
                self._marks[anchor.mark].append(anchor)

    def steps(self) -> Iterator[int]:
        """Each gives the bytes that it has read."""
        piece, start, misses = self._space.tree.piece_size, 0, 0
        while start < self._size and self._marks and self._lacking:
            if self._is_worth_a_look(start // piece):
                found_until = yield from self._look_at(start)
                misses = 0 if found_until else misses + 1
                stride = _STRIDE if misses >= _MISSES_BEFORE_STRIDING else 1
                start = max(start + stride * piece, found_until)
            else:
                start += piece

    def _is_worth_a_look(self, piece: int) -> bool:
        """In a large file of the right size, a few wrong pieces are damage, and no shift."""
        places, is_right = self._places, self._index.is_right
        if piece >= len(places):
            return True
        is_like_damage = self._size == self._entry.size and len(places) > _MISSES_BEFORE_STRIDING
        near = places[max(0, piece - 1) : piece + 2] if is_like_damage else [places[piece]]
        return not any(map(is_right, near))

    def _look_at(self, start: int) -> Generator[int, None, int]:
        """Return where the last stretch that was found ends, or 0."""
        piece = self._space.tree.piece_size
        data = self._index.read_spot(Spot(self._entry.path, start), piece + anchors.MARKED_BYTES)
        yield 2 * piece
        found_until = failures = 0
        for cut in cuts_in(data, 0, piece)[: piece // _BYTES_PER_CUT]:
            for anchor in self._marks.get(anchors.mark_at(data, cut), ()):
                if self._lacks(anchor.piece) and failures < _FAILURES_PER_LOOK:
                    shift = start + cut - anchor.offset - anchor.piece * piece
                    end = yield from self._follow(range(anchor.piece, len(self._places)), shift)
                    if end:
                        yield from self._follow(range(anchor.piece - 1, -1, -1), shift)
                    found_until, failures = max(found_until, end), failures + (not end)
        return found_until

    def _follow(self, pieces: range, shift: int) -> Generator[int, None, int]:
        """Take them for as long as they have moved by `shift`. Return where the last one ends."""
        end = 0
        for piece in pieces:
            place = self._places[piece]
            if piece in self._passed or (start := place.offset + shift) < 0:
                break
            if self._lacks(piece):
                data = self._index.read_spot(spot := Spot(self._entry.path, start), place.length)
                yield place.length
                if not self._space.layout.matches(place, data):
                    break
                self._space.sources.offer(spot, place.hash, place.length)
                self._lacking.discard(self._space.sources.content_of(place))
                end = start + place.length
            self._passed.add(piece)
        return end

    def _lacks(self, piece: int) -> bool:
        return self._space.sources.content_of(self._places[piece]) in self._lacking
