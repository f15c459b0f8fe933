"""Finding out before the first write whether the disks have space for all of them."""

import errno
from collections import Counter
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import NamedTuple

from mergecast.agents.disk.fs import parent_of, way_to
from mergecast.agents.disk.fs.copying import lies_in_a_mount
from mergecast.agents.disk.fs.file import stored_bytes
from mergecast.agents.disk.repair.drafts import LEAST_CLONED
from mergecast.agents.disk.repair.updates import Method, needs_update, update_for
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.protocol.wording import amount, counted

_RECORDS_PER_PATH, _FOLDER_ENTRY = 512, 64
_OWN_INODES = 12  # Those of a run's folders and logs in `.mergecast`.


class _Need(NamedTuple):
    """The bytes that one file will take."""

    in_place: int = 0
    in_journal: int = 0
    in_draft: int = 0
    for_a_moment: int = 0
    is_shelved: bool = False


class _Estimate:
    """Each file system is given by the first folder that was seen on it.

    Unless it `is_exact`, it is a bound for the most wasteful method, which opens no file.
    """

    def __init__(self, space: Workspace, *, backup: bool, in_place: bool, is_exact: bool) -> None:
        self._space, self._backup, self._in_place, self._is_exact = (
            space,
            backup,
            in_place,
            is_exact,
        )
        self._tops: dict[int, str] = {}
        self._disk_of = cache(self._find_disk)
        self.bytes, self.inodes = Counter[str](), Counter[str]()
        self._shelf_folders: set[str] = set()
        self._passing = 0
        for entry in chain(space.tree.folders(), space.tree.links()):
            with suppress(OSError):  # What cannot be looked at will not be written either.
                if not space.fs.status(entry.path):
                    is_in_inode = 0 < len(entry.target) < 60  # A short link takes no block.
                    self._add_thing(parent_of(entry.path), 0 if is_in_inode else 1)
                    self._add_records(entry.path)
        for number in range(space.tree.file_count):
            with suppress(OSError):
                self._add_file(number)
        if self.bytes:
            for _ in range(len(self._shelf_folders) + _OWN_INODES if backup else 0):
                self._add_thing("", 1)
            self.bytes[""] += self._passing

    def shortage(self) -> tuple[str, str] | None:
        """A disk that is too small, and what it needs and has."""
        for top, need in self.bytes.items():
            if (disk := self._space.fs.capacity(top)) and need > disk.free:
                return top, f"needs {amount(need)} and has {amount(disk.free)} free"
            if disk and disk.inodes is not None and self.inodes[top] > disk.inodes:
                return (
                    top,
                    f"needs {counted(self.inodes[top], 'inode')} and has {disk.inodes:,} free",
                )
        return None

    def _add_file(self, number: int) -> None:
        path, has_data = self._space.tree.path(number), needs_update(self._space, number)
        if not has_data and self._space.index.is_there(number):
            return
        need, folder = self._need(number), parent_of(path)
        if self._space.index.is_there(number):
            self.bytes[self._disk_of(folder)[0]] += need.in_place
        else:
            self._add_thing(folder, need.in_place)
        for each in {"", self._disk_of(folder)[0]} if need.in_draft else ():
            self._add_thing(each, need.in_draft)
        self._add_records(path, need.in_journal)
        self._shelf_folders.update(way_to(path) if need.is_shelved else ())
        self._passing = max(self._passing, need.for_a_moment)

    def _add_thing(self, folder: str, size: int) -> None:
        top, block = self._disk_of(folder)
        self.bytes[top] += -(-size // block) * block + _FOLDER_ENTRY
        self.inodes[top] += 1

    def _add_records(self, path: str, data: int = 0) -> None:
        if self._backup:
            self.bytes[""] += _RECORDS_PER_PATH + 3 * len(path) + data + data // 256

    def _need(self, number: int) -> _Need:
        space, index, entry = self._space, self._space.index, self._space.tree.file(number)
        if not self._is_exact:
            old_size, is_there = index.original(number).size, index.is_there(number)
            return _Need(entry.size, old_size, entry.size if is_there else 0, is_shelved=is_there)
        status, wrong = index.look_at(number), index.wrong_places(number)
        stored, disk = stored_bytes(status) if status else 0, space.probe.at(parent_of(entry.path))
        whole, lacking, growth = entry.size, entry.size, max(0, entry.size - stored)
        if disk.holes:
            whole = sum(place.length for place in index.places(number) if place.hash)
            growth = lacking = sum(place.length for place in wrong if place.hash)
            if not disk.reflinks:  # Otherwise a block that is shared is written somewhere new.
                growth -= sum(p.length for p in wrong if p.hash and index.is_spoiled(p))
        update = update_for(space, number, status, in_place=self._in_place)
        kept = min(stored, index.bytes_at_stake(number))
        if kept and not space.tree.policy.keeps_ranges:
            kept = 0 if disk.reflinks else stored
        staged = space.drafts.count(number) * space.tree.piece_size
        if update.method is Method.DIRECT:
            return _Need(growth, kept)
        # A copy in a mount is made twice, and no hard link leads from there into the backup.
        is_far = lies_in_a_mount(space.fs, entry.path)
        is_cloned = disk.reflinks and not is_far and whole - lacking >= LEAST_CLONED
        copy = 2 * lacking if is_cloned else whole
        to_stage, to_copy = max(0, lacking - staged), max(1, copy - staged)
        if update.keeps_whole and self._backup and disk.links and not is_far:
            return _Need(in_draft=to_copy, is_shelved=True)  # The old file stays, as the backup.
        if status and (status.st_nlink > 1 or update.is_open):  # It stays for those who have it.
            return _Need(whole if is_far else 0, kept, to_copy)
        if entry.size <= space.tree.piece_size:  # Its draft is gone at once.
            return _Need(max(0, whole - stored), kept, for_a_moment=whole)
        if update.is_forced:
            return _Need(whole if is_far else growth, kept, to_stage, copy - lacking)
        return _Need(growth, kept, to_stage)

    def _find_disk(self, folder: str) -> tuple[str, int]:
        """With the size of its blocks. The top's own disk is always given by the top."""
        fs = self._space.fs
        above = self._disk_of(parent_of(folder)) if folder else ("", 1)
        with suppress(OSError):
            if status := fs.folder_status(folder):
                disk = fs.capacity(top := self._tops.setdefault(status.st_dev, folder))
                return top, disk.block if disk else 1
        return above


def check_capacity(space: Workspace) -> bool:
    """Raise ENOSPC, with a whole message as `strerror`, unless the repair fits. Return whether
    there is space to spare: for a whole draft of every file at once.

    Files are opened, and the file system is tried out, only if there is a doubt.
    """
    backup, in_place = space.options.backup, space.options.in_place
    if not _Estimate(space, backup=backup, in_place=in_place, is_exact=False).shortage():
        return True
    estimate = _Estimate(space, backup=backup, in_place=in_place, is_exact=True)
    if shortage := estimate.shortage():
        top, cause = shortage
        advice = _advice(space, top, estimate.bytes[top])
        raise OSError(errno.ENOSPC, f"{space.fs.location / top} {cause}{advice}")
    return False


def _advice(space: Workspace, top: str, need: int) -> str:
    options, advice = space.options, ""
    if options.at_once:
        return "; `mergecast backups` shows what can be removed"
    for flags, backup, in_place in (
        ("--in-place", options.backup, True),
        ("--no-backup", False, options.in_place),
        ("--no-backup with --in-place", False, True),
    ):
        other = _Estimate(space, backup=backup, in_place=in_place, is_exact=True)
        saving = f"; {flags} saves {amount(need - other.bytes[top])}"
        if not other.shortage():
            if options.backup and not space.tree.policy.keeps_ranges:
                saving += ", and a manifest made with --manifest-version 2 keeps less"
            return saving
        if not advice and need - other.bytes[top] > need // 4:
            advice = f"{saving}, which is not enough"
    return advice
