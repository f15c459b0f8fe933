"""Whole things that appear all at once or not at all, on whichever mount they belong."""

import errno
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mergecast.agents.disk.fs.file import File, Status, is_owned
from mergecast.agents.disk.fs.filesystem import FileSystem
from mergecast.agents.disk.fs.names import SCRATCH, SCRATCH_ON_A_MOUNT, inside, parent_of, way_to
from mergecast.protocol.folders.paths import OWN_FOLDER


@contextmanager
def scratch_path(fs: FileSystem, folder: str) -> Iterator[str]:
    """A free path on the same mount as the folder. What is left there is removed."""
    if lies_in_a_mount(fs, inside(folder, SCRATCH_ON_A_MOUNT)):
        scratch = inside(folder, SCRATCH_ON_A_MOUNT)
    else:
        fs.make_private(OWN_FOLDER)
        scratch = SCRATCH
    fs.remove(scratch)
    try:
        yield scratch
    finally:
        with suppress(OSError):
            fs.remove(scratch)


def tidy_up(fs: FileSystem) -> None:
    """Remove the scratch file that a kill may have left, and our own folder if it is empty."""
    with suppress(OSError):
        fs.remove(SCRATCH)
        if fs.folder_status(OWN_FOLDER) and not fs.names_in(OWN_FOLDER):
            fs.remove(OWN_FOLDER)


def lies_in_a_mount(fs: FileSystem, path: str) -> bool:
    folders = ((each, fs.status(each)) for each in way_to(path)[1:])
    return any(status and fs.is_mount(each, status) for each, status in folders)


def holds_a_mount(fs: FileSystem, path: str) -> bool:
    return any(fs.is_mount(*each) for each in walk(fs, path))


def walk(fs: FileSystem, top: str) -> Iterator[tuple[str, Status]]:
    """A thing and all that it holds. A folder precedes its contents."""
    waiting = [top]
    while waiting:
        if status := fs.status(path := waiting.pop()):
            yield path, status
            if stat.S_ISDIR(status.st_mode):
                waiting += (inside(path, name) for name in reversed(fs.names_in(path)))


@contextmanager
def copy_beside(fs: FileSystem, source: str, target: str) -> Iterator[str]:
    """A durable copy, which one rename can bring to the target.

    Holes stay holes, and sectors that cannot be read become holes.
    """
    with scratch_path(fs, parent_of(target)) as scratch:
        with fs.open(source) as original, fs.create(scratch) as draft:
            _copy_data(original, draft)
            draft.inherit(original)
            draft.set_time(original.opened_as.st_mtime_ns)
            draft.flush()
        yield scratch


def copy(fs: FileSystem, source: str, target: str) -> None:
    with copy_beside(fs, source, target) as scratch:
        fs.rename(scratch, target)
    fs.flush(way_to(target))


def move(fs: FileSystem, source: str, target: str) -> None:
    """Rename. Where that cannot be, a file, a link or an empty folder is made anew and removed.

    That is so between mounts, and for a folder of an overlay's lower layer.
    """
    try:
        fs.rename(source, target)
    except OSError as error:
        status = fs.status(source)
        if error.errno != errno.EXDEV or not status:
            raise
        if stat.S_ISREG(status.st_mode):
            copy(fs, source, target)
        elif stat.S_ISLNK(status.st_mode):
            fs.make_link(target, fs.target(source))
            fs.set_time(target, status.st_mtime_ns)
        elif stat.S_ISDIR(status.st_mode) and not fs.names_in(source):
            fs.make_folder(target)
            fs.set_mode(target, stat.S_IMODE(status.st_mode))
        else:
            raise
        fs.remove(source)


def read_own(fs: FileSystem, path: str, limit: int) -> bytes:
    """A record of ours. One that is missing, too long or somebody else's counts as empty."""
    with suppress(OSError), fs.open(path) as file:
        if is_owned(file.opened_as) and file.opened_as.st_size <= limit:
            return file.read(0, file.opened_as.st_size)
    return b""


def write_own(fs: FileSystem, path: str, content: bytes, *, durably: bool = False) -> Status:
    """Replace a record in our own folder, for its owner only if the file system can."""
    fs.make_private(parent_of(path))
    fs.remove(draft := f"{path}-in-progress")
    try:
        with fs.create(draft) as file:
            file.write(0, content)
            if durably:
                file.flush()
        fs.rename(draft, path)
        if durably:
            fs.flush([parent_of(path)])
    except OSError:
        with suppress(OSError):
            fs.remove(draft)
        raise
    return file.opened_as


def _copy_data(source: File, target: File) -> None:
    if target.share_blocks_of(source):
        return
    size = source.opened_as.st_size
    for start, end, is_data in source.stretches(0, size):
        for offset, data in source.readable(start, end) if is_data else ():
            target.write(offset, data)
    target.truncate(size)
