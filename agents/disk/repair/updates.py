"""How a file is brought up to date, so that it is the old version or the new.

Only a kill in the moment of a PATCH can leave a mixture. That is the price of not copying a large
file for a few bytes, and the next run completes it from the draft.
"""

from enum import Enum, auto
from typing import NamedTuple

from mergecast.agents.disk.fs import Status
from mergecast.agents.disk.fs.file import is_owned, is_root, stored_bytes
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.metadata import is_time

SMALL_FILE = 1024 * 1024
"""Up to this size, a file that is replaced becomes its own backup however little has changed."""

# Copying the bytes that stay is worth it up to this much, or this many times the damage.
_CHEAP_COPY, COPY_PER_DAMAGE = 16 * 1024 * 1024, 15


class Method(Enum):
    DIRECT = auto()
    """Each piece goes in as it comes."""
    PATCH = auto()
    """Pieces wait in the draft, and go in together once all are there."""
    RENAME = auto()
    """The draft is completed, and takes the file's name."""


class FileUpdate(NamedTuple):
    method: Method
    is_forced: bool = False
    """The old file must stay as it is. Otherwise a PATCH will do where a RENAME cannot be had."""
    keeps_whole: bool = False
    """The old file itself becomes the backup, and not only the ranges that differ."""
    is_open: bool = False
    needs_reflink: bool = False
    """A copy of any other kind would cost too much."""


def needs_update(space: Workspace, number: int) -> bool:
    """Whether it takes more than setting a mode or a time in place."""
    index, entry = space.index, space.tree.file(number)
    if index.count_wrong(number) or index.original(number).size > entry.size:
        return True
    # A new mode would be its other names' too, which are not ours to change.
    status = index.look_at(number) if index.is_linked(number) else None
    if not status or status.st_nlink == 1:
        return False
    return space.metadata.mode_to_give(entry, status) is not None


def update_for(
    space: Workspace, number: int, status: Status | None, *, in_place: bool
) -> FileUpdate:
    """Raises if the user may not write the file."""
    fs, index, entry = space.fs, space.index, space.tree.file(number)
    if not status:
        return FileUpdate(Method.DIRECT)
    (size, mtime), at_stake = index.original(number), index.bytes_at_stake(number)
    is_harmless = not at_stake and not index.is_disturbed(number) and status.st_nlink == 1
    may_matter_to_a_program = status.st_mode & 0o111 or stored_bytes(status) < size
    if is_harmless and not (size and may_matter_to_a_program) and not space.options.at_once:
        return FileUpdate(Method.DIRECT)
    fs.check_writable(entry.path, status)
    if fs.is_mount(entry.path, status):  # Nothing can take its name.
        is_direct = (in_place or is_harmless) and not space.options.at_once
        return FileUpdate(Method.DIRECT if is_direct else Method.PATCH)

    index.release()
    with fs.open(entry.path) as file:
        is_program, is_open = file.is_program(), file.is_open_elsewhere()
    if space.options.at_once:
        return FileUpdate(Method.RENAME, True, status.st_nlink == 1, is_open)
    # What a program goes on writing, or wrote during this run, is easiest to get at in a file.
    is_live = is_open or (index.was_edited(number) and not is_harmless)
    is_worth_ranges = space.tree.policy.keeps_ranges and size > max(SMALL_FILE, 2 * at_stake)
    keeps_whole = status.st_nlink == 1 and (is_live or not is_worth_ranges)
    if is_live or is_program or status.st_nlink > 1:
        return FileUpdate(Method.RENAME, True, keeps_whole, is_open)
    if is_harmless:
        return FileUpdate(Method.DIRECT)

    may_rename = is_owned(status) or is_root()  # Otherwise the file would change hands.
    comes_at_once = may_rename and entry.size <= space.tree.piece_size
    is_listed_version = size == entry.size and is_time(entry, mtime)
    if (in_place or is_listed_version) and not comes_at_once:
        return FileUpdate(Method.DIRECT)
    damage = index.count_wrong(number) * space.tree.piece_size
    is_cheap = entry.size - damage <= max(_CHEAP_COPY, COPY_PER_DAMAGE * damage)
    if may_rename and (is_cheap or space.probe.at("").reflinks):
        return FileUpdate(Method.RENAME, False, keeps_whole, needs_reflink=not is_cheap)
    return FileUpdate(Method.PATCH)
