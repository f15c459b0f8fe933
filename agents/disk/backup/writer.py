"""What to keep, before anything in a folder is replaced, cut off or moved."""

import errno
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from mergecast.agents.disk.backup.intents import Intent, Overwrite
from mergecast.agents.disk.backup.journal import Bytes, Created, EndState, Found, Hole
from mergecast.agents.disk.backup.recorder import Recorder
from mergecast.agents.disk.backup.runs import Run, RunKind, runs_in
from mergecast.agents.disk.fs import FileSystem, Status, copying, inside
from mergecast.agents.disk.scan.unlisted import NOT_THE_USERS

Spans: TypeAlias = Sequence[tuple[int, int]]
"""The start and end of each."""

CHANGED_MEANWHILE = "something else changed it; run the repair again"

_EVERYTHING = 2**63


class BackupWriter:
    """Each method comes before the change that it covers, or makes it. They raise only OSError.

    Nothing is written until there is something to take back. The first filling of an empty folder
    does not count as that.
    """

    def __init__(self, fs: FileSystem, kind: RunKind, *, is_enabled: bool = True) -> None:
        self._fs, self._kind, self.is_enabled = fs, kind, is_enabled
        self._label = b""
        self._recorder: Recorder | None = None
        self._has_changed_anything = False
        self._touched: set[str] = set()
        """The paths with a record since the last `finish`."""
        self._intended: set[str] = set()
        self._ours_from: dict[str, int] = {}
        """From this offset on, a file holds nothing that is not kept or written by us."""

    @property
    def location(self) -> Path | None:
        return self._fs.location / self.run.folder if self.run else None

    @property
    def run(self) -> Run | None:
        return self._recorder.run if self._recorder else None

    def set_label(self, label: bytes) -> None:
        """Before the first change. Such a backup keeps whole files, which can be served again."""
        self._label = label

    def note(self, path: str, status: Status | None, intent: Callable[[], Intent]) -> None:
        """A thing is about to be made, or to change its data, mode or time. It may be repeated."""
        if not self.is_enabled:
            self._mark_as_unkept()
            return
        if not status:
            self._ours_from[path] = 0
            self._intended.discard(path)
        is_ours = self._ours_from.get(path) == 0 and path not in self._touched
        if self._is_first_fill and (is_ours or not path):
            return
        if self._recorder and not self._fs.status(self._recorder.run.journal):
            self._recorder.close()  # The user has removed the backup, so a new one begins.
            self._recorder, self._touched, self._intended = None, set(), set()
        recorder = self._begin()
        if path not in self._intended:
            recorder.intents.add(path, intent())
            self._intended.add(path)
        if path not in self._touched:
            facts = status and (status.st_mode, status.st_size, status.st_mtime_ns)
            recorder.journal.add(Found(path, *facts) if facts else Created(path))
            self._touched.add(path)
        self._ours_from.setdefault(path, status.st_size if status else 0)

    def amend(self, path: str, intent: Callable[[], Intent]) -> None:
        if self._recorder and path in self._intended:
            self._recorder.intents.add(path, intent())

    def vouch_for(self, path: str, intent: Intent) -> None:
        """For a thing that is about to come with a folder."""
        self._begin().intents.add(path, intent)

    def note_overwrite(self, path: str, overwrite: Callable[[], Overwrite]) -> None:
        if self._recorder and path in self._intended:
            self._recorder.intents.note_overwrite(overwrite())

    def outdate(self, path: str) -> None:
        """Something else has changed the file, so it holds data that no backup has.

        Its intent stays as it is, so that undo does not take that data for ours.
        """
        if path in self._ours_from:
            self._ours_from[path] = _EVERYTHING

    def keep(self, spans: Mapping[str, Spans]) -> None:
        """Make it safe to overwrite or cut off these spans of files that have been noted. Holes
        cost only a record. After an error, none of them is safe."""
        if self.is_enabled and sum(self._keep(path, each) for path, each in spans.items()):
            self._begin().flush()

    def keep_copy(self, path: str) -> None:
        with self._begin().shelving(path) as kept:
            copying.copy(self._fs, path, kept)
        self._note_shelved(path)

    def replace(
        self, path: str, found: Status, draft: str, spans: Spans, *, whole: bool, durably: bool
    ) -> str | None:
        """Give the draft the name of a file that has been noted, and differs in these spans.

        With `whole`, the old file itself becomes the backup if it can, and its new path is
        returned. That needs no flush, and it keeps what a program still writes to it.
        """
        fs = self._fs
        if whole and self._recorder and (kept := self._swap(path, draft, durably)):
            return kept
        self.keep({path: spans})
        is_near = not copying.lies_in_a_mount(fs, path)
        with nullcontext(draft) if is_near else copying.copy_beside(fs, draft, path) as new:
            now = fs.status(path)
            if not now or (now.st_size, now.st_mtime_ns) != (found.st_size, found.st_mtime_ns):
                raise OSError(errno.ESTALE, CHANGED_MEANWHILE)
            fs.rename(new, path)
        return None

    def move_aside(self, path: str) -> None:
        """Move a file, a link or a whole folder into the backup."""
        if self._fs.status(path):
            if copying.holds_a_mount(self._fs, path):
                raise OSError(errno.EBUSY, "it is a mount, or holds one")
            self._move_aside(path)

    def finish(self) -> None:
        """Record how the run leaves each path, by which undo tells later changes. So this comes
        after the last change of a mode or file, also in a run that failed. It may be repeated."""
        self._fs.refresh()
        if recorder := self._recorder:
            for path in sorted(self._touched):
                with suppress(PermissionError):
                    recorder.journal.add(EndState.of(path, self._fs.status(path)))
            self._touched.clear()
            recorder.finish()

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    @cached_property
    def _is_first_fill(self) -> bool:
        return set(self._fs.names_in("")) <= set(NOT_THE_USERS) and not runs_in(self._fs)

    def _mark_as_unkept(self) -> None:
        """Otherwise undo would take an earlier run for the last."""
        if not self._has_changed_anything:
            self._has_changed_anything = True
            with suppress(OSError):
                if (runs := runs_in(self._fs)) and runs[-1].kind is not RunKind.UNKEPT:
                    Run.begin(self._fs, RunKind.UNKEPT)

    def _begin(self) -> Recorder:
        if not self._recorder:
            self._recorder = Recorder(self._fs, self._kind)
            if self._label:
                copying.write_own(self._fs, self._recorder.run.label, self._label)
        return self._recorder

    def _keep(self, path: str, spans: Spans) -> bool:
        """Return whether anything had to be kept."""
        limit = self._ours_from[path]
        if not (
            spans := [(start, min(end, limit)) for start, end in spans if start < min(end, limit)]
        ):
            return False
        journal = self._begin().journal
        with self._fs.open(path) as file:
            for first, last in spans:
                for start, end, is_data in file.stretches(first, min(last, file.opened_as.st_size)):
                    if not is_data:
                        journal.add(Hole(path, start, end - start))
                    elif self._kind is RunKind.WHOLE_FILES or self._label:
                        self.keep_copy(path)
                        return True
                    else:
                        for offset, data in file.readable(start, end):
                            journal.add(Bytes(path, offset, len(data)), data)
        return True

    def _swap(self, path: str, draft: str, durably: bool) -> str | None:
        """None where the file cannot get a second name in the backup."""
        recorder, is_linked = self._begin(), False
        try:
            with recorder.shelving(path) as kept:
                self._fs.link(path, kept)
                is_linked = True
                try:
                    if durably:
                        recorder.flush()
                    self._fs.rename(draft, path)
                except OSError:
                    self._fs.remove(kept)
                    raise
        except OSError:
            if is_linked:
                raise
            return None
        self._note_shelved(path)
        return kept

    def _move_aside(self, path: str) -> None:
        try:
            with self._begin().shelving(path) as kept:
                copying.move(self._fs, path, kept)
        except OSError as error:
            if error.errno != errno.EXDEV or not (names := self._fs.names_in_any(path)):
                raise
            for name in names:  # Each step has a record of its own, so a kill loses track of none.
                self._move_aside(inside(path, name))
            with self._begin().shelving(path) as kept:
                copying.move(self._fs, path, kept)
        self._note_shelved(path)

    def _note_shelved(self, path: str) -> None:
        self._touched.add(path)
        self._ours_from[path] = 0
