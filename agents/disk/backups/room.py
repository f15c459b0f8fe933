"""Finding out before the first write whether the disk has room for all of them."""

import errno
import os
from contextlib import suppress

from mergecast.agents.disk.backups.access import own_folder
from mergecast.agents.disk.backups.copying import SCRATCH, reflink
from mergecast.agents.disk.tree import Tree


def check_room(tree: Tree, to_keep: int, to_add: int, *, whole_files: bool) -> None:
    free = free_bytes(tree)
    if free is None or to_keep + to_add <= free:
        return
    if whole_files and to_add <= free and _has_reflinks(tree):
        return
    problem = f"{tree.location} needs {in_units(to_keep + to_add)} and has {in_units(free)} free"
    if to_keep:
        problem += f"; --no-backup saves {in_units(to_keep)}"
        if to_add > free:
            problem += ", which is not enough"
        elif whole_files:
            problem += ", and a manifest made with --manifest-version 2 keeps only what is replaced"
    raise OSError(errno.ENOSPC, problem)


def free_bytes(tree: Tree) -> int | None:
    """None where the file system does not say."""
    try:
        disk = os.fstatvfs(tree.folder(""))
    except OSError:
        return None
    blocks = disk.f_bfree if os.geteuid() == 0 else disk.f_bavail
    return blocks * disk.f_frsize if disk.f_blocks else None


def in_units(size: float) -> str:
    if size < 1024:
        return f"{size} bytes"
    for unit in ("KiB", "MiB", "GiB", "TiB"):
        size /= 1024
        if size < 1024 or unit == "TiB":
            break
    return f"{size:.1f} {unit}"


def _has_reflinks(tree: Tree) -> bool:
    """Only trying tells: XFS has them or not by how it was formatted."""
    paths = [f"{SCRATCH}.{number}" for number in (1, 2)]
    flags = os.O_RDWR | os.O_CREAT
    try:
        with own_folder(tree), tree.file(paths[0], flags) as a, tree.file(paths[1], flags) as b:
            return reflink(a[0], b[0])
    except OSError:
        return False
    finally:
        for path in paths:
            with suppress(OSError):
                tree.remove(path)
