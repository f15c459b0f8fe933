"""Finding out before the first write whether the disks have room for all of them."""

import errno
import stat
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from mergecast.agents.disk.fs import Status, parent_of
from mergecast.agents.disk.fs.abilities import Abilities
from mergecast.agents.disk.fs.file import stored_bytes
from mergecast.agents.disk.fs.filesystem import Space
from mergecast.agents.disk.repair.methods import Method, is_kept_whole, method_for
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.protocol.wording import amount

_RECORDS_PER_FILE = 256


class _Need(NamedTuple):
    """The bytes that one file will take."""

    in_place: int = 0
    in_backup: int = 0
    in_draft: int = 0
    for_a_moment: int = 0


def check_room(space: Workspace) -> None:
    """Raise ENOSPC, with a whole message as `strerror`, unless the repair fits.

    A file system is tried out only if the repair would not fit on one without holes or reflinks.
    """
    if not _shortage(space, _Estimate(space, lambda _: Abilities(holes=False))):
        return
    if shortage := _shortage(space, estimate := _Estimate(space, space.probe.at)):
        top, need, free = shortage
        cause = f"{space.fs.location / top} needs {amount(need)} and has {amount(free)} free"
        raise OSError(errno.ENOSPC, cause + _advice(space, estimate, top, need, free))


def _shortage(space: Workspace, estimate: "_Estimate") -> tuple[str, int, int] | None:
    for top, need in estimate.by_disk(space.options.backup, space.options.in_place).items():
        if (disk := space.fs.space(top)) and need > disk.free:
            return top, need, disk.free
    return None


def _advice(space: Workspace, estimate: "_Estimate", top: str, need: int, free: int) -> str:
    options = space.options
    choices = [("--no-backup", False, options.in_place)] * options.backup
    choices += [("--in-place", options.backup, True)] * (not options.in_place)
    choices += [("--no-backup with --in-place", False, True)] * (len(choices) == 2)
    advice = ""
    for flags, backup, in_place in choices:
        less = estimate.by_disk(backup, in_place)[top]
        if less <= free:
            keeps_whole = options.backup and not space.tree.policy.keeps_ranges
            other = ", and a manifest made with --manifest-version 2 keeps only what is replaced"
            return f"; {flags} saves {amount(need - less)}{other * keeps_whole}"
        if need - less > need // 20:
            advice = f"; {flags} saves {amount(need - less)}, which is not enough"
    return advice


class _Estimate:
    def __init__(self, space: Workspace, abilities_at: Callable[[str], Abilities]) -> None:
        self._space, self._abilities_at = space, abilities_at
        self._tops: dict[int, str] = {}
        self._disk_of = cache(self._find_disk)

    def by_disk(self, backup: bool, in_place: bool) -> Counter[str]:
        """Each file system is given by the first folder that was seen on it."""
        space, needs, passing = self._space, Counter[str](), 0
        own, _ = self._disk_of("")
        for number, entry in enumerate(space.tree.files()):
            if space.index.count_wrong(number) or space.index.found(number).size > entry.size:
                top, disk = self._disk_of(parent_of(entry.path))
                with suppress(OSError):  # It will not be written either.
                    need = self._need(number, space.index.look_at(number), backup, in_place)
                    block = disk.block if disk else 1
                    needs[top] += -(-need.in_place // block) * block
                    needs[own] += need.in_draft + backup * (need.in_backup + _RECORDS_PER_FILE)
                    needs[top] += need.in_draft * (top != own)
                    passing = max(passing, need.for_a_moment)
        needs[own] += passing
        return needs

    def _need(self, number: int, status: Status | None, backup: bool, in_place: bool) -> _Need:
        space, index = self._space, self._space.index
        entry = space.tree.file(number)
        wrong = list(index.places(number, wrong_only=True))
        data = sum(place.length for place in wrong if place.hash)
        has_holes = self._abilities_at(parent_of(entry.path)).holes
        whole = sum(p.length for p in index.places(number) if p.hash or not has_holes)
        growth = sum(p.length for p in wrong if p.hash and not index.is_spoiled(p))
        if not has_holes:
            growth = max(0, entry.size - (stored_bytes(status) if status else 0))
        if not status:
            return _Need(growth)
        method = method_for(space, number, status, in_place=in_place)
        staged = space.drafts.count(number) * space.tree.piece_size
        kept = min(stored_bytes(status), index.bytes_at_stake(number))
        if kept and not space.tree.policy.keeps_ranges and not method.renames:
            kept = 0 if self._abilities_at("").reflinks else stored_bytes(status)
        if method is Method.DIRECT:
            return _Need(growth, kept)
        to_stage = max(0, (data if has_holes else whole) - staged)
        if method.renames and backup and is_kept_whole(space, number):
            return _Need(in_draft=max(0, whole - staged))  # The old file stays, as the backup.
        if entry.size <= space.tree.piece_size:  # Its draft is gone at once.
            return _Need(growth, kept, for_a_moment=whole)
        rest = whole - data if method is Method.DETACH else 0
        return _Need(growth * (not method.renames), kept, to_stage, rest)

    def _find_disk(self, folder: str) -> tuple[str, Space | None]:
        fs = self._space.fs
        with suppress(OSError):
            if (status := fs.status(folder)) and stat.S_ISDIR(status.st_mode):
                return (top := self._tops.setdefault(status.st_dev, folder)), fs.space(top)
        return self._disk_of(parent_of(folder)) if folder else ("", None)
