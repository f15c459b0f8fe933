"""What a repair would change in a folder, found without changing anything."""

import os
import stat
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from mergecast.agents.disk.finishing import folder_entries
from mergecast.agents.disk.problems import Problems
from mergecast.agents.disk.shapes import has_target, has_time, wanted_mode
from mergecast.agents.disk.store import FolderStore, Options
from mergecast.agents.disk.tree import InTheWayError, Tree
from mergecast.protocol import Manifest
from mergecast.protocol.folders.entries import File, FileV2, Link, Top
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import ManifestV2, folder_paths
from mergecast.protocol.transfer import jobs

_Action: TypeAlias = Literal[
    "mkdir", "create", "repair", "truncate", "chmod", "touch", "link", "displace", "prune"
]
_Entry: TypeAlias = File | FileV2 | Link | Top | None


class Change(NamedTuple):
    action: _Action
    path: str


class Survey(NamedTuple):
    changes: list[Change]
    pieces_missing: int
    pieces: int
    problems: Problems | None = None


def survey(manifest: Manifest, folder: Path, options: Options) -> Survey:
    options.check(manifest)
    layout = Layout(manifest)
    links = manifest.links if isinstance(manifest, ManifestV2) else ()
    if _is_absent(folder):
        changes = [Change("mkdir", path) for path in (".", *folder_paths(manifest))]
        changes += [Change("create", file.path) for file in manifest.files]
        changes += [Change("link", link.path) for link in links]
        return Survey(changes, layout.piece_count, layout.piece_count)
    with (
        Tree.claim(folder, to_write=False) as tree,
        closing(FolderStore(tree, layout, options)) as store,
    ):
        has = jobs.scan(layout, range(layout.piece_count), store).gained
        while (result := jobs.search(layout, store)).has_more:
            has = layout.normalized(has | result.gained)
        holdings, changes = store.holdings, []
        damaged = {manifest.files[n].path for n, wrong in holdings.wrong.items() if wrong}
        entries: dict[str, _Entry] = {**folder_entries(holdings)}
        entries |= {file.path: file for file in manifest.files} | {k.path: k for k in links}
        may_displace = manifest.version > 1 and options.backup
        for path, entry in entries.items():
            try:
                with suppress(InTheWayError):
                    holdings.collisions.check(path)
                actions = list(_actions(tree, path, entry, path in damaged, may_displace))
                changes += [Change(action, path or ".") for action in actions]
            except OSError as error:
                holdings.problems.note_error("read", path, error)
        if options.prune and store.unlisted:
            going = store.unlisted.to_prune(partial(holdings.problems.note_error, "look inside"))
            changes += [Change("prune", path) for path in going]
    missing = (layout.pieces & ~has).bit_count()
    return Survey(changes, missing, layout.piece_count, holdings.problems)


def _actions(
    tree: Tree, path: str, entry: _Entry, is_damaged: bool, may_displace: bool
) -> Iterator[_Action]:
    try:
        status = tree.look_at(path)
    except InTheWayError:  # on the way to it, and named there
        status = None
    if status and not _is_such_a_thing(tree, status, entry):
        if not may_displace:
            raise InTheWayError.of(path, _kind(entry))
        yield "displace"
        status = None
    if not status:
        yield _MAKING[_kind(entry)]
    elif is_damaged:
        yield "repair"
    elif isinstance(entry, File | FileV2) and status.st_size != entry.size:
        yield "truncate"
    elif entry and not isinstance(entry, Link) and wanted_mode(status, entry) is not None:
        yield "chmod"
    elif entry and not has_time(status, entry):
        yield "touch"


_MAKING: dict[int, _Action] = {stat.S_IFDIR: "mkdir", stat.S_IFREG: "create", stat.S_IFLNK: "link"}


def _kind(entry: _Entry) -> int:
    if isinstance(entry, Link):
        return stat.S_IFLNK
    return stat.S_IFREG if isinstance(entry, File | FileV2) else stat.S_IFDIR


def _is_such_a_thing(tree: Tree, status: os.stat_result, entry: _Entry) -> bool:
    is_of_kind = stat.S_IFMT(status.st_mode) == _kind(entry)
    return is_of_kind and (not isinstance(entry, Link) or has_target(tree, entry))


def _is_absent(folder: Path) -> bool:
    """Anything else that is wrong with it is for `Tree.claim` to explain, as in a real run."""
    try:
        folder.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False
