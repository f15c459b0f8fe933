"""A folder as the store of an agent. It goes through the stages of `lifecycle.py`."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, compress
from pathlib import Path
from typing import NamedTuple, TypeVar

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.copying import tidy_up
from mergecast.agents.disk.lifecycle import STAGES, FolderStage, FolderTrigger, may_write
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.capacity import check_capacity
from mergecast.agents.disk.repair.drafts import Part
from mergecast.agents.disk.repair.repairer import Repairer
from mergecast.agents.disk.repair.search import Search
from mergecast.agents.disk.repair.workspace import Outcome, Workspace
from mergecast.agents.disk.scan.last_manifest import record_manifest
from mergecast.agents.disk.scan.metadata import is_there
from mergecast.agents.disk.scan.verified import Trust
from mergecast.agents.disk.subset import Subset
from mergecast.agents.disk.tree import Tree
from mergecast.protocol import SwarmError
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.store import Store

_Result = TypeVar("_Result")

_CHANGED_SINCE_DESCRIBED = "has changed since the manifest was made"
_CHANGED_SINCE_FINISHED = "something else changed it after it was finished; it is left as it is"


class Report(NamedTuple):
    problems: dict[str, str]
    changed: list[str]
    """The paths among them that were right, and that something else has changed."""
    replaced: list[str]
    pruned: list[str]
    backup: Path | None


class FolderStore:
    """`run`, `report` and `close` may be called from any thread, and take turns."""

    def __init__(self, fs: FileSystem, options: Options | None, trust: Trust | None = None) -> None:
        """Without `options` it only serves."""
        self._fs, self._options, self._trust = fs, options, trust
        self._stage, self._turn = FolderStage.FETCHING, threading.Lock()
        self._repairer: Repairer | None = None
        self._outcome = Outcome(bytearray())
        self._notices_taken = 0
        self._space: Workspace
        self._front: Store
        self._search: Search

    @property
    def is_read_only(self) -> bool:
        return not self._options

    @property
    def keeps_backups(self) -> bool:
        return bool(self._options and self._options.backup)

    @property
    def needs_watching(self) -> bool:
        """Whether it only serves, having been whole."""
        return self._stage is FolderStage.SERVING and 0 not in self._outcome.finished_files

    @property
    def tree(self) -> Tree:
        """What it is to hold. That is known from the first job on."""
        return self._space.tree

    def selects(self, file: str) -> bool:
        return not self._options or self._options.selects(file)

    def run(self, layout: Layout, job: Callable[[Store], _Result]) -> _Result:
        with self._turn:
            if self._stage is FolderStage.FETCHING:
                self._load(layout)
            with self._space:
                return job(self._front)

    def take_notices(self) -> list[str]:
        """Call it only between jobs."""
        new = self._outcome.notices[self._notices_taken :]
        self._notices_taken += len(new)
        return new

    def report(self) -> Report:
        """Look at what is finished once more. An agent may have waited long for slower ones."""
        with self._turn, self._space as space:
            self._check_in_place()
            cause = _CHANGED_SINCE_FINISHED if self._options else _CHANGED_SINCE_DESCRIBED
            changed = []
            for path, is_intact in self._look_again():
                if is_intact:
                    space.problems.forget(path)
                    continue
                changed.append(path)
                if path not in space.problems:
                    space.problems.note(path, cause)
            if self._options:
                space.refuse_obstacles()
            losses = sorted(self._outcome.replaced), self._outcome.pruned
            return Report(space.problems.causes, changed, *losses, space.backup.location)

    def close(self) -> Outcome:
        with self._turn:
            self._fire(FolderTrigger.AGENT_ENDS)
            return self._outcome

    # The `Store` that jobs work on

    def wants(self, _: Extent, /) -> bool:
        return True

    def holds(self, extent: Extent) -> bool:
        return self._space.index.holds(extent)

    def search(self) -> list[Extent] | None:
        return self._search.step()

    def read(self, extent: Extent) -> bytes:
        return self._space.index.read(extent)

    def disturbed(self) -> list[int]:
        return self._space.index.take_suspects()

    def write(self, parts: Sequence[Part]) -> list[Extent]:
        repairer = self._begin() if parts else None
        return repairer.write(parts) if repairer else [extent for extent, _ in parts]

    def copy_ahead(self) -> bool:
        return self._repairer is not None and self._repairer.copy_ahead()

    def fill(self) -> bool:
        repairer = self._begin()
        return repairer is not None and repairer.fill()

    def finish(self, files: Sequence[int]) -> None:
        if repairer := self._begin():
            repairer.finish(files)

    def finish_folders(self) -> None:
        if repairer := self._begin():
            self._check_in_place()
            if self._space.options.keeps_manifest:
                record_manifest(self._fs, self._manifest)
            repairer.finish_folders()
            if not self._space.problems and 0 not in self._outcome.finished_files:
                self._fire(FolderTrigger.WHOLE)

    # The stages

    def _fire(self, trigger: FolderTrigger) -> None:
        self._stage = STAGES[trigger][self._stage]
        if self._repairer and not may_write(self._stage):
            self._repairer.close()
            self._repairer = None
        self._fs.may_write = may_write(self._stage)

    def _load(self, layout: Layout) -> None:
        self._manifest = layout.manifest
        self._options = self._options and self._options.for_manifest(self._manifest)
        options = self._options or Options()
        self._space, self._front, self._search = self._arrange(layout, options)
        self._outcome = self._space.outcome
        self._outcome.notices += options.warnings(self._manifest)
        self._fire(FolderTrigger.MANIFEST_KNOWN)
        if not self._options:
            self._outcome.finished_files[:] = [True] * self._space.tree.file_count
            self._fire(FolderTrigger.READ_ONLY)

    def _arrange(self, layout: Layout, options: Options) -> tuple[Workspace, Store, Search]:
        """With the store that jobs are to see."""
        subset = Layout(options.subset_of(layout.manifest)) if options.only else layout
        space = Workspace(self._fs, subset, options, self._trust)
        front = Subset(self, layout, subset) if options.only else self
        return space, front, Search(space, only_listed=not self._options)

    def _new_repairer(self, *, is_roomy: bool) -> Repairer:
        return Repairer(self._space, is_roomy=is_roomy)

    def _begin(self) -> Repairer | None:
        """Jobs that write come only once a plan is agreed, or a piece has been pulled."""
        if self._stage is FolderStage.HASHING:
            self._fire(FolderTrigger.FIRST_WRITE)
            try:
                is_roomy = check_capacity(self._space)
            except OSError as error:
                self._give_up(error)
            else:
                self._repairer = self._new_repairer(is_roomy=is_roomy)
        return self._repairer

    def _give_up(self, error: OSError) -> None:
        space = self._space
        tidy_up(self._fs)
        self._fire(FolderTrigger.NO_SPACE)
        if space.options.stop_if_full:
            raise SwarmError(f"{error.strerror}; nothing was changed")
        for number in filter(space.index.count_wrong, range(space.tree.file_count)):
            space.problems.note_error("write", space.tree.path(number), error)
        if not space.problems:
            space.problems.note_error("write", "", error)

    def _check_in_place(self) -> None:
        if not self._fs.is_in_place():
            raise SwarmError(f"{self._fs.location} was moved or removed during the repair")

    def _look_again(self) -> Iterator[tuple[str, bool]]:
        """Finished paths, and whether they are intact. A listed mode may hide one from us."""
        index, tree = self._space.index, self._space.tree
        for number in compress(range(tree.file_count), self._outcome.finished_files):
            with suppress(OSError):
                index.observe(number, status := self._fs.status((entry := tree.file(number)).path))
                if index.is_disturbed(number):
                    index.check_again(number)
                has_size = status is not None and status.st_size == entry.size
                yield entry.path, has_size and not index.count_wrong(number)
        for entry in chain(tree.folders(), tree.links()):
            with suppress(OSError):
                if entry.path in self._outcome.finished_others and not is_there(self._fs, entry):
                    yield entry.path, False
