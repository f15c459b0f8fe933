"""Keeping only a part of a folder. The rest of the disk code gets a manifest of just that part."""

from collections.abc import Sequence

from mergecast.agents.disk.repair.drafts import Part
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.store import Store


class Subset:
    """A `Store` for the whole manifest, in front of one that knows only the part."""

    def __init__(self, store: Store, whole: Layout, subset: Layout) -> None:
        self._store, self._whole, self._subset = store, whole, subset
        in_subset = {file.path: number for number, file in enumerate(subset.manifest.files)}
        files = enumerate(whole.manifest.files)
        self._inner = {
            number: in_subset[file.path] for number, file in files if file.path in in_subset
        }
        self._outer = list(self._inner)

    def wants(self, extent: Extent) -> bool:
        return self._inside(extent) is not None

    def holds(self, extent: Extent) -> bool:
        return (inner := self._inside(extent)) is not None and self._store.holds(inner)

    def search(self) -> list[Extent] | None:
        found = self._store.search()
        return found and [self._outside(each) for each in found]

    def read(self, extent: Extent) -> bytes:
        return self._store.read(inner) if (inner := self._inside(extent)) else b""

    def write(self, parts: Sequence[Part]) -> list[Extent]:
        kept = [(inner, data) for extent, data in parts if (inner := self._inside(extent))]
        refused = map(self._outside, self._store.write(kept))
        return [*refused, *(extent for extent, _ in parts if not self.wants(extent))]

    def copy_ahead(self) -> bool:
        return self._store.copy_ahead()

    def fill(self) -> bool:
        return self._store.fill()

    def disturbed(self) -> list[int]:
        return [self._outer[number] for number in self._store.disturbed()]

    def finish(self, files: Sequence[int]) -> None:
        self._store.finish([self._inner[number] for number in files if number in self._inner])

    def finish_folders(self) -> None:
        self._store.finish_folders()

    def _inside(self, extent: Extent) -> Extent | None:
        """A content may travel by a place outside the part, and have another within it."""
        if content := self._subset.with_content(extent.hash, extent.length):
            return content
        return (
            extent._replace(file=self._inner[extent.file]) if extent.file in self._inner else None
        )

    def _outside(self, extent: Extent) -> Extent:
        content = self._whole.with_content(extent.hash, extent.length)
        return content or extent._replace(file=self._outer[extent.file])
