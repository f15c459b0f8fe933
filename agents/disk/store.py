"""A folder as the store of a repair. The files themselves are the only state, so an agent that is
killed resumes by hashing them again."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from mergecast.agents.disk.backups import open_backups
from mergecast.agents.disk.exclusions import Exclusions
from mergecast.agents.disk.finishing import Finisher, folder_entries
from mergecast.agents.disk.making_way import Way
from mergecast.agents.disk.searching import Search
from mergecast.agents.disk.serving import ReadOnlyStore
from mergecast.agents.disk.shapes import has_shape
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.unlisted import Unlisted
from mergecast.agents.disk.verified import Verified
from mergecast.agents.disk.writing import Part, Writer
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders.entries import ZEROS, Top
from mergecast.protocol.folders.layout import Extent, Layout
from mergecast.protocol.folders.manifest import ManifestV2
from mergecast.protocol.folders.paths import OWN_FOLDER

_BYTES_PER_FILL = 8 * 1024 * 1024
_BYTES_PER_PLACE = 4096  # What a place costs however short it is.


@dataclass(frozen=True)
class Options:
    backup: bool = True
    prune: bool = False
    quick: bool = False
    exclude: Exclusions = field(default_factory=Exclusions)

    def check(self, manifest: Manifest | str) -> None:
        if self.prune and not self.backup:
            raise InputError("--prune moves things into the backup, so it rules out --no-backup")
        if self.prune and isinstance(manifest, Manifest) and manifest.version == 1:
            raise InputError("--prune needs a manifest of version 2, as version 1 lists no links")


class FolderStore(ReadOnlyStore):
    """Nothing is changed before the first `write`, `fill` or `finish`."""

    def __init__(self, tree: Tree, layout: Layout, options: Options | None = None) -> None:
        super().__init__(tree, layout)
        self._options = options = options or Options()
        holdings, manifest = self.holdings, layout.manifest
        options.check(manifest)
        self._backups = backups = open_backups(tree, manifest.version, enabled=options.backup)
        holdings.on_disturbance = backups.outdate
        self._verified = Verified(tree, manifest.digest) if options.quick else None
        holdings.trusts = self._verified.trusts if self._verified else None
        self.unlisted = (
            Unlisted(tree, manifest, options.exclude) if isinstance(manifest, ManifestV2) else None
        )
        self._search = Search(holdings, self.unlisted)
        self._way = Way(holdings, backups, self.unlisted if options.backup else None)
        self._writer = Writer(holdings, backups, self._way)
        self._finisher = Finisher(holdings, backups, self._way, self._writer)
        self._to_fill: Iterator[Extent] | None = None
        self._failed: set[int] = set()
        self._finished: dict[int, os.stat_result] = {}

    @property
    def backup(self) -> Path | None:
        return self._backups.location

    def write(self, parts: Sequence[Part]) -> list[Extent]:
        """To one place each. `fill` sees to the others, of which there may be any number."""
        if not parts:
            return []
        self._begin()
        failed, refused = self._put(parts), []
        for content, data in (part for part in parts if part[0].file in failed):
            others = self.holdings.layout.places(content)
            if not any(p.file not in self._failed and not self._put([(p, data)]) for p in others):
                refused.append(content)
        return refused

    def fill(self) -> bool:
        self._begin()
        self._to_fill = self._to_fill or self._fillable(sorted(self.holdings.wrong))
        if not self._fill_some(self._to_fill):
            self._to_fill = None
        return self._to_fill is not None

    def disturbed(self) -> list[int]:
        holdings, writer = self.holdings, self._writer
        holdings.look_again()
        suspects = holdings.disturbed | writer.to_read_back | holdings.denied
        holdings.disturbed, writer.to_read_back, holdings.denied = set(), set(), set()
        for number in suspects:
            self._finished.pop(number, None)
            for place in holdings.zeros_of(number):
                holdings.check(place)
        return sorted(suspects)

    def finish(self, files: Sequence[int]) -> None:
        self._begin()
        holdings, leftovers = self.holdings, self._fillable(files)
        while self._fill_some(leftovers):
            pass
        holdings.let_go()
        for number in (number for number in files if holdings.wrong.get(number)):
            if (path := holdings.manifest.files[number].path) not in holdings.problems:
                holdings.problems.note(path, "could not be made whole; run the repair again")
        whole = [number for number in files if not holdings.wrong.get(number)]
        self._finished |= self._finisher.finish_files(whole)

    def finish_folders(self) -> None:
        self._begin()
        holdings, problems = self.holdings, self.holdings.problems
        holdings.let_go()
        holdings.tree.check_in_place()
        problems.forget("")
        problems.forget(OWN_FOLDER)
        self._finisher.make_folders_and_links()
        if self._options.prune and self.unlisted:
            for path in self.unlisted.to_prune(partial(problems.note_error, "look inside")):
                problems.attempt("prune", path, partial(self._way.move_aside, path))
        self._way.rescuer.tidy_up()
        if self._verified:
            statuses = {holdings.manifest.files[n].path: s for n, s in self._finished.items()}
            problems.attempt(
                "note what is verified", OWN_FOLDER, partial(self._verified.save, statuses)
            )
        self._finisher.shape_folders(list(folder_entries(holdings)))
        problems.attempt("finish the backup", OWN_FOLDER, self._backups.finish)
        self._finisher.shape_folders([""])  # The backup's own folder may have moved its time.
        self._finisher.sync_folders()
        self._failed.clear()
        holdings.let_go()

    def confirm(self) -> None:
        """Put right, or name, what has changed since. An agent may wait long for slower ones."""
        holdings = self.holdings
        holdings.tree.check_in_place()
        holdings.look_again(self._finished)
        changed = sorted(self._finished.keys() & holdings.disturbed)
        if changed or not all(map(self._is_intact, folder_entries(holdings).items())):
            for number in changed:
                del self._finished[number]
            self.finish(changed)
            self.finish_folders()
        holdings.let_go()

    def close(self) -> None:
        if self.holdings.tree.may_unlock:  # `undo` needs to know how even a failed run left things.
            with suppress(OSError):
                self._backups.finish()
        super().close()

    def _is_intact(self, folder: tuple[str, Top | None]) -> bool:
        path, entry = folder
        try:
            status = os.fstat(self.holdings.tree.folder(path))
        except OSError:
            return path in self.holdings.problems
        return not entry or has_shape(status, entry) or path in self.holdings.problems

    def _begin(self) -> None:
        holdings = self.holdings
        if holdings.tree.may_unlock:
            return
        holdings.tree.may_unlock = True
        holdings.let_go()
        to_keep, to_add = self._room_needed()
        try:
            if to_keep and self._options.backup:
                self._backups.check_room(to_keep, to_add)
        except OSError as error:
            self._writer.lack_of_room = error
        self._way.close_private_folders()

    def _room_needed(self) -> tuple[int, int]:
        """The bytes that backups will take, and those that the files will gain."""
        holdings, to_keep, to_add = self.holdings, 0, 0
        for number, found in list(holdings.found_length.items()):
            size, wrong = holdings.manifest.files[number].size, holdings.wrong.get(number, ())
            to_add += sum(p.length for p in wrong if p.offset >= found and p.hash != ZEROS)
            replaced = holdings.spoiled.get(number, 0) + max(0, found - size)
            if replaced and (status := holdings.look_at(number)):
                stored = status.st_blocks * 512
                to_keep += stored if holdings.manifest.version == 1 else min(stored, replaced)
        return to_keep, to_add

    def _put(self, parts: Sequence[Part]) -> set[int]:
        failed = self._writer.put(parts)
        self._failed |= failed
        return failed

    def _fillable(self, files: Sequence[int]) -> Iterator[Extent]:
        holdings = self.holdings
        for number in files:
            for place in sorted(holdings.wrong.get(number, ())):
                is_known = place.hash == ZEROS or holdings.content_of(place) in holdings.sources
                if is_known and number not in self._failed:
                    yield place

    def _fill_some(self, places: Iterator[Extent]) -> bool:
        """Return whether it stopped before the end."""
        holdings, room = self.holdings, _BYTES_PER_FILL
        parts: list[Part] = []
        for place in places:
            if place.hash == ZEROS:
                parts.append((place, b""))
            elif holdings.layout.matches(place, data := holdings.read(holdings.content_of(place))):
                parts.append((place, data))
            else:  # Its source has changed, so the content has to be looked for again.
                self._writer.to_read_back.add(place.file)
            is_new_hole = not place.hash and place.offset >= holdings.found_length.get(
                place.file, 0
            )
            if (room := room - max(0 if is_new_hole else place.length, _BYTES_PER_PLACE)) <= 0:
                break
        if parts:
            self._put(parts)
        return room <= 0
