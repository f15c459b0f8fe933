"""What to keep, before anything in a folder is replaced, cut off or moved."""

import errno
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from mergecast.agents.disk.backup.aims import Aim, Overwrite
from mergecast.agents.disk.backup.journal import Bytes, Created, Found, Hole, Left
from mergecast.agents.disk.backup.recorder import Recorder
from mergecast.agents.disk.backup.runs import Kind, Run, runs_in
from mergecast.agents.disk.fs import FileSystem, Status, copying, inside
from mergecast.agents.disk.scan.unlisted import NOT_THE_USERS

Spans: TypeAlias = Sequence[tuple[int, int]]
"""The start and end of each."""

CHANGED_MEANWHILE = "something else changed it; run the repair again"

_EVERYTHING = 2**63


class Keeper:
    """Each method comes before the change that it covers, or makes it. They raise only OSError.

    Nothing is written until there is something to take back. Filling an empty folder is not.
    """

    def __init__(self, fs: FileSystem, kind: Kind, *, is_enabled: bool = True) -> None:
        self._fs, self._kind, self.is_enabled = fs, kind, is_enabled
        self._recorder: Recorder | None = None
        self._is_first_fill, self._must_mark_as_unkept = False, False
        with suppress(OSError):  # The first change will name the cause.
            runs = runs_in(fs)
            self._must_mark_as_unkept = bool(runs) and runs[-1].kind is not Kind.UNKEPT
            self._is_first_fill = not runs and set(fs.names_in("")) <= set(NOT_THE_USERS)
        self._touched: set[str] = set()
        """The paths with a record since the last `finish`."""
        self._aimed: set[str] = set()
        self._ours_from: dict[str, int] = {}
        """From this offset on, a file holds nothing that is not kept or written by us."""

    @property
    def location(self) -> Path | None:
        return self._fs.location / self._recorder.run.folder if self._recorder else None

    def note(self, path: str, status: Status | None, aim: Callable[[], Aim] | None = None) -> None:
        """A thing is about to be made, or to change its data, mode or time. It may be repeated."""
        if not self.is_enabled:
            if self._must_mark_as_unkept:  # Otherwise undo would take an earlier run for the last.
                self._must_mark_as_unkept = False
                with suppress(OSError):
                    Run.begin(self._fs, Kind.UNKEPT)
            return
        if not status:
            self._ours_from[path] = 0
            self._aimed.discard(path)
        is_ours = self._ours_from.get(path) == 0 and path not in self._touched
        if self._is_first_fill and (is_ours or not path):
            return
        recorder = self._begin()
        if aim and path not in self._aimed:
            recorder.trail.add(path, aim())
            self._aimed.add(path)
        if path not in self._touched:
            facts = status and (status.st_mode, status.st_size, status.st_mtime_ns)
            recorder.journal.add(Found(path, *facts) if facts else Created(path))
            self._touched.add(path)
        self._ours_from.setdefault(path, status.st_size if status else 0)

    def aim_again(self, path: str, aim: Callable[[], Aim]) -> None:
        if self._recorder and path in self._aimed:
            self._recorder.trail.add(path, aim())

    def note_overwrite(self, path: str, overwrite: Callable[[], Overwrite]) -> None:
        if self._recorder and path in self._aimed:
            self._recorder.trail.note_overwrite(overwrite())

    def outdate(self, path: str) -> None:
        """Something else has changed the file, so it holds data that no backup has."""
        self._aimed.discard(path)
        if path in self._ours_from:
            self._ours_from[path] = _EVERYTHING

    def keep(self, spans: Mapping[str, Spans]) -> None:
        """Make it safe to overwrite or cut off these spans of files that have been noted. Holes
        cost only a record. After an error, none of them is safe."""
        if self.is_enabled and any([self._keep(path, each) for path, each in spans.items()]):  # noqa: C419
            self._begin().flush()

    def keep_copy(self, path: str) -> None:
        with self._begin().shelving(path) as place:
            copying.copy(self._fs, path, place)
        self._note_shelved(path)

    def replace(self, path: str, found: Status, draft: str, spans: Spans, *, whole: bool) -> None:
        """Give the draft the name of a file that has been noted, and differs in these spans.

        With `whole`, the old file itself becomes the backup if it can. That needs no flush, which
        for thousands of files would take minutes, and it keeps what a program still writes to it.
        """
        fs, is_ours = self._fs, self._ours_from.get(path) == 0
        if self.is_enabled and (whole or (not is_ours and self._kind is Kind.WHOLE_FILES)):
            is_first_fill = is_ours and not self._recorder
            if found.st_nlink == 1 and not is_first_fill and self._swap(path, draft):
                return
        if self.is_enabled and not is_ours:
            self.keep({path: spans})
            fs.flush([draft])  # It alone will have the bytes that stay.
        now = fs.status(path)
        if not now or Left.of(path, now)[:4] != Left.of(path, found)[:4]:
            raise OSError(errno.ESTALE, CHANGED_MEANWHILE)
        copying.move(fs, draft, path)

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
                    recorder.journal.add(Left.of(path, self._fs.status(path)))
            self._touched.clear()
            recorder.finish()

    def close(self) -> None:
        if self._recorder:
            self._recorder.close()

    def _begin(self) -> Recorder:
        self._recorder = self._recorder or Recorder(self._fs, self._kind)
        return self._recorder

    def _keep(self, path: str, spans: Spans) -> bool:
        """Return whether anything had to be kept."""
        limit = self._ours_from[path]
        if not (spans := [(start, min(end, limit)) for start, end in spans if start < limit]):
            return False
        journal = self._begin().journal
        with self._fs.open(path) as file:
            for first, last in spans:
                for start, end, is_data in file.stretches(first, min(last, file.opened_as.st_size)):
                    if not is_data:
                        journal.add(Hole(path, start, end - start))
                    elif self._kind is Kind.WHOLE_FILES:
                        self.keep_copy(path)
                        return True
                    else:
                        for offset, data in file.readable(start, end):
                            journal.add(Bytes(path, offset, len(data)), data)
        return True

    def _swap(self, path: str, draft: str) -> bool:
        """False where the file cannot get a second name in the backup."""
        is_linked = False
        try:
            with self._begin().shelving(path) as place:
                self._fs.link(path, place)
                is_linked = True
                try:
                    copying.move(self._fs, draft, path)
                except OSError:
                    self._fs.remove(place)
                    raise
        except OSError:
            if is_linked:
                raise
            return False
        self._note_shelved(path)
        return True

    def _move_aside(self, path: str) -> None:
        try:
            with self._begin().shelving(path) as place:
                copying.move(self._fs, path, place)
        except OSError as error:
            if error.errno != errno.EXDEV or not (names := self._fs.names_in_any(path)):
                raise
            for name in names:  # Each step has a record of its own, so a kill loses track of none.
                self._move_aside(inside(path, name))
            with self._begin().shelving(path) as place:
                copying.move(self._fs, path, place)
        self._note_shelved(path)

    def _note_shelved(self, path: str) -> None:
        self._touched.add(path)
        self._ours_from[path] = 0
