"""What the listed files hold: which places are wrong, and where each content can be read.

A *place* is an extent of a listed file. A *content* is the place by which its data travels.
"""

import re
import stat
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

from mergecast.agents.disk.fs import File, FileSystem, ObstacleError, Status
from mergecast.agents.disk.problems import Problems
from mergecast.agents.disk.scan.collisions import Collisions
from mergecast.agents.disk.scan.sources import Sources, Spot
from mergecast.agents.disk.scan.stamps import Stamps
from mergecast.agents.disk.scan.verified import Trust
from mergecast.agents.disk.tree import Tree, short
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.manifest import is_zeros

_UNCHECKED, _RIGHT, _MISSING, _SPOILED = range(4)
"""A place that is missing has nothing to lose. One that is spoiled holds other data."""
_NOT_RIGHT = re.compile(b"[^%c]" % _RIGHT)


class Original(NamedTuple):
    """A file as it was before this run wrote to it, or since something else last did."""

    size: int
    mtime: int


class Index:
    """Files are given by their numbers."""

    def __init__(
        self,
        fs: FileSystem,
        layout: Layout,
        tree: Tree,
        problems: Problems,
        collisions: Collisions,
        sources: Sources,
        *,
        trust: Trust | None,
        on_edit: Callable[[str], None],
    ) -> None:
        self._fs, self._layout, self._tree, self._problems = fs, layout, tree, problems
        self._collisions, self._sources, self._on_edit = collisions, sources, on_edit
        self._starts = array("q", accumulate((len(f.hashes) for f in tree.files()), initial=0))
        self._states = bytearray(self._starts[-1])
        self._old_hashes = array("I", bytes(4 * self._starts[-1]))
        self._stamps, self._trust = Stamps(tree.file_count), trust
        self._originals: list[Original | None] = [None] * tree.file_count
        self._trusted = bytearray(tree.file_count)
        self._disturbed: set[int] = set()
        self._edited: set[int] = set()
        self._suspects: set[int] = set()
        self._open_file: tuple[str, File] | None = None

    # What is known

    def is_right(self, place: Extent) -> bool:
        return self._states[self._at(place)] == _RIGHT

    def is_spoiled(self, place: Extent) -> bool:
        return self._states[self._at(place)] == _SPOILED

    def count_wrong(self, number: int) -> int:
        first, end = self._starts[number], self._starts[number + 1]
        return end - first - self._states.count(_RIGHT, first, end)

    def places(self, number: int) -> Iterator[Extent]:
        return self._places(number, range(self._starts[number + 1] - self._starts[number]))

    def wrong_places(self, number: int) -> list[Extent]:
        first, end = self._starts[number], self._starts[number + 1]
        found = _NOT_RIGHT.finditer(self._states, first, end)
        return list(self._places(number, (each.start() - first for each in found)))

    def bytes_at_stake(self, number: int) -> int:
        """About how much of a file's own data a repair would replace or cut off."""
        spoiled = self._states.count(_SPOILED, self._starts[number], self._starts[number + 1])
        size = self.original(number).size
        return min(
            size, spoiled * self._tree.piece_size + max(0, size - self._tree.file(number).size)
        )

    def old_and_new_hashes(self, number: int) -> Iterator[tuple[int | None, str]]:
        """As `Intent.with_pieces` takes them."""
        for at, hash_ in enumerate(self._tree.file(number).hashes, self._starts[number]):
            yield None if self._states[at] == _RIGHT else self._old_hashes[at], hash_

    def original(self, number: int) -> Original:
        return self._originals[number] or Original(0, 0)

    def is_there(self, number: int) -> bool:
        return self._stamps.is_there(number)

    def is_disturbed(self, number: int) -> bool:
        """Whether something else has changed it since it was hashed."""
        return number in self._disturbed

    def was_edited(self, number: int) -> bool:
        """Whether something else has changed it at any time in this run."""
        return number in self._edited

    def is_linked(self, number: int) -> bool:
        """Whether it had other hard links when it was first seen."""
        return self._stamps.is_linked(number)

    def names_of(self, status: Status) -> list[int]:
        return self._stamps.names_of(status)

    # Reading

    def holds(self, content: Extent) -> bool:
        """Hash all of its places, and say whether the content is anywhere in the folder."""
        right = [place for place in self._layout.places(content) if self.check(place)]
        if right and right[0] is content:
            self._sources.forget(content)
            return True
        if right:
            self._sources.note_right(right[0])
        elif not self._layout.matches(content, self.read(content)):
            self._sources.forget(content)
        return self._sources.of(content) is not None

    def check(self, place: Extent) -> bool:
        number = place.file
        if self._trust and not self._stamps.has_seen(number):
            status = self.look_at(number)
            self._trusted[number] = bool(status and self._trust(self._tree.file(number), status))
        if self._trusted[number]:
            self._set(place, _RIGHT)
            return True
        state, hash_, length = self._hash(place)
        if state == _SPOILED and length and place.offset + length > self.original(number).size:
            if hash_ == self._tree.hash_of_zeros(length):  # It is a gap that we have left.
                state = _MISSING
            else:  # Our own change to the file's times has hidden somebody else's.
                self._note_foreign_data(number, self._fs.status(self._tree.path(number)))
        if state == _SPOILED and length:
            self._sources.offer(Spot(self._tree.path(number), place.offset), hash_, length)
        self._set(place, state, hash_)
        return state == _RIGHT

    def check_again(self, number: int) -> bool:
        """Hash a whole file, and return whether all its places are right."""
        self._disturbed.discard(number)
        return all([self.check(place) for place in self.places(number)])  # noqa: C419

    def compare(self, place: Extent, data: bytes) -> bytes | None:
        """With the right data in hand, see what the file had there. None if it cannot be read."""
        length = min(place.length, self.original(place.file).size - place.offset)
        present = self._read_place(place._replace(length=length)) if length > 0 else b""
        if present == data:
            self._set(place, _RIGHT)
        elif present is not None:
            is_hole = self._states[self._at(place)] == _MISSING and is_zeros(present)
            state = _MISSING if is_hole or data.startswith(present) else _SPOILED
            if state != self._states[self._at(place)]:
                self._set(place, state, self._tree.hash_of(present))
        return present

    def read(self, content: Extent) -> bytes:
        """From wherever the content is. It comes short if it is known to be no longer there."""
        source = self._sources.of(content)
        if not isinstance(source, Extent):
            return self.read_spot(source, content.length) if source else b""
        data = self._read_place(source) or b""
        is_spoiled = source.file in self._disturbed and not self._layout.matches(content, data)
        return b"" if is_spoiled else data

    def read_spot(self, spot: Spot, length: int) -> bytes:
        """A hole reads as nothing, since zeros are never looked for."""
        with suppress(OSError):
            file = self._open(spot.path)
            return b"" if file.is_hole(spot.offset, length) else file.read(spot.offset, length)
        return b""

    def release(self) -> None:
        """Close the file that was read last, which may since have been changed or moved."""
        if self._open_file:
            (_, file), self._open_file = self._open_file, None
            with suppress(OSError):
                file.close()

    # Changes

    def look_at(self, number: int) -> Status | None:
        """The status of a listed file, if it is there. A failure is noted as a problem."""
        path, status = self._tree.path(number), None
        try:
            self._collisions.check(path)
            if (found := self._fs.status(path)) and not stat.S_ISREG(found.st_mode):
                raise ObstacleError(path, stat.S_IFREG)
            status = found
        except OSError as error:
            self._note_failure(number, error)
        self.observe(number, status)
        return status

    def observe(self, number: int, status: Status | None) -> bool:
        """Return whether something else has changed the file."""
        if not self._stamps.has_seen(number):
            self._originals[number] = status and Original(status.st_size, status.st_mtime_ns)
        if has_changed := self._stamps.update(number, status):
            self._disturbed.add(number)
            self._note_foreign_data(number, status)
            if not status:
                self._note_removed(number)
        return has_changed

    def note_own_change(self, number: int, status: Status | None) -> None:
        self._stamps.update(number, status)

    def note_written(self, place: Extent) -> None:
        self._set(place, _RIGHT)

    def note_cut_off(self, number: int) -> None:
        size, mtime = self.original(number)
        self._originals[number] = Original(min(size, self._tree.file(number).size), mtime)

    def note_replaced(self, number: int, status: Status | None) -> None:
        """A whole new file has taken its name."""
        self._originals[number] = None
        self._disturbed.discard(number)
        self._edited.discard(number)
        self.note_own_change(number, status)
        for place in self.wrong_places(number):
            self.note_written(place)

    def suspect(self, number: int) -> None:
        """Have it hashed again before it is finished."""
        self._suspects.add(number)
        self._trusted[number] = False

    def take_suspects(self) -> list[int]:
        """The files to hash again. Their places of zeros, which no packet covers, are done here."""
        for number in range(self._tree.file_count):
            self.look_at(number)
        suspects = sorted(self._suspects | self._disturbed)
        self._suspects, self._disturbed = set(), set()
        for number in suspects:
            for place in (place for place in self.places(number) if not place.hash):
                self.check(place)
        return suspects

    def _note_foreign_data(self, number: int, status: Status | None) -> None:
        self._originals[number] = status and Original(status.st_size, status.st_mtime_ns)
        self._trusted[number] = False
        self._edited.add(number)
        self._on_edit(self._tree.path(number))

    def _note_removed(self, number: int) -> None:
        """It needs no hashing to tell that nothing of the user's is left there."""
        self._disturbed.discard(number)
        self._edited.discard(number)
        self._suspects.add(number)
        for place in self.places(number):
            self._set(place, _MISSING)

    def _places(self, number: int, pieces: Iterable[int]) -> Iterator[Extent]:
        entry, size = self._tree.file(number), self._tree.piece_size
        for at in pieces:
            yield Extent(number, at * size, min(size, entry.size - at * size), entry.hashes[at])

    def _at(self, place: Extent) -> int:
        return self._starts[place.file] + place.offset // self._tree.piece_size

    def _set(self, place: Extent, state: int, old_hash: str = "") -> None:
        at = self._at(place)
        before, self._states[at] = self._states[at], state
        if state != _RIGHT:
            self._old_hashes[at] = short(old_hash)
            self._sources.note_wrong(place)
        elif before in (_MISSING, _SPOILED):  # After a first check, `holds` sees to it.
            self._sources.note_right(place)

    def _hash(self, place: Extent) -> tuple[int, str, int]:
        """Its state, and the hash and length of what it holds."""
        try:
            if not (file := self._open_listed(place.file)):
                return _MISSING, "", 0
            if (length := min(place.length, file.opened_as.st_size - place.offset)) <= 0:
                return _MISSING, "", 0
            if file.is_hole(place.offset, length):
                state, hash_ = _MISSING, self._tree.hash_of_zeros(length)
            else:
                state, hash_ = _SPOILED, self._tree.hash_of(file.read(place.offset, length))
        except OSError as error:
            self._note_failure(place.file, error)
            return _SPOILED if self.original(place.file).size > place.offset else _MISSING, "", 0
        return _RIGHT if (hash_, length) == (place.hash, place.length) else state, hash_, length

    def _read_place(self, place: Extent) -> bytes | None:
        try:
            file = self._open_listed(place.file)
            return file.read(place.offset, place.length) if file else b""
        except OSError as error:
            self._note_failure(place.file, error)
            return None

    def _open_listed(self, number: int) -> File | None:
        path = self._tree.path(number)
        if self._open_file and self._open_file[0] == path and self._stamps.has_seen(number):
            return self._open_file[1]
        try:
            self._collisions.check(path)
            self.observe(number, (file := self._open(path)).opened_as)
        except FileNotFoundError:
            self.observe(number, None)
            return None
        except PermissionError:
            self.look_at(number)
            raise
        return file

    def _open(self, path: str) -> File:
        if not self._open_file or self._open_file[0] != path:
            self.release()
            self._open_file = path, self._fs.open(path)
        return self._open_file[1]

    def _note_failure(self, number: int, error: OSError) -> None:
        if isinstance(error, PermissionError) and not self._fs.may_write:
            self._suspects.add(number)  # It can be unlocked once the repair has begun.
        if not (isinstance(error, ObstacleError) and self._tree.policy.lists_everything):
            self._problems.note_error("read", self._tree.path(number), error)
