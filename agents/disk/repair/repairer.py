"""One repair of one folder. It exists only while the folder may be written."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from mergecast.agents.disk.backup.keeper import Keeper
from mergecast.agents.disk.backup.runs import Kind
from mergecast.agents.disk.fs.copying import tidy_up
from mergecast.agents.disk.repair.drafts import Part
from mergecast.agents.disk.repair.finisher import Finisher
from mergecast.agents.disk.repair.folders import Folders
from mergecast.agents.disk.repair.search import work_a_while
from mergecast.agents.disk.repair.updater import Updater
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.repair.writer import Writer
from mergecast.protocol.errors import listed
from mergecast.protocol.folders.layout import Extent
from mergecast.protocol.folders.paths import OWN_FOLDER
from mergecast.protocol.wording import counted


@dataclass
class Outcome:
    """What a repair has done so far."""

    finished: bytearray
    """By file, whether it is right and on the disk. From then on it is the user's."""
    replaced: set[str] = field(default_factory=set)
    pruned: list[str] = field(default_factory=list)
    backup: Path | None = None


class Repairer:
    def __init__(self, space: Workspace, outcome: Outcome, tell: Callable[[str], None]) -> None:
        self._space, self._index, self._problems = space, space.index, space.problems
        self._outcome, self._tell = outcome, tell
        kind = Kind.RANGES if space.tree.policy.keeps_ranges else Kind.WHOLE_FILES
        self._keeper = keeper = Keeper(space.fs, kind, is_enabled=space.options.backup)
        space.index.on_disturbance = keeper.outdate
        folders = Folders(space, keeper, outcome.replaced.add)
        writer = Writer(space, keeper, folders, outcome.replaced.add)
        self._updater = Updater(space, writer)
        self._finisher = Finisher(space, keeper, folders, writer, self._updater)
        self._filling: Iterator[int] | None = None
        self._failed: set[int] = set()
        self._must_prune = space.options.prune
        folders.close_private_ones()

    @property
    def backup(self) -> Path | None:
        return self._keeper.location

    def write(self, parts: Sequence[Part]) -> list[Extent]:
        """To one place each. `fill` sees to the others, of which there may be any number."""
        finished = self._outcome.finished
        failed = self._put([part for part in parts if not finished[part[0].file]])
        refused = []
        for content, data in parts:
            if content.file in failed or finished[content.file]:
                others = filter(self._is_open, self._space.layout.places(content))
                if not any(not self._put([(place, data)]) for place in others):
                    refused.append(content)
        return refused

    def fill(self) -> bool:
        self._filling = self._filling or self._fill(range(self._space.tree.file_count))
        if not work_a_while(self._filling):
            self._filling = None
        return self._filling is not None

    def finish(self, files: Sequence[int]) -> None:
        index, finished = self._index, self._outcome.finished
        files = [number for number in files if not finished[number]]
        for _ in self._fill(files):
            pass
        for number in filter(index.count_wrong, files):
            if (path := self._space.tree.path(number)) not in self._problems:
                self._problems.note(path, "could not be made whole; run the repair again")
        ready = [n for n in files if not index.count_wrong(n) and n not in self._failed]
        for number in self._finisher.finish_files(ready):
            finished[number] = True

    def finish_folders(self) -> None:
        space, problems, finisher = self._space, self._problems, self._finisher
        problems.forget("")
        problems.forget(OWN_FOLDER)
        finisher.make_folders_and_links()
        if self._must_prune:
            self._must_prune, self._outcome.pruned = False, finisher.prune()
        with suppress(OSError):
            space.drafts.tidy_up()
        if space.verified:
            problems.attempt("note what is verified", OWN_FOLDER, space.verified.save)
        finisher.finish_folders()
        problems.attempt("finish the backup", OWN_FOLDER, self._keeper.finish)
        tidy_up(space.fs)
        top, *others = space.tree.folders()
        if "" not in problems:  # Our own folder may have moved its time.
            problems.attempt("set the mode and time", "", lambda: finisher.set_time(top))
        finisher.flush([each.path for each in (top, *others) if each.path not in problems])
        self._failed.clear()
        self._tell_what_is_different()

    def close(self) -> None:
        """Undo needs to know how even a failed run has left things."""
        with closing(self._keeper), suppress(OSError):
            self._keeper.finish()
        self._outcome.backup = self._keeper.location

    def _is_open(self, place: Extent) -> bool:
        return place.file not in self._failed and not self._outcome.finished[place.file]

    def _put(self, parts: Sequence[Part]) -> set[int]:
        failed = self._updater.put(parts)
        self._failed |= failed
        return failed

    def _fill(self, files: Iterable[int]) -> Iterator[int]:
        for number in files:
            is_open = number not in self._failed and not self._outcome.finished[number]
            if is_open and not (yield from self._updater.fill(number)):
                self._failed.add(number)

    def _tell_what_is_different(self) -> None:
        """The store says each text once."""
        links = len(self._finisher.links_left_out)
        lacks = ["permissions"] * self._space.shapes.lacks_modes + ["links"] * bool(links)
        if lacks:
            gone = f", so {counted(links, 'link')} {'is' if links == 1 else 'are'} left out"
            where = f"the file system of {self._space.fs.location}"
            self._tell(f"{where} cannot store {' or '.join(lacks)}{gone * bool(links)}")
        if folders := sorted(self._finisher.not_opened):
            names = listed([str(self._space.fs.location / each) for each in folders], 4)
            self._tell(f"not opened to others as listed, since other files are in there: {names}")
