"""A thing's length, mode, time and target, as its entry in a manifest has them."""

import errno
import os
import stat

from mergecast.agents.disk.tree import Tree, from_native
from mergecast.protocol.folders.entries import File, FileV2, Link, Top

_CARRIED = 0o1777


def wanted_mode(status: os.stat_result, entry: File | FileV2 | Top) -> int | None:
    """None if the mode is right. Setuid and setgid are neither given nor a reason for a change."""
    if not isinstance(entry, File):
        inherited = status.st_mode & stat.S_ISGID if isinstance(entry, Top) else 0
        return None if status.st_mode & _CARRIED == entry.mode else entry.mode | inherited
    if bool(status.st_mode & stat.S_IXUSR) == entry.executable:
        return None
    mode = status.st_mode & 0o666
    executable = mode | stat.S_IXUSR | (mode & 0o044) >> 2  # by whoever may read it
    return executable if entry.executable else mode


def has_time(status: os.stat_result, entry: File | FileV2 | Top | Link) -> bool:
    """A file system with coarser times than nanoseconds has cut the rest off."""
    if isinstance(entry, File):
        return True
    units = (1, 100, 1000, 10**7, 10**9)
    return any(status.st_mtime_ns == entry.mtime_ns // unit * unit for unit in units)


def has_shape(status: os.stat_result, entry: File | FileV2 | Top) -> bool:
    has_size = isinstance(entry, Top) or status.st_size == entry.size
    return has_size and wanted_mode(status, entry) is None and has_time(status, entry)


def has_target(tree: Tree, link: Link) -> bool:
    parent, name = tree.parent_and_name(link.path)
    return from_native(os.readlink(name, dir_fd=parent)) == link.target


def give_mode_and_time(descriptor: int, entry: File | FileV2 | Top) -> os.stat_result:
    status = os.fstat(descriptor)
    if (mode := wanted_mode(status, entry)) is not None:
        os.fchmod(descriptor, mode)
    if not isinstance(entry, File) and not has_time(status, entry):
        os.utime(descriptor, ns=(status.st_atime_ns, entry.mtime_ns))
    status = os.fstat(descriptor)
    if not isinstance(entry, File) and wanted_mode(status, entry) is not None:
        raise OSError(errno.ENOTSUP, f"the file system does not keep the mode {entry.mode:o}")
    return status
