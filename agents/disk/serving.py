"""A folder that only serves. Nothing in it is altered or created."""

from collections.abc import Sequence
from pathlib import Path

from mergecast.agents.disk.holdings import Holdings
from mergecast.agents.disk.searching import Search
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.store import Data


class ReadOnlyStore:
    """It reads only listed files, and names as problems those that no longer match."""

    def __init__(self, tree: Tree, layout: Layout) -> None:
        self.holdings = Holdings(tree, layout)
        self._search = Search(self.holdings, None)

    @property
    def backup(self) -> Path | None:
        return None

    def holds(self, extent: Extent) -> bool:
        return self.holdings.holds(extent)

    def search(self) -> list[Extent] | None:
        return self._search.step()

    def read(self, extent: Extent) -> bytes:
        return self.holdings.read(extent)

    def write(self, parts: Sequence[tuple[Extent, Data]]) -> list[Extent]:
        return [extent for extent, _ in parts]

    def fill(self) -> bool:
        return False

    def disturbed(self) -> list[int]:
        holdings = self.holdings
        holdings.look_again()
        suspects, holdings.disturbed = holdings.disturbed, set()
        for number in suspects:
            for place in holdings.zeros_of(number):
                holdings.check(place)
        return sorted(suspects)

    def finish(self, files: Sequence[int]) -> None:
        pass

    def finish_folders(self) -> None:
        pass

    def confirm(self) -> None:
        holdings = self.holdings
        holdings.let_go()
        for number, file in enumerate(holdings.manifest.files):
            status = holdings.look_at(number)
            is_whole = not holdings.wrong.get(number) and number not in holdings.disturbed
            if is_whole and status and status.st_size == file.size:
                holdings.problems.forget(file.path)
            elif file.path not in holdings.problems:
                holdings.problems.note(file.path, "has changed since the manifest was made")
        holdings.let_go()

    def close(self) -> None:
        self.holdings.let_go()
