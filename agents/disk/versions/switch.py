"""A repair that changes no file until the data of all is there."""

import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, groupby

from mergecast.agents.disk.fs import parent_of
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.drafts import Part
from mergecast.agents.disk.repair.folders import check_displaceable
from mergecast.agents.disk.repair.repairer import Repairer
from mergecast.agents.disk.repair.updates import needs_update, update_for
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.metadata import is_there
from mergecast.agents.disk.versions.baseline import Baseline
from mergecast.agents.disk.versions.transition import Transition
from mergecast.protocol.folders.paths import OWN_FOLDER
from mergecast.protocol.versions.heads import Head


def for_a_switch(options: Options) -> Options:
    return replace(options, in_place=False, at_once=True, stop_if_full=True)


class Switch(Repairer):
    def __init__(
        self, space: Workspace, baseline: Baseline, transition: Transition, head: Head
    ) -> None:
        super().__init__(space, is_roomy=False)
        self._baseline, self._transition, self._head = baseline, transition, head
        self.applied: Head | None = None
        self.withdrawn: list[str] = []
        self.own: set[str] = set()
        """The paths whose bytes were the user's own, and are now in the backup."""

    def finish(self, files: Sequence[int]) -> None:
        """All wait for the last."""

    def finish_folders(self) -> None:
        """It is one job, so that nothing but a kill can come between the renames."""
        space, everything = self._space, range(self._space.tree.file_count)
        list(self._fill(everything))
        due = list(filter(self._needs_draft, everything))
        is_ready = all(map(space.drafts.is_whole, due)) and self._is_the_way_clear(due)
        head = self._head
        if is_ready and self._problems.attempt(
            "write", OWN_FOLDER, partial(self._begin, head, due)
        ):
            self._rename(due)
            super().finish(everything)
            super().finish_folders()
            end = partial(self._baseline.end_switch, space.fs, head, space.options.only)
            if not self._problems and self._problems.attempt("write", OWN_FOLDER, end):
                self.applied = head
        self._failed.clear()

    def _put(self, parts: Sequence[Part]) -> set[int]:
        lacking = (part for part in parts if not self._index.is_right(part[0]))
        for number, some in groupby(sorted(lacking, key=_file_of), key=_file_of):
            put = partial(self._space.drafts.put, number, list(some))
            if not self._problems.attempt("write", self._space.tree.path(number), put):
                self._failed.add(number)
        return self._failed.intersection(map(_file_of, parts))

    def _fill(self, files: Iterable[int]) -> Iterator[int]:
        for number in filter(self._needs_draft, filter(self._may_try, files)):
            try:
                if all(map(self._space.sources.can_fill, self._index.wrong_places(number))):
                    yield from self._updater.stage_whole(number)
            except OSError as error:
                self._problems.note_error("write", self._space.tree.path(number), error)
                self._failed.add(number)

    def _needs_draft(self, number: int) -> bool:
        if self._finished[number]:
            return False
        return not self._index.is_there(number) or needs_update(self._space, number)

    def _is_the_way_clear(self, due: Sequence[int]) -> bool:
        """What can be foreseen to fail holds back the whole version."""
        space, tree = self._space, self._space.tree

        def check(path: str, kind: int, number: int | None = None) -> None:
            space.collisions.check(path)
            if not (status := space.fs.status(path)):
                space.fs.check_may_add_to(parent_of(path))
            elif stat.S_IFMT(status.st_mode) != kind:
                check_displaceable(space, path, status, kind)
            elif number is not None:
                update_for(space, number, status, in_place=False)

        def check_withdrawal(path: str) -> None:
            for folder in (parent_of(path), path):  # Moving a folder changes it too.
                space.fs.check_may_add_to(folder)

        for path in self._transition.withdrawals():
            if not self._problems.attempt("withdraw", path, partial(check_withdrawal, path)):
                return False
        things = chain(
            ((tree.path(number), stat.S_IFREG, number) for number in due),
            ((entry.path, entry.kind, None) for entry in chain(tree.folders(), tree.links())),
        )
        return all([self._problems.attempt("write", e[0], partial(check, *e)) for e in things])  # noqa: C419

    def _begin(self, head: Head, due: Sequence[int]) -> None:
        space, transition = self._space, self._transition
        space.fs.flush([*map(space.drafts.path, due), space.drafts.folder])
        self._baseline.begin_switch(space.fs, head, transition.manifest, transition.paths)
        space.backup.set_label(transition.label(head).to_bytes())

    def _rename(self, due: Sequence[int]) -> None:
        space, tree, transition = self._space, self._space.tree, self._transition
        withdrawals = transition.withdrawals()
        in_the_way = (e for e in chain(tree.folders(), tree.links()) if not is_there(space.fs, e))
        with suppress(OSError):  # What cannot be looked at is named if it cannot be moved either.
            going = chain(withdrawals, map(tree.path, due), (each.path for each in in_the_way))
            self.own.update(transition.own_among(going))
        self._folders.close_private_ones()
        for path in withdrawals:
            if self._problems.attempt("withdraw", path, partial(self._folders.move_aside, path)):
                self.withdrawn.append(path)
        for number in due:
            path = tree.path(number)
            if not self._problems.attempt("write", path, partial(self._updater.put_in, number)):
                self._failed.add(number)


def _file_of(part: Part) -> int:
    return part[0].file
