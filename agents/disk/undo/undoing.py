"""Choosing a backup and putting it back."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from mergecast.agents.disk.backups.runs import Kind, Run, runs_in
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.undo.attempt import Attempt
from mergecast.agents.disk.undo.history import History, read_history
from mergecast.agents.disk.undo.judging import Judge
from mergecast.agents.disk.undo.progress import Progress
from mergecast.agents.disk.undo.result import Undo
from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.paths import OWN_FOLDER


def undo(
    folder: str | os.PathLike[str],
    *,
    backup: str | os.PathLike[str] | None = None,
    force: bool = False,
    dry_run: bool = False,
) -> Undo:
    """Put back what the last repair of `folder` replaced, and keep all that this replaces in turn.

    Paths that were changed since are skipped, unless `force` is set. `backup` is the name or path
    of another backup to put back; one that an undo kept takes that undo back. Raises `InputError`
    if there is no backup or it is damaged, and then nothing is changed.
    """
    location = Path(folder)
    if not location.is_dir():
        raise InputError(f"{location} is not a folder")
    with Tree.claim(location, to_write=not dry_run) as tree, ExitStack() as stack:
        with tree.explaining("read", OWN_FOLDER):
            runs = runs_in(tree)
            history = _choose(tree, runs, backup)
            progress = Progress(tree, history.run)
            earlier = None
            with suppress(InputError):  # its damage is no reason not to put this one back
                earlier = next(_waiting(tree, runs[: runs.index(history.run)]), None)
        tree.may_unlock = not dry_run
        judge = Judge(tree, history, progress.begun, history.run == runs[-1], force)
        attempt = Attempt(tree, judge, progress, dry_run)
        with tree.explaining("write", history.run.progress):
            if not dry_run:
                progress.open(stack)
            attempt.run()
        return Undo(
            backup=location / history.run.folder,
            restored=tuple(sorted(attempt.restored)),
            removed=tuple(sorted(attempt.removed)),
            skipped=dict(sorted(attempt.skipped.items())),
            unchecked=tuple(sorted(attempt.unchecked)),
            kept=attempt.backups.location,
            earlier=location / earlier.run.folder if earlier else None,
            dry_run=dry_run,
        )


def _choose(tree: Tree, runs: list[Run], wanted: str | os.PathLike[str] | None) -> History:
    if wanted is None:
        if history := next(_waiting(tree, runs), None):
            return history
        cause = "every repair there is undone" if runs else "no repair has left a backup there"
        raise InputError(f"nothing to undo in {tree.location}: {cause}")
    for run in runs:
        if run.name == Path(wanted).name:
            return read_history(tree, run)
    raise InputError(f"{tree.location} has no backup named {quoted(Path(wanted).name, 80)}")


def _waiting(tree: Tree, runs: list[Run]) -> Iterator[History]:
    """The repairs that are not yet undone, latest first."""
    for run in reversed(runs):
        if run.kind is not Kind.UNDO and not (progress := Progress(tree, run)).all_done:
            history = read_history(tree, run)
            if history.changes or progress.begun:
                yield history
