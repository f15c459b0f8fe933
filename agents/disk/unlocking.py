"""Giving the user, for a moment, a permission that they have denied themselves."""

import os
import stat
from contextlib import ExitStack, suppress


def open_own(parent: int, name: str, flags: int) -> int | None:
    """Open what is ours whatever its mode, and leave the mode as it was. None if it is not ours."""
    needed = stat.S_IWUSR if flags & os.O_WRONLY else stat.S_IRUSR
    try:
        status = os.lstat(name, dir_fd=parent)
        mode = stat.S_IMODE(status.st_mode)
        if status.st_uid != os.geteuid() or mode & needed:
            return None
        os.chmod(name, mode | needed, dir_fd=parent, follow_symlinks=False)
    except (OSError, NotImplementedError, ValueError):  # Some systems can only follow links.
        return _reopen_to_write(parent, name, flags) if flags & os.O_WRONLY else None
    try:
        return os.open(name, flags & ~os.O_CREAT | os.O_NOFOLLOW, dir_fd=parent)
    finally:
        os.chmod(name, mode, dir_fd=parent, follow_symlinks=False)


def unlock_folder(descriptor: int, until: ExitStack) -> bool:
    """Let the owner do anything in a folder. Return whether that changed it."""
    status = os.fstat(descriptor)
    mode = stat.S_IMODE(status.st_mode)
    if status.st_uid != os.geteuid() or mode & stat.S_IRWXU == stat.S_IRWXU:
        return False
    until.callback(os.close, descriptor := os.dup(descriptor))
    os.fchmod(descriptor, mode | stat.S_IRWXU)
    until.callback(os.fchmod, descriptor, mode)
    return True


def _reopen_to_write(parent: int, name: str, flags: int) -> int | None:
    with suppress(OSError), ExitStack() as stack:
        reading = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
        stack.callback(os.close, reading)
        mode = stat.S_IMODE(os.fstat(reading).st_mode)
        os.fchmod(reading, mode | stat.S_IWUSR)
        stack.callback(os.fchmod, reading, mode)
        return os.open(name, flags & ~os.O_CREAT | os.O_NOFOLLOW, dir_fd=parent)
    return None
