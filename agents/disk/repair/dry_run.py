"""What a repair would change in a folder, found without changing anything."""

import stat
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from mergecast.agents.disk.fs import FileSystem, require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.finisher import has_time_of_a_name
from mergecast.agents.disk.repair.folders import check_displaceable
from mergecast.agents.disk.repair.privacy import PrivacyGuard
from mergecast.agents.disk.repair.search import Search
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.metadata import is_there
from mergecast.agents.disk.tree import Entry, Tree
from mergecast.protocol import Manifest
from mergecast.protocol.folders.layout import Layout

_Action: TypeAlias = Literal[
    "mkdir",
    "create",
    "repair",
    "truncate",
    "chmod",
    "touch",
    "link",
    "displace",
    "prune",
    "withdraw",
]
_MAKING: dict[int, _Action] = {stat.S_IFDIR: "mkdir", stat.S_IFREG: "create", stat.S_IFLNK: "link"}


class Change(NamedTuple):
    action: _Action
    path: str


@dataclass(frozen=True)
class Survey:
    """What a dry run has found."""

    changes: list[Change]
    pieces_missing: int
    pieces: int
    problems: dict[str, str]
    """The paths that could not be put right, each with its cause."""

    @property
    def complete(self) -> bool:
        return not self.changes and not self.problems

    def to_json(self) -> dict[str, Any]:
        return {
            "complete": self.complete,
            "pieces_missing": self.pieces_missing,
            "changes": [change._asdict() for change in self.changes],
            **({"problems": self.problems} if self.problems else {}),
        }


def survey(manifest: Manifest, folder: Path, options: Options) -> Survey:
    require_posix()
    options.check(manifest)
    options = options.for_manifest(manifest)
    layout = Layout(manifest := options.subset_of(manifest))
    if _is_absent(folder):
        changes = [Change(_MAKING[e.kind], e.path or ".") for e in Tree(manifest).entries()]
        return Survey(changes, layout.piece_count, layout.piece_count, {})
    with FileSystem.at(folder) as fs, Workspace(fs, layout, options) as space:
        pieces, search = layout.packets[: layout.piece_count], Search(space)
        for content in (content for piece in pieces for content in piece):
            space.index.holds(content)
        while search.step() is not None:
            pass
        missing = sum(not all(map(space.sources.of, piece)) for piece in pieces)
        changes = _changes(space)
        space.refuse_obstacles()
        return Survey(changes, missing, layout.piece_count, space.problems.causes)


def _changes(space: Workspace) -> list[Change]:
    tree, changes, going = space.tree, [], []
    if space.options.prune and space.unlisted:
        going = space.unlisted.to_prune(partial(space.problems.note_error, "look inside"))
    damaged = set(map(tree.path, filter(space.index.count_wrong, range(tree.file_count))))
    guard = PrivacyGuard(space, going)
    for entry in tree.entries():
        try:
            actions = list(_actions(space, guard, entry, entry.path in damaged))
            changes += [Change(action, entry.path or ".") for action in actions]
        except OSError as error:
            space.problems.note_error("read", entry.path, error)
    return changes + [Change("prune", path) for path in going]


def _actions(
    space: Workspace, guard: PrivacyGuard, entry: Entry, is_damaged: bool
) -> Iterator[_Action]:
    space.collisions.check(entry.path)
    status = space.fs.status(entry.path)
    is_link = entry.kind == stat.S_IFLNK
    if is_link and not space.metadata.stores_link(entry):
        return
    if status and not is_there(space.fs, entry):
        check_displaceable(space, entry.path, status, entry.kind)
        yield "displace"
        status = None
    if not status:
        yield _MAKING[entry.kind]
    elif is_damaged:
        yield "repair"
    elif entry.kind == stat.S_IFREG and status.st_size != entry.size:
        yield "truncate"
    elif (guard if entry.kind == stat.S_IFDIR else space.metadata).mode_to_give(
        entry, status
    ) is not None:
        yield "chmod"
    elif not has_time_of_a_name(space, entry, status):
        yield "touch"


def _is_absent(folder: Path) -> bool:
    """Anything else that is wrong with it is for `FileSystem.at` to explain, as in a real run."""
    try:
        folder.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False
