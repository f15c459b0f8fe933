"""Made-up folders, and incomplete copies of any folder, for demonstrations and measurements."""

import filecmp
import os
import random
import stat
from collections.abc import Iterable
from pathlib import Path

from mergecast.protocol import Manifest
from mergecast.protocol.folders import paths
from mergecast.protocol.folders.entries import FileV2, Subfolder, Symlink
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import ManifestV2

_FILES = 4
_CHUNK = 1024 * 1024
_MADE_AT = 1_700_000_000


def make_up_folder(folder: Path, size: int, seed: int) -> None:
    """The same on any machine, down to modes and times, so that its manifest is too."""
    chance = random.Random(seed)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(_FILES):
        path = folder / f"sample-{number + 1}.bin"
        left = size * (number + 1) // _FILES - size * number // _FILES
        with path.open("wb") as file:
            while left:
                left -= file.write(chance.randbytes(min(left, _CHUNK)))
        _stamp(path, 0o644)
    _stamp(folder, 0o755)


def surviving_pieces(pieces: int, agents: int, loss: float, seed: int) -> list[list[int]]:
    """What each agent keeps. A piece that all would lose stays with one of them."""
    chance = random.Random(seed)
    kept: list[list[int]] = [[] for _ in range(agents)]
    for piece in range(pieces):
        keepers = [each for each in kept if chance.random() >= loss]
        for each in keepers or [chance.choice(kept)]:
            each.append(piece)
    return kept


def copy_pieces(layout: Layout, source: Path, target: Path, pieces: Iterable[int]) -> None:
    """Only data goes into the new folder `target`. Links, modes and times are left to a repair."""
    files = layout.manifest.files
    target.mkdir(parents=True, exist_ok=True)
    extents = (extent for piece in pieces for extent in layout.packets[piece])
    for place in (place for extent in extents for place in layout.places(extent)):
        name = _native(files[place.file].path)
        with (source / name).open("rb") as original:
            original.seek(place.offset)
            data = original.read(place.length)
            mode = os.fstat(original.fileno()).st_mode & 0o666 | 0o600
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(target / name, os.O_WRONLY | os.O_CREAT, mode), "wb") as copy:
            copy.seek(place.offset)
            copy.write(data)


def differing_files(manifest: Manifest, source: Path, copy: Path) -> list[str]:
    """By comparing bytes, so that it does not rest on the hashes that the agents used."""
    filecmp.clear_cache()  # It goes by size and time, which damage need not change.
    names = [_native(file.path) for file in manifest.files]
    _, different, unreadable = filecmp.cmpfiles(source, copy, names, shallow=False)
    return different + unreadable


def differing_entries(manifest: Manifest, source: Path, copy: Path) -> list[str]:
    """Those files, and each folder, file or link whose mode, time or target is not as listed."""
    found = differing_files(manifest, source, copy)
    if isinstance(manifest, ManifestV2):
        entries: list[Subfolder | FileV2 | Symlink]
        entries = [*manifest.folders, *manifest.files, *manifest.links]
        found += [_native(each.path) for each in entries if not _is_as_listed(each, copy)]
    return sorted(set(found))


def _is_as_listed(entry: Subfolder | FileV2 | Symlink, copy: Path) -> bool:
    path = copy / _native(entry.path)
    try:
        status = path.lstat()
        if isinstance(entry, Symlink):
            is_right = os.readlink(path) == _native(entry.target)  # noqa: PTH115
        else:
            kind = stat.S_IFREG if isinstance(entry, FileV2) else stat.S_IFDIR
            is_right = status.st_mode & ~(stat.S_ISUID | stat.S_ISGID) == kind | entry.mode
    except OSError:
        return False
    # The copy's file system may keep only whole seconds.
    return is_right and status.st_mtime_ns // 10**9 == entry.mtime[0]


def _native(path: str) -> str:
    return os.fsdecode(paths.to_bytes(path))


def _stamp(path: Path, mode: int) -> None:
    path.chmod(mode)
    os.utime(path, (_MADE_AT, _MADE_AT))
