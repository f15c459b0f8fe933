"""The published data that a folder has at hand, by hash: in its files, and in its backups."""

from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain

from mergecast.agents.disk.backup.runs import runs_in
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.sources import Spot
from mergecast.agents.disk.versions.labels import label_of
from mergecast.protocol import Manifest
from mergecast.protocol.folders.layout import Extent

_MOST_SPOTS = 8


class Stock:
    def __init__(
        self, space: Workspace, new: Manifest, in_doubt: Container[str], old: Manifest | None
    ) -> None:
        """`old` lists the files that the `new` manifest changes or withdraws."""
        self._space, self._old = space, old
        self._trusted = dict(_pieces(new, "", lambda path: path not in in_doubt))

    def trusts(self, content: Extent) -> bool:
        return content.hash in self._trusted

    def find(self, content: Extent) -> Spot | None:
        """A spot that has it now, which is trusted from then on."""
        spots = [self._trusted[content.hash]] if self.trusts(content) else []
        for spot in (*spots, *self._possible.get(content.hash, ())):
            if self._space.layout.matches(
                content, self._space.index.read_spot(spot, content.length)
            ):
                self._trusted[content.hash] = spot
                return spot
        return None

    def read(self, content: Extent) -> bytes:
        spot = self._trusted.get(content.hash)
        return self._space.index.read_spot(spot, content.length) if spot else b""

    @cached_property
    def _possible(self) -> dict[str, list[Spot]]:
        fs, found = self._space.fs, dict[str, list[Spot]]()
        pieces = [_pieces(self._old, "", bool)] if self._old else []
        with suppress(OSError):
            for run in reversed(runs_in(fs)):
                if (label := label_of(fs, run)) and label.old:
                    pieces += (_pieces(label.old, f"{each}/", bool) for each in run.shelves(fs))
        for hash_, spot in chain.from_iterable(pieces):
            if len(spots := found.setdefault(hash_, [])) < _MOST_SPOTS:
                spots.append(spot)
        return found


def _pieces(
    manifest: Manifest, prefix: str, takes: Callable[[str], bool]
) -> Iterator[tuple[str, Spot]]:
    size = manifest.piece_size
    for file in manifest.files:
        if takes(file.path):
            for number, hash_ in enumerate(file.hashes):
                yield hash_, Spot(prefix + file.path, number * size)
