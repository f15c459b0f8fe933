"""How a file is brought up to date, so that it is the old version or the new, and no mixture."""

import errno
from enum import Enum, auto

from mergecast.agents.disk.fs import Status, is_ours
from mergecast.agents.disk.fs.file import may_give_away
from mergecast.agents.disk.repair.workspace import Workspace
from mergecast.agents.disk.scan.shapes import is_time

_ALWAYS_KEPT_WHOLE = 256 * 1024
# Copying the bytes that stay is worth it up to this much, or this many times the damage.
_CHEAP_COPY, _COPY_PER_DAMAGE = 16 * 1024 * 1024, 15


class Method(Enum):
    DIRECT = auto()
    """Each piece goes in as it comes."""
    PATCH = auto()
    """Pieces wait in the draft, and go in together once all are there."""
    RENAME = auto()
    """The draft is completed, and takes the file's name. Where it cannot, PATCH will do."""
    DETACH = auto()
    """As RENAME, but the old file must stay as it is, for its other names or for a program."""

    @property
    def renames(self) -> bool:
        return self in (Method.RENAME, Method.DETACH)


def method_for(space: Workspace, number: int, status: Status | None, *, in_place: bool) -> Method:
    index, entry = space.index, space.tree.file(number)
    if not status:
        return Method.DIRECT
    is_harmless = not (index.bytes_at_stake(number) or index.is_disturbed(number))
    if is_harmless and status.st_nlink == 1 and not _is_running(space, entry.path, status):
        return Method.DIRECT
    if space.fs.is_mount(entry.path, status):  # Nothing can take its name.
        return Method.DIRECT if in_place else Method.PATCH
    may_rename = is_ours(status) or may_give_away()  # Otherwise the file would change hands.
    if status.st_nlink > 1 or is_in_use(space, entry.path):
        if not may_rename:
            _is_running(space, entry.path, status)  # This raises unless we may write the file.
        return Method.DETACH
    if may_rename and entry.size <= space.tree.piece_size:
        return Method.RENAME  # It comes all at once, so nothing has to wait.
    size, mtime = index.found(number)
    if in_place or (size == entry.size and is_time(entry, mtime)):
        return Method.DIRECT  # If it is the listed version already, there is none to mix with.
    damage = index.count_wrong(number) * space.tree.piece_size
    is_cheap = entry.size - damage <= max(_CHEAP_COPY, _COPY_PER_DAMAGE * damage)
    return Method.RENAME if may_rename and is_cheap else Method.PATCH


def is_in_use(space: Workspace, path: str) -> bool:
    space.index.release()
    with space.fs.open(path) as file:
        return file.is_in_use()


def is_kept_whole(space: Workspace, number: int) -> bool:
    """For a file that a draft replaces: whether ranges would save too little to be worth it."""
    index = space.index
    size = index.found(number).size
    return size <= max(_ALWAYS_KEPT_WHOLE, 2 * index.bytes_at_stake(number))


def _is_running(space: Workspace, path: str, status: Status) -> bool:
    if is_ours(status) and not status.st_mode & 0o111:
        return False
    try:
        space.fs.open(path, to_write=True).close()
    except OSError as error:
        if error.errno != errno.ETXTBSY:
            raise
        return True
    return False
