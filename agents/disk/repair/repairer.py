"""One repair of one folder. It exists only while the folder may be written."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial

from mergecast.agents.disk.fs.copying import tidy_up
from mergecast.agents.disk.repair.drafts import Part
from mergecast.agents.disk.repair.finisher import Finisher
from mergecast.agents.disk.repair.folders import Folders
from mergecast.agents.disk.repair.search import work_a_while
from mergecast.agents.disk.repair.updater import Updater
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.repair.writer import FileWriter
from mergecast.protocol.folders.layout import Extent
from mergecast.protocol.folders.paths import OWN_FOLDER


class Repairer:
    """It does the writing jobs of a `Store`."""

    def __init__(self, space: Workspace, *, is_roomy: bool) -> None:
        self._space, self._index, self._problems = space, space.index, space.problems
        self._finished = space.outcome.finished_files
        self._folders = folders = Folders(space)
        writer = FileWriter(space, folders)
        self._updater = Updater(space, writer, is_roomy=is_roomy)
        self._finisher = Finisher(space, folders, writer)
        self._filling: Iterator[int] | None = None
        self._failed: set[int] = set()
        """The disk has refused these files, so they are not tried again until the next view."""
        self._must_prune = space.options.prune
        if not space.options.at_once:
            folders.close_private_ones()

    def write(self, parts: Sequence[Part]) -> list[Extent]:
        """Each content goes to one place. `fill` sees to the others, which may be very many."""
        failed = self._put([part for part in parts if not self._finished[part[0].file]])
        refused = []
        for content, data in parts:
            if content.file in failed or self._finished[content.file]:
                others = (p for p in self._space.layout.places(content) if self._may_try(p.file))
                if all(self._put([(place, data)]) for place in others):
                    refused.append(content)
        return refused

    def copy_ahead(self) -> bool:
        return self._updater.copy_ahead()

    def fill(self) -> bool:
        self._filling = self._filling or self._fill(range(self._space.tree.file_count))
        if not work_a_while(self._filling):
            self._filling = None
        return self._filling is not None

    def finish(self, files: Sequence[int]) -> None:
        files = [number for number in files if not self._finished[number]]
        list(self._fill(files))
        for number in filter(self._index.count_wrong, files):
            if (path := self._space.tree.path(number)) not in self._problems:
                self._problems.note(path, "could not be made whole; run the repair again")
        ready = [n for n in files if self._may_try(n) and not self._index.count_wrong(n)]
        self._finisher.finish_files(ready)

    def finish_folders(self) -> None:
        space, problems, finisher = self._space, self._problems, self._finisher
        problems.forget("")
        problems.forget(OWN_FOLDER)
        finisher.make_folders_and_links()
        if self._must_prune:
            finisher.prune()
            self._must_prune = "" in problems  # Then the folder could not even be listed.
        with suppress(OSError):
            space.drafts.tidy_up()
        if space.verified:
            problems.attempt("note what is verified", OWN_FOLDER, space.verified.save)
        finisher.finish_folders()
        problems.attempt("finish the backup", OWN_FOLDER, space.backup.finish)
        tidy_up(space.fs)
        folders = list(space.tree.folders())
        if "" not in problems:  # Our own folder may have moved the top's time.
            problems.attempt("set the mode and time", "", partial(finisher.set_time, folders[0]))
        finisher.flush([each.path for each in folders if each.path not in problems])
        self._failed.clear()

    def close(self) -> None:
        """Undo needs to know how even a failed run has left things."""
        with closing(self._space.backup), suppress(OSError):
            self._space.backup.finish()

    def _may_try(self, number: int) -> bool:
        return number not in self._failed and not self._finished[number]

    def _put(self, parts: Sequence[Part]) -> set[int]:
        failed = self._updater.put(parts)
        self._failed |= failed
        return failed

    def _fill(self, files: Iterable[int]) -> Iterator[int]:
        for number in filter(self._may_try, files):
            if not (yield from self._updater.fill(number)):
                self._failed.add(number)
