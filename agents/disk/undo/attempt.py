"""One pass through the paths of a backup, and what came of each."""

import errno
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import filterfalse

from mergecast.agents.disk.backups import Backups
from mergecast.agents.disk.backups.access import parent_of
from mergecast.agents.disk.backups.records import AllDone, Begun, Created, Done, Found
from mergecast.agents.disk.backups.runs import Kind
from mergecast.agents.disk.flushing import syncing
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.undo.history import Change
from mergecast.agents.disk.undo.judging import Judge, RefusalError, Step
from mergecast.agents.disk.undo.progress import Progress
from mergecast.agents.disk.undo.restoring import Restorer


class Attempt:
    def __init__(self, tree: Tree, judge: Judge, progress: Progress, dry_run: bool) -> None:
        self._tree, self._judge, self._progress, self._dry_run = tree, judge, progress, dry_run
        self.backups = Backups(tree, enabled=True, kind=Kind.UNDO)
        self._restorer = Restorer(tree, judge.history.run, self.backups)
        self.restored: set[str] = set()
        self.removed: set[str] = set()
        self.unchecked: set[str] = set()
        self.skipped: dict[str, str] = {}

    def run(self) -> None:
        done = self._progress.done
        changes = [change for change in self._judge.history.changes if change.path not in done]
        # A folder that was private is closed before its files return. The rest of its old mode may
        # shut us out, so that comes last and from the bottom up.
        folders = []
        for change in sorted(filter(_is_folder_in_place, changes), key=lambda each: each.path):
            with self._minding(change.path):
                if (step := self._begin(change)) and not self._dry_run:
                    self._restorer.close_to_others(change)
                folders.append((change, step))
        for change in filterfalse(_is_folder_in_place, changes):
            with self._minding(change.path):
                self._put_back(change, self._begin(change))
        for change, step in reversed(folders):
            with self._minding(change.path):
                self._put_back(change, step)
        if not self._dry_run:
            self._finish()

    def _begin(self, change: Change) -> Step | None:
        if step := self._judge.step_for(change, self.removed):
            self._note(Begun(change.path))
        return step

    def _put_back(self, change: Change, step: Step | None) -> None:
        if step:
            if not self._dry_run:
                self._restorer.take(step)
            path = change.path or "."
            (self.removed if isinstance(change.origin, Created) else self.restored).add(path)
            if not step.checked and step.now:
                self.unchecked.add(path)
        self._note(Done(change.path))

    def _finish(self) -> None:
        self.backups.finish()
        with syncing() as add:
            for folder in sorted(set(map(parent_of, self.restored | self.removed))):
                with suppress(OSError):  # it may have been removed as well
                    add(self._tree.folder(folder))
        if not self.skipped:
            self._progress.add(AllDone())
        self._progress.sync()

    def _note(self, record: Begun | Done) -> None:
        if not self._dry_run:
            self._progress.add(record)

    @contextmanager
    def _minding(self, path: str) -> Iterator[None]:
        """One bad path never stops the rest."""
        try:
            yield
        except RefusalError as refusal:
            self.skipped[path or "."] = str(refusal)
        except OSError as error:
            in_the_way = error.errno == errno.EINVAL and error.filename
            cause = f"{error.filename} is not {error.strerror}" if in_the_way else error.strerror
            self.skipped[path or "."] = cause or str(error)


def _is_folder_in_place(change: Change) -> bool:
    return not change.origin and isinstance(change.found, Found) and stat.S_ISDIR(change.found.mode)
