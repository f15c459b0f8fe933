"""Choosing a backup and putting it back."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from mergecast.agents.arguments import checked
from mergecast.agents.disk.backup import intent_log
from mergecast.agents.disk.backup.conflicts import ConflictCheck, RefusalError, UndoStep
from mergecast.agents.disk.backup.history import History, Reversal, UndoProgress
from mergecast.agents.disk.backup.journal import Created
from mergecast.agents.disk.backup.restorer import Restorer
from mergecast.agents.disk.backup.runs import Run, RunKind, runs_in
from mergecast.agents.disk.fs import FileSystem, ObstacleError, require_posix
from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.paths import OWN_FOLDER


@dataclass(frozen=True)
class Undo:
    """What was done or, in a dry run, would be. Paths are relative to the folder."""

    backup: Path
    """The backup that was put back."""
    restored: tuple[str, ...]
    removed: tuple[str, ...]
    """What the repair had created. It is now in `kept`."""
    skipped: Mapping[str, str]
    """The paths that were left alone or could not be put back, each with the cause."""
    unchecked: tuple[str, ...]
    """Those restored or removed without proof that they were as the repair left them."""
    kept: Path | None
    """The backup of all that this undo replaced, if there was any."""
    earlier: Path | None
    """The backup that one more undo would put back."""
    dry_run: bool

    @property
    def complete(self) -> bool:
        return not self.skipped

    def to_json(self) -> dict[str, Any]:
        locations = {name: getattr(self, name) for name in ("backup", "kept", "earlier")}
        return {
            "complete": self.complete,
            **asdict(self),
            **{name: location and str(location) for name, location in locations.items()},
        }


@checked
def undo(
    folder: str | PathLike[str],
    *,
    backup: str | PathLike[str] | None = None,
    force: bool = False,
    dry_run: bool = False,
) -> Undo:
    """Take back the last repair that changed `folder`, and keep all that this replaces in turn.

    Paths that were changed since are skipped, unless `force` is set. `backup` is the name or path
    of another backup to put back; one that an undo kept takes that undo back. Raises `InputError`
    if there is no backup or it is damaged, and then nothing is changed.
    """
    require_posix()
    if backup and not isinstance(backup, str | PathLike):
        raise InputError(f"backup takes a name or a path, not {quoted(backup)}")
    if not (location := Path(folder)).is_dir():
        raise InputError(f"{location} is not a folder")
    with FileSystem.at(location, claim=not dry_run) as fs, ExitStack() as stack:
        with _explaining(fs, "read", OWN_FOLDER):
            runs = runs_in(fs)
            history = _choose(fs, runs, backup)
            at, earlier = runs.index(history.run), None
            with suppress(InputError):  # Its damage is no reason not to put this one back.
                earlier = next(_waiting(fs, runs, before=at), None)
        fs.may_write = not dry_run
        with _explaining(fs, "write", history.run.progress):
            restorer = None if dry_run else Restorer(fs, history.run, stack)
            outcome = _Pass(ConflictCheck(fs, history, runs[at + 1 :], force=force), restorer)
            outcome.go_through(history)
        return Undo(
            backup=location / history.run.folder,
            restored=tuple(sorted(outcome.restored)),
            removed=tuple(sorted(outcome.removed)),
            skipped=dict(sorted(outcome.skipped.items())),
            unchecked=tuple(sorted(outcome.unchecked)),
            kept=restorer.kept if restorer else None,
            earlier=location / earlier.run.folder if earlier else None,
            dry_run=dry_run,
        )


def is_undone(fs: FileSystem, runs: list[Run], run: Run) -> bool:
    """Wholly or in part, and that was not taken back in turn."""
    in_force = _in_force(fs, runs, run)
    return not in_force or bool(UndoProgress(fs, in_force).begun)


def _choose(fs: FileSystem, runs: list[Run], wanted: str | PathLike[str] | None) -> History:
    if wanted is not None:
        for run in runs:
            if run.name == Path(wanted).name and run.kind is not RunKind.UNKEPT:
                if not (in_force := _in_force(fs, runs, run)):
                    raise InputError(f"the backup {run.name} has already been put back")
                return History(fs, in_force)
        raise InputError(f"{fs.location} has no backup named {quoted(Path(wanted).name, 80)}")
    if not (history := next(_waiting(fs, runs, before=len(runs)), None)):
        cause = "every repair there is undone" if runs else "no repair has left a backup there"
        raise InputError(f"nothing to undo in {fs.location}: {cause}")
    if any(run.kind is RunKind.UNKEPT for run in runs[runs.index(history.run) :]):
        raise InputError(
            f"the last repair of {fs.location} ran with --no-backup, or its backup is gone, so it "
            f"cannot be taken back; --backup {history.run.name} puts back the one before it"
        )
    return history


def _waiting(fs: FileSystem, runs: list[Run], *, before: int) -> Iterator[History]:
    """The repairs that changed something and are not undone, latest first."""
    for run in reversed(runs[:before]):
        is_repair = run.kind in (RunKind.WHOLE_FILES, RunKind.RANGES)
        in_force = _in_force(fs, runs, run) if is_repair else None
        if in_force and in_force in runs[:before]:
            history = History(fs, in_force)
            if history.changes or history.progress.begun:
                yield history


def _in_force(fs: FileSystem, runs: list[Run], run: Run) -> Run | None:
    """The backup that takes a run back now. Once its undo was taken back, that is a later one."""
    chain = [run]
    while UndoProgress(fs, chain[-1]).is_all_done:
        name, later = intent_log.read(fs, chain[-1]).undone_by, runs[runs.index(chain[-1]) + 1 :]
        if not (undoer := next((each for each in later if each.name == name), None)):
            return None
        chain.append(undoer)
    return chain[-1] if len(chain) % 2 else None


@contextmanager
def _explaining(fs: FileSystem, verb: str, path: str) -> Iterator[None]:
    try:
        yield
    except ObstacleError as error:
        obstacle = fs.location / error.filename
        raise InputError(f"{obstacle} {error.cause}; move it away and try again") from None
    except OSError as error:
        raise SwarmError(f"cannot {verb} {fs.location / path}: {error.strerror}") from None


class _Pass:
    """One pass through the paths of a backup, and what came of each. A dry run has no restorer."""

    def __init__(self, check: ConflictCheck, restorer: Restorer | None) -> None:
        self._check, self._restorer = check, restorer
        self.restored: set[str] = set()
        self.removed: set[str] = set()
        self.unchecked: set[str] = set()
        self.skipped: dict[str, str] = {}

    def go_through(self, history: History) -> None:
        changes = [each for each in history.changes if each.path not in history.progress.done]
        # A folder that was private is closed before its files return. The rest of its old mode may
        # shut us out, so that comes last and from the bottom up.
        folders = []
        for change in sorted((c for c in changes if c.is_folder_in_place), key=lambda c: c.path):
            with self._minding(change.path):
                if (step := self._begin(change)) and self._restorer:
                    self._restorer.close_to_others(change)
                folders.append((change, step))
        for change in (each for each in changes if not each.is_folder_in_place):
            with self._minding(change.path):
                self._put_back(change, self._begin(change))
        for change, step in reversed(folders):
            with self._minding(change.path):
                self._put_back(change, step)
        if self._restorer:
            self._restorer.finish(self.restored | self.removed, is_all_done=not self.skipped)

    def _begin(self, change: Reversal) -> UndoStep | None:
        if (step := self._check.step_for(change, self.restored, self.removed)) and self._restorer:
            self._restorer.begin(step)
        return step

    def _put_back(self, change: Reversal, step: UndoStep | None) -> None:
        if step:
            if self._restorer:
                self._restorer.take(step)
            path = change.path or "."
            (self.removed if isinstance(change.origin, Created) else self.restored).add(path)
            if not step.is_checked and step.now:
                self.unchecked.add(path)
        if self._restorer:
            self._restorer.note_done(change.path)

    @contextmanager
    def _minding(self, path: str) -> Iterator[None]:
        """One bad path never stops the rest."""
        try:
            yield
        except RefusalError as refusal:
            self.skipped[path or "."] = str(refusal)
        except OSError as error:
            self.skipped[path or "."] = error.strerror or str(error)
