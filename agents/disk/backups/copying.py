"""Copies of whole files, which appear all at once or not at all."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mergecast.agents.disk.backups.access import move, opened, own_folder, parent_of, writable
from mergecast.agents.disk.backups.sparse import readable, stretches, write_at
from mergecast.agents.disk.flushing import sync
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.paths import OWN_FOLDER

SCRATCH = f"{OWN_FOLDER}/copy-in-progress"
_FICLONE = 0x40049409


def copy(tree: Tree, source: str, target: str) -> None:
    """Durably, and all at once: a kill leaves `target` as it was, or as a whole copy. Holes stay
    holes, and sectors that cannot be read become holes."""
    with opened(tree, source) as (original, status), drafting(tree, original, target) as draft:
        if not reflink(original, draft):
            for start, end, is_data in stretches(original, 0, status.st_size):
                if is_data:
                    for offset, data in readable(original, start, end):
                        write_at(draft, data, offset)
            os.ftruncate(draft, status.st_size)
        os.utime(draft, ns=(status.st_atime_ns, status.st_mtime_ns))
        sync(draft)
    tree.sync_way_to(target)


def reflink(original: int, draft: int) -> bool:
    """Let the two share their blocks until one is changed, as Btrfs and XFS can."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.ioctl(draft, _FICLONE, original)
            return True
    return False


@contextmanager
def drafting(tree: Tree, model: int, target: str) -> Iterator[int]:
    """A new file with the model's permissions, which becomes `target` unless the block fails."""
    with own_folder(tree) as own:
        drive = os.fstat(own).st_dev
    scratch = SCRATCH
    if os.fstat(tree.folder(parent_of(target), create=True)).st_dev != drive:
        scratch = f"{parent_of(target)}/{OWN_FOLDER}-copy-in-progress"  # no rename crosses a mount
    with writable(tree.folder(parent_of(scratch))):
        with suppress(FileNotFoundError):
            tree.remove(scratch)
        parent, name = tree.parent_and_name(scratch)
        draft = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent)
        try:
            _inherit(model, draft)
            yield draft
            move(tree, scratch, target)
        except OSError:
            with suppress(OSError):
                tree.remove(scratch)
            raise
        finally:
            os.close(draft)


def _inherit(old: int, new: int) -> None:
    """Owner and extended attributes as far as we are allowed to, and the mode."""
    status = os.fstat(old)
    for owner in (-1, status.st_uid):
        with suppress(OSError):
            os.fchown(new, owner, status.st_gid)
    if hasattr(os, "listxattr"):
        with suppress(OSError):
            for name in os.listxattr(old):
                with suppress(OSError):
                    os.setxattr(new, name, os.getxattr(old, name))
    mode, made = status.st_mode & 0o777, os.fstat(new)
    if made.st_gid != status.st_gid:  # another group gets no more than everybody had
        mode &= ~0o070 | (mode & 0o007) << 3
    if stat.S_IMODE(made.st_mode) != mode:  # FAT refuses any chmod
        os.fchmod(new, mode)
