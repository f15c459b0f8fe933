"""What has to happen to each path, for a folder to go from its baseline to a new manifest."""

import stat
from collections.abc import Iterable, Set
from contextlib import suppress
from enum import Enum, auto
from functools import cached_property
from pathlib import Path

from mergecast.agents.disk.fs import FileSystem, parent_of
from mergecast.agents.disk.fs.copying import walk
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.collisions import spelling
from mergecast.agents.disk.tree import Entry, Tree, is_one_file, subset_of
from mergecast.agents.disk.versions.baseline import Baseline
from mergecast.agents.disk.versions.difference import difference
from mergecast.agents.disk.versions.labels import Label, looks_published
from mergecast.protocol import Manifest
from mergecast.protocol.folders.manifest import folder_paths
from mergecast.protocol.folders.paths import folded
from mergecast.protocol.versions.heads import Head


class Scope(Enum):
    NOTHING = auto()
    """The member only serves."""
    CHANGES = auto()
    EDITS = auto()
    """The changes, and the files that look edited."""
    ALL = auto()


class Transition:
    def __init__(
        self,
        fs: FileSystem,
        baseline: Baseline,
        edited: Set[str],
        manifest: Manifest,
        options: Options,
        scope: Scope,
    ) -> None:
        self._fs, self._baseline, self._options, self.manifest = fs, baseline, options, manifest
        self._difference = found = difference(baseline.manifest, manifest)
        self.checks_all = scope is Scope.ALL or not baseline.manifest
        self._stale = found.added | found.changed | baseline.unsure | self._not_chosen_before()
        """The paths that are not known to hold what the new manifest lists."""
        due = self._stale | set(filter(self._is_unedited, found.touched | found.recut))
        due |= {parent_of(path) for path in found.withdrawn}  # A removal moves a folder's time.
        due |= self._rivals_of(found.added) | (edited if scope is Scope.EDITS else set())
        if scope is Scope.NOTHING:
            self.due = subset_of(manifest, lambda *_: False)
        elif self.checks_all or is_one_file(manifest):
            self.due = options.subset_of(manifest)
        else:
            self.due = subset_of(
                manifest, lambda p, is_folder: p in due and options.selects(p, is_folder)
            )
        self.in_doubt = self._stale | edited | {file.path for file in self.due.files}
        """The files that cannot be served on trust."""

    @property
    def paths(self) -> set[str]:
        """All that may be in either state while the switch is under way."""
        found = self._difference
        return {p for p in found.paths - found.touched - found.recut if self._is_chosen(p)} - {""}

    def label(self, head: Head) -> Label:
        added = sorted(self._difference.added) if self.old else ()
        return Label(self._baseline.head, head, tuple(added), self.old)

    def withdrawals(self) -> list[str]:
        """The topmost paths to move out. A folder stays if anything in it is the user's own."""
        fs, going = self._fs, set[str]()
        for path in sorted(self._withdrawn, reverse=True):
            with suppress(OSError):
                if (status := fs.status(path)) and not self._is_respelled(path):
                    entry = self._old_entries.get(path)
                    if not stat.S_ISDIR(status.st_mode):
                        is_ours = not entry or entry.kind != stat.S_IFDIR
                    else:
                        is_ours = not entry or entry.kind == stat.S_IFDIR
                        is_ours &= all(f"{path}/{name}" in going for name in fs.names_in(path))
                    if is_ours and not fs.is_mount(path, status):
                        going.add(path)
        return sorted(path for path in going if parent_of(path) not in going)

    def own_among(self, paths: Iterable[str]) -> list[str]:
        """Of these and all that they hold, what does not look as it was published."""
        things = (each for path in paths for each in walk(self._fs, path))
        return [
            p for p, status in things if not (stat.S_ISDIR(status.st_mode) or self._is_unedited(p))
        ]

    @cached_property
    def _withdrawn(self) -> set[str]:
        paths = self._difference.withdrawn
        if unsure := self._baseline.unsure:
            paths = paths | (unsure - Tree(self.manifest).kinds.keys())
        was_chosen = self._baseline.only.covers if self._baseline.only else lambda *_, **__: True
        return {
            p
            for p in paths
            if self._is_chosen(p) and was_chosen(p, is_folder=self._was_a_folder(p))
        }

    @cached_property
    def old(self) -> Manifest | None:
        """What the baseline lists of the paths that differ."""
        old, paths = self._baseline.manifest, self._difference.paths | self._baseline.unsure
        return old and subset_of(old, lambda path, _: path in paths)

    @cached_property
    def _old_entries(self) -> dict[str, Entry]:
        return {entry.path: entry for entry in Tree(self.old).entries()} if self.old else {}

    def _was_a_folder(self, path: str) -> bool:
        return path in self._old_entries and self._old_entries[path].kind == stat.S_IFDIR

    def _is_chosen(self, path: str) -> bool:
        return self._options.selects(path, self._was_a_folder(path))

    def _is_unedited(self, path: str) -> bool:
        with suppress(OSError):
            status, entry = self._fs.status(path), self._old_entries.get(path)
            return bool(status and entry and looks_published(self._fs, path, status, entry))
        return False

    def _not_chosen_before(self) -> set[str]:
        if not (only := self._baseline.only):
            return set()
        entries = Tree(self.manifest).entries()
        return {
            e.path for e in entries if not only.covers(e.path, is_folder=e.kind == stat.S_IFDIR)
        }

    def _rivals_of(self, added: set[str]) -> set[str]:
        """Where case is ignored, a new name may lead to a file that has not changed."""
        if self.checks_all or not added:
            return set()
        parents, spellings = set(map(parent_of, added)), set(map(spelling, added))
        paths = (*folder_paths(self.manifest), *(file.path for file in self.manifest.files))
        return {p for p in paths if parent_of(p) in parents and spelling(p) in spellings}

    @cached_property
    def _added_by_spelling(self) -> dict[str, str]:
        return {folded(path): path for path in self._difference.added}

    def _is_respelled(self, path: str) -> bool:
        """Whether this file system takes it for a path that the version adds."""
        if not (twin := self._added_by_spelling.get(folded(path))):
            return False
        statuses = self._fs.status(path), self._fs.status(twin)
        facts = [each and (each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in statuses]
        parent, _, name = twin.rpartition("/")
        is_shown = parent == parent_of(path) and name in self._fs.names_in(parent)
        return facts[0] == facts[1] and not is_shown


def withdrawals_in(folder: Path, key: bytes, manifest: Manifest, options: Options) -> list[str]:
    """For a dry run."""
    with FileSystem.at(folder) as fs:
        baseline = Baseline.of(fs, key)
        return Transition(fs, baseline, set(), manifest, options, Scope.NOTHING).withdrawals()
