"""What the files hold: which places are wrong, where each content can be read, what has changed."""

import os
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeAlias

from mergecast.agents.disk.collisions import Collisions
from mergecast.agents.disk.problems import Problems, insist
from mergecast.agents.disk.reading import Reader
from mergecast.agents.disk.tree import InTheWayError, Tree
from mergecast.protocol.folders.entries import ZEROS
from mergecast.protocol.folders.layout import Extent, Layout, extents_of
from mergecast.protocol.folders.manifest import ManifestV2

_Stamp: TypeAlias = tuple[int, int, int, int] | None


class Spot(NamedTuple):
    path: str
    offset: int


class Holdings:
    """A *place* is an extent of a listed file. A *content* is the place by which it travels."""

    def __init__(self, tree: Tree, layout: Layout) -> None:
        self.tree, self.layout, self.manifest = tree, layout, layout.manifest
        self.problems, self.reader = Problems(tree), Reader(tree)
        self.collisions = Collisions(tree, _paths_that_may_collide(layout))
        self.trusts: Callable[[str, os.stat_result], bool] | None = None
        self.on_disturbance: Callable[[str], None] = lambda _: None
        self.wrong: defaultdict[int, set[Extent]] = defaultdict(set)
        self.spoiled: defaultdict[int, int] = defaultdict(int)
        """How many bytes of each file were found to be other data, which a backup would keep."""
        self.sources: dict[Extent, Spot] = {}
        self.strays: defaultdict[str, dict[int, Extent]] = defaultdict(dict)
        """The sources that are not where they belong, by path and offset."""
        self.disturbed: set[int] = set()
        self.denied: set[int] = set()
        self.found_length: dict[int, int] = {}
        """What lies beyond, we wrote."""
        self._stamps: dict[int, _Stamp] = {}
        self._trusted: set[int] = set()

    def holds(self, content: Extent) -> bool:
        right = [place for place in self.layout.places(content) if self.check(place)]
        if right:
            self.sources[content] = self.spot(right[0])
        elif not (self.is_stray(content) and self.layout.matches(content, self.read(content))):
            self.sources.pop(content, None)
        return content in self.sources

    def check(self, place: Extent) -> bool:
        if is_right := self._is_trusted(place.file) or self._hashes_right(place):
            if place.file in self.wrong:
                self.wrong[place.file].discard(place)
        else:
            self.wrong[place.file].add(place)
        return is_right

    def read(self, content: Extent) -> bytes:
        spot = self.sources.get(content)
        if spot is None or spot == self.spot(content):
            return self.read_place(content) or b""
        return self.read_spot(spot, content.length)

    def read_place(self, place: Extent) -> bytes | None:
        """None if the disk refuses."""
        try:
            return self.reader.read(place.offset, place.length) if self._open(place.file) else b""
        except OSError as error:
            self._note_failure(place.file, error)
            return None

    def read_spot(self, spot: Spot, length: int) -> bytes:
        try:
            self.reader.open(spot.path)
            return self.reader.read(spot.offset, length)
        except OSError:
            return b""

    def spot(self, place: Extent) -> Spot:
        return Spot(self.manifest.files[place.file].path, place.offset)

    def content_of(self, place: Extent) -> Extent:
        return self.layout.with_content(place.hash, place.length) or place

    def is_stray(self, content: Extent) -> bool:
        spot = self.sources.get(content)
        return spot is not None and self.strays.get(spot.path, {}).get(spot.offset) == content

    def offer(self, spot: Spot, hash_: str, length: int) -> bool:
        """Take data from another place as a source, if needed. Return whether it is a content."""
        content = self.layout.with_content(hash_, length)
        if content and content not in self.sources:
            self.sources[content] = spot
            self.strays[spot.path][spot.offset] = content
        return content is not None

    def observe(self, number: int, status: os.stat_result | None) -> None:
        """Notice a change to a file that was not ours."""
        stamp = _stamp(status)
        if number not in self._stamps or self._stamps[number] != stamp:
            if number in self._stamps:
                self.disturbed.add(number)
                self._trusted.discard(number)
                self.on_disturbance(self.manifest.files[number].path)
            self._stamps[number] = stamp
            self.found_length[number] = status.st_size if status else 0

    def note_own_change(self, number: int, status: os.stat_result | None) -> None:
        self._stamps[number] = _stamp(status)

    def status(self, number: int) -> os.stat_result | None:
        path = self.manifest.files[number].path
        self.collisions.check(path)
        self.observe(number, status := self.tree.status(path))
        return status

    def look_again(self, files: Iterable[int] | None = None) -> None:
        self.let_go()
        for number in sorted(self._stamps if files is None else files):
            self.look_at(number)

    def look_at(self, number: int) -> os.stat_result | None:
        try:
            return insist(self.tree, self.manifest.files[number].path, partial(self.status, number))
        except OSError as error:
            self.observe(number, None)
            self._note_failure(number, error)
            return None

    def let_go(self) -> None:
        """What is open may since have been changed, or moved out of the tree."""
        self.reader.close()
        self.tree.forget_folders()

    def zeros_of(self, number: int) -> list[Extent]:
        if ZEROS not in self.manifest.files[number].hashes:
            return []
        return [place for place in extents_of(self.manifest, number) if place.hash == ZEROS]

    def _is_trusted(self, number: int) -> bool:
        if self.trusts and number not in self._stamps:
            status = self.look_at(number)
            if status and self.trusts(self.manifest.files[number].path, status):
                self._trusted.add(number)
        return number in self._trusted

    def _hashes_right(self, place: Extent) -> bool:
        try:
            if not self._open(place.file):
                return False
            if self.manifest.version > 1 and self.reader.is_hole(place.offset, place.length):
                return place.hash == ZEROS
            data = self.reader.read(place.offset, place.length)
        except OSError as error:
            self._note_failure(place.file, error)
            return False
        hash_ = self.manifest.hash_of(data)
        if len(data) == place.length:
            if hash_ == place.hash:
                return True
            if not self.reader.is_hole(place.offset, place.length):
                self.spoiled[place.file] += place.length
        self.offer(self.spot(place), hash_, len(data))
        return False

    def _open(self, number: int) -> bool:
        path = self.manifest.files[number].path
        try:
            self.collisions.check(path)
            if status := self.reader.open(path):
                self.observe(number, status)
        except FileNotFoundError:
            self.observe(number, None)
            return False
        return True

    def _note_failure(self, number: int, error: OSError) -> None:
        if isinstance(error, PermissionError) and not self.tree.may_unlock:
            self.denied.add(number)
        if self.manifest.version == 1 or not isinstance(error, InTheWayError):
            self.problems.note_error("read", self.manifest.files[number].path, error)


def _paths_that_may_collide(layout: Layout) -> list[str]:
    manifest = layout.manifest
    if not isinstance(manifest, ManifestV2):
        return []
    return [
        each.path for kind in (manifest.folders, manifest.files, manifest.links) for each in kind
    ]


def _stamp(status: os.stat_result | None) -> _Stamp:
    if not status:
        return None
    # Opening a file that its owner may not read moves its change time.
    changed = status.st_ctime_ns if status.st_mode & stat.S_IRUSR else 0
    return status.st_ino, status.st_size, status.st_mtime_ns, changed
