"""Reaching the user's own files and folders, also where their modes say no."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from mergecast.agents.disk.tree import Tree, native
from mergecast.protocol.folders.paths import OWN_FOLDER

# Tree reports a file or a link in a folder's place as EINVAL.
_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EINVAL)


def look(tree: Tree, path: str) -> os.stat_result | None:
    """The status of whatever is at the path, or None. No link is followed."""
    if not path:
        return os.fstat(tree.folder(""))
    try:
        parent, name = tree.parent_and_name(path)
        return os.lstat(name, dir_fd=parent)
    except OSError as error:
        if error.errno in _NOT_THERE:
            return None
        raise


def names_in(tree: Tree, folder: str) -> list[str]:
    status = look(tree, folder)
    if not status or not stat.S_ISDIR(status.st_mode):
        return []
    names = os.listdir(tree.folder(folder))  # noqa: PTH208 (a descriptor)
    return [os.fsencode(name).decode(errors="surrogateescape") for name in names]


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def set_mode(tree: Tree, path: str, mode: int) -> None:
    parent, name = tree.parent_and_name(path or ".")
    try:
        os.chmod(name, mode, dir_fd=parent, follow_symlinks=False)
    except (NotImplementedError, ValueError):  # an old C library, or a link after all
        descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
        try:
            os.fchmod(descriptor, mode)
        finally:
            os.close(descriptor)


@contextmanager
def opened(tree: Tree, path: str, flags: int = os.O_RDONLY) -> Iterator[tuple[int, os.stat_result]]:
    """As `Tree.file`. A mode that forbids it to the owner is lifted for the moment of opening."""
    with ExitStack() as stack:
        try:
            descriptor, status = stack.enter_context(tree.file(path, flags))
        except PermissionError:
            found = tree.status(path)
            if not found or found.st_uid != os.geteuid():
                raise
            mode = stat.S_IMODE(found.st_mode)
            set_mode(tree, path, mode | stat.S_IRUSR | stat.S_IWUSR)
            try:
                descriptor, _ = stack.enter_context(tree.file(path, flags))
            finally:
                set_mode(tree, path, mode)
            status = os.fstat(descriptor)
        yield descriptor, status


@contextmanager
def writable(folder: int) -> Iterator[None]:
    """A read-only folder of the user's own takes changes within the block, wherever it moves."""
    status = os.fstat(folder)
    if status.st_mode & stat.S_IWUSR or status.st_uid != os.geteuid():
        yield
        return
    folder, mode = os.dup(folder), stat.S_IMODE(status.st_mode)
    try:
        os.fchmod(folder, mode | stat.S_IWUSR)
        try:
            yield
        finally:
            os.fchmod(folder, mode)
    finally:
        os.close(folder)


def move(tree: Tree, source: str, target: str) -> None:
    """Rename anything, into and out of read-only folders too."""
    status = look(tree, source)
    is_folder = status is not None and stat.S_ISDIR(status.st_mode)
    with ExitStack() as stack:
        stack.enter_context(writable(tree.folder(parent_of(source))))
        stack.enter_context(writable(tree.folder(parent_of(target), create=True)))
        if is_folder:  # its entry ".." is rewritten
            with suppress(PermissionError):
                stack.enter_context(writable(tree.folder(source)))
        tree.rename(source, target)
    if is_folder:
        tree.forget_folders()


@contextmanager
def own_folder(tree: Tree, path: str = OWN_FOLDER) -> Iterator[int]:
    """`.mergecast` or a folder in it, made if need be. Each level is closed to other users, as the
    folders that kept files come from may be. The tree's own descriptors stay valid."""
    with ExitStack() as stack:
        folder = tree.folder("")
        for name in map(native, path.split("/")):
            flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
            try:
                folder = os.open(name, flags, dir_fd=folder)
            except FileNotFoundError:
                with writable(folder):
                    os.mkdir(name, 0o700, dir_fd=folder)
                folder = os.open(name, flags, dir_fd=folder)
            except OSError:
                tree.folder(path)  # its error names what is in the way
                raise
            stack.callback(os.close, folder)
            if os.fstat(folder).st_mode & 0o077:
                with suppress(OSError):  # FAT has no modes
                    os.fchmod(folder, 0o700)
        yield folder
