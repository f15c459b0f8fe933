"""Making the manifest of a folder."""

import hashlib
import os
import stat
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

from mergecast.agents.disk.tree import native
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.folders.entries import File
from mergecast.protocol.folders.manifest import (
    DEFAULT_PIECE_BYTES,
    check_piece_count,
)
from mergecast.protocol.folders.paths import OWN_FOLDER, check_portable_path
from mergecast.protocol.interface.events import Event, Hashed, Notice
from mergecast.protocol.limits import MAX_ENTRIES, MAX_PIECE_BYTES, MIN_PIECE_BYTES

_PIECES_PER_EVENT = 128


def describe(
    folder: str | os.PathLike[str],
    *,
    piece_size: int = DEFAULT_PIECE_BYTES,
    leave_out: Collection[str | os.PathLike[str]] = (),
    on_event: Callable[[Event], None] | None = None,
) -> Manifest:
    """Hash every regular file under `folder`. Links and devices are skipped, with a `Notice`."""
    if not MIN_PIECE_BYTES <= piece_size <= MAX_PIECE_BYTES:
        raise InputError(f"a piece has {MIN_PIECE_BYTES} to {MAX_PIECE_BYTES:,} bytes")
    root, tell = Path(folder), on_event or (lambda _: None)
    try:
        real = _resolved(root)
        unwanted = {real / OWN_FOLDER, *map(_resolved, leave_out)}
        folders, statuses = _walk(real, unwanted, tell)
        sizes = [status.st_size for status in statuses.values()]
        check_piece_count(sizes, piece_size, 1)
        files, done, total = [], 0, sum(-(-size // piece_size) for size in sizes)
        for path, status in sorted(statuses.items()):
            hashes = []
            with (root / native(path)).open("rb") as file:
                for piece in iter(partial(file.read, piece_size), b""):
                    hashes.append(hashlib.sha256(piece).hexdigest())
                    if (done := done + 1) % _PIECES_PER_EVENT == 0 or done == total:
                        tell(Hashed(done, total))
                if file.tell() != status.st_size or (
                    os.fstat(file.fileno()).st_mtime_ns != status.st_mtime_ns
                ):
                    raise InputError(f"{root / path} changed while it was being read")
            executable = bool(status.st_mode & stat.S_IXUSR)
            files.append(
                File(path=path, size=status.st_size, executable=executable, sha256=tuple(hashes))
            )
    except OSError as error:
        raise InputError(f"cannot read {error.filename or root}: {error.strerror}") from None
    unchecked = Manifest.model_construct(
        version=1,
        piece_size=piece_size,
        folders=tuple(sorted(folders)),
        files=tuple(files),
    )
    return Manifest.from_bytes(unchecked.to_bytes())  # by the checks that every reader will make


def _resolved(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(path))  # `Path.resolve` raises RuntimeError for a loop of links


def _walk(
    root: Path, unwanted: set[Path], tell: Callable[[Event], None]
) -> tuple[list[str], dict[str, os.stat_result]]:
    folders, files = [""], {}
    for parent in folders:
        for child in (root / native(parent)).iterdir():
            if child in unwanted:
                continue
            name = os.fsencode(child.name).decode(errors="surrogateescape")
            path, status = f"{parent}/{name}" if parent else name, child.lstat()
            if stat.S_ISDIR(status.st_mode):
                folders.append(path)
            elif stat.S_ISREG(status.st_mode):
                files[path] = status
            else:
                tell(Notice(f"skipped {path}, which is a link or a special file"))
                continue
            check_portable_path(path)
            if max(len(folders) - 1, len(files)) > MAX_ENTRIES:
                raise InputError(
                    f"there are more files or folders than the limit of {MAX_ENTRIES:,}"
                )
    return folders[1:], files
