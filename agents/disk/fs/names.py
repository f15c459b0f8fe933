"""Paths within a folder, and their spelling on this system."""

import os
import stat
from pathlib import Path

from mergecast.protocol.folders.paths import OWN_FOLDER

SCRATCH = f"{OWN_FOLDER}/copy-in-progress"
SCRATCH_ON_A_MOUNT = f"{OWN_FOLDER}-copy-in-progress"
"""No rename crosses a mount, so a copy that belongs there is made beside its target."""
OWN_NAMES = OWN_FOLDER, SCRATCH_ON_A_MOUNT
"""At any depth these are some run's state, and never part of what a folder holds."""


def is_own(path: str) -> bool:
    return path.partition("/")[0] == OWN_FOLDER


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def inside(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name


def way_to(path: str) -> list[str]:
    """The folders that hold a path, from the top down."""
    return ["", *(path[:at] for at, char in enumerate(path) if char == "/")] if path else []


def to_native(path: str) -> str:
    """Names are UTF-8 on disk whatever the locale, or members would disagree about them."""
    return path if path.isascii() else os.fsdecode(path.encode(errors="surrogateescape"))


def from_native(name: str) -> str:
    return name if name.isascii() else os.fsencode(name).decode(errors="surrogateescape")


def kind_of(path: Path) -> int | None:
    """Of what it leads to. None if that cannot be seen."""
    try:
        return stat.S_IFMT(path.stat().st_mode)
    except (OSError, ValueError):
        return None


def real_path(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(path))


def path_within(folder: Path, other: str | os.PathLike[str]) -> str | None:
    """Where something that the user has named lies in the folder, if it does."""
    top, real = real_path(folder), real_path(other)
    return from_native(real.relative_to(top).as_posix()) if real.is_relative_to(top) else None
