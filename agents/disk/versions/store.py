"""A folder as the store for one version: what is due is repaired, and the rest only served."""

from collections.abc import Sequence, Set
from typing import NamedTuple

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.drafts import Part
from mergecast.agents.disk.repair.repairer import Repairer
from mergecast.agents.disk.repair.search import Search
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.store import FolderStore
from mergecast.agents.disk.subset import Subset
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.versions.baseline import Baseline
from mergecast.agents.disk.versions.stock import Stock
from mergecast.agents.disk.versions.switch import Switch
from mergecast.agents.disk.versions.transition import Scope, Transition
from mergecast.protocol import Manifest
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.versions.heads import Head


class Assignment(NamedTuple):
    baseline: Baseline
    edited: Set[str] = frozenset()
    """The files that looked edited at the last look."""
    scope: Scope = Scope.NOTHING
    head: Head | None = None
    """The one to record. A member that only serves has none."""


class VersionStore(FolderStore):
    def __init__(self, fs: FileSystem, options: Options | None, assignment: Assignment) -> None:
        super().__init__(fs, options)
        self.switch: Switch | None = None
        self._assignment = assignment

    @property
    def manifest(self) -> Manifest:
        return self._manifest

    @property
    def needs_watching(self) -> bool:
        """A follower looks for edits by itself."""
        return False

    def selects(self, file: str) -> bool:
        return file in self._space.tree.kinds

    def _arrange(self, layout: Layout, options: Options) -> tuple[Workspace, Store, Search]:
        (baseline, edited, scope, _), manifest = self._assignment, layout.manifest
        self._transition = plan = Transition(self._fs, baseline, edited, manifest, options, scope)
        due = layout if plan.due is manifest else Layout(plan.due)
        listed = None if plan.checks_all else Tree(manifest)
        space = Workspace(self._fs, due, options, listed=listed)
        stock = Stock(space, manifest, plan.in_doubt, plan.old)
        front = _Stocked(self, layout, space, stock, searches=scope is Scope.NOTHING)
        return space, front, Search(space, only_listed=not self._options, walks=plan.checks_all)

    def _new_repairer(self, *, is_roomy: bool) -> Repairer:
        assert self._assignment.head
        self.switch = Switch(
            self._space, self._assignment.baseline, self._transition, self._assignment.head
        )
        return self.switch


class _Stocked(Subset):
    """What lies outside the subset is held if it is in stock, and never wanted."""

    def __init__(
        self, store: Store, whole: Layout, space: Workspace, stock: Stock, *, searches: bool
    ) -> None:
        super().__init__(store, whole, space.layout)
        self._sources, self._stock, self._searches = space.sources, stock, searches

    def holds(self, extent: Extent) -> bool:
        if not (inner := self._inside(extent)):
            return self._stock.trusts(extent) or bool(self._searches and self._stock.find(extent))
        if self._store.holds(inner):
            return True
        spot = self._stock.find(extent)
        return bool(spot and self._sources.offer(spot, inner.hash, inner.length))

    def write(self, parts: Sequence[Part]) -> list[Extent]:
        """A pack may bring files that are in stock."""
        return super().write([p for p in parts if self.wants(p[0]) or not self._stock.trusts(p[0])])

    def read(self, extent: Extent) -> bytes:
        inner = self._inside(extent)
        return self._store.read(inner) if inner else self._stock.read(extent)
