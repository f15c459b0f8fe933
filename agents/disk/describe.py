"""Making the manifest of a folder."""

import json
import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache
from typing import Any

from mergecast.agents.disk.exclusions import Exclusions
from mergecast.agents.disk.listing import Listing
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders import paths
from mergecast.protocol.folders.manifest import (
    DEFAULT_PIECE_BYTES,
    LARGEST_PIECE,
    ManifestV2,
    check_piece_count,
    fitting_piece_size,
)
from mergecast.protocol.interface.events import Event, Hashed
from mergecast.protocol.limits import MIN_PIECE_BYTES

_PIECES_PER_EVENT = 128
_MODE_BITS = 0o1777

_Fields = dict[str, Any]
_HashedFiles = Iterable[tuple[str, os.stat_result, list[str]]]


def describe(
    folder: str | os.PathLike[str],
    *,
    version: int = 1,
    piece_size: int | None = None,
    exclude: Iterable[str] = (),
    leave_out: Collection[str | os.PathLike[str]] = (),
    on_event: Callable[[Event], None] | None = None,
) -> Manifest:
    """Hash every regular file under `folder`, except what the .gitignore patterns `exclude`.

    Version 2 also keeps links, modes, times and any name, and fits the piece size to the folder.
    Version 1, which every release reads, has pieces of 64 KiB unless told otherwise.
    There is a `Notice` for each path that is skipped, and for each that cannot be read. The latter
    end in an `InputError`.
    """
    if version not in LARGEST_PIECE:
        raise InputError(f"a manifest has version 1 or 2, not {quoted(version)}")
    if piece_size is not None:
        _check_piece_size(piece_size, version)
    exclusions, tell = Exclusions(exclude), on_event or (lambda _: None)
    patterns = [paths.escaped(pattern) for pattern in exclusions.patterns]
    if version == 2:  # An empty manifest shows at once whether the patterns are within limits.
        empty = {"top": {"mode": 0, "mtime": (0, 0)}, "folders": [], "files": []}
        _checked(version=2, piece_size=DEFAULT_PIECE_BYTES, exclude=patterns, **empty)
    listing = Listing(os.fspath(folder), version, tell)
    listing.walk(exclusions, leave_out)
    sizes = [status.st_size for status in listing.files.values()]
    piece_size = piece_size or (DEFAULT_PIECE_BYTES if version == 1 else fitting_piece_size(sizes))
    try:  # Hashing can take hours, so all that can be refused is refused before it.
        _check_fit(listing, sizes, piece_size, version)
    except InputError as refusal:
        if version == 1 and _fits_version_2(listing, sizes):
            raise InputError(f"{refusal}; --manifest-version 2 takes this folder") from None
        raise
    if version == 1:
        fields = _version_1(listing, _hashed(listing, piece_size, Manifest.hash_of, tell))
    else:
        fields = _version_2(listing, _hashed(listing, piece_size, ManifestV2.hash_of, tell))
        fields["exclude"] = patterns
    listing.check_all_was_read()
    return _checked(version=version, piece_size=piece_size, **fields)


def _checked(**document: Any) -> Manifest:
    """By the checks that every reader will make."""
    return Manifest.from_bytes(
        json.dumps(document, ensure_ascii=False, separators=(",", ":")).encode() + b"\n"
    )


def _check_piece_size(piece_size: int, version: int) -> None:
    if not MIN_PIECE_BYTES <= piece_size <= LARGEST_PIECE[version]:
        advice = f", or up to {LARGEST_PIECE[2]:,} with --manifest-version 2" * (version == 1)
        raise InputError(
            f"a piece has {MIN_PIECE_BYTES} to {LARGEST_PIECE[version]:,} bytes{advice}"
        )


def _check_fit(listing: Listing, sizes: list[int], piece_size: int, version: int) -> None:
    others = [*listing.files, *listing.links]
    paths.check_tree([*filter(None, listing.folders)], others, portable=version == 1)
    check_piece_count(sizes, piece_size, version)


def _fits_version_2(listing: Listing, sizes: list[int]) -> bool:
    try:
        _check_fit(listing, sizes, fitting_piece_size(sizes), 2)
    except InputError:
        return False
    return True


def _hashed(
    listing: Listing,
    piece_size: int,
    hash_of: Callable[[bytes], str],
    tell: Callable[[Event], None],
) -> Iterator[tuple[str, os.stat_result, list[str]]]:
    hash_of_hole = lru_cache(2)(lambda length: hash_of(bytes(length)))
    done, total = 0, sum(-(-each.st_size // piece_size) for each in listing.files.values())
    for path in sorted(listing.files):
        hashes = []
        for piece in _pieces_until_failure(listing, path, piece_size):
            hashes.append(hash_of_hole(piece) if isinstance(piece, int) else hash_of(piece))
            if (done := done + 1) % _PIECES_PER_EVENT == 0 or done == total:
                tell(Hashed(done, total))
        yield path, listing.files[path], hashes


def _pieces_until_failure(listing: Listing, path: str, piece_size: int) -> Iterator[bytes | int]:
    with listing.noting_failure(path):
        yield from listing.pieces(path, piece_size)


def _version_1(listing: Listing, hashed: _HashedFiles) -> _Fields:
    files = [
        {
            "path": path,
            "size": status.st_size,
            "executable": bool(status.st_mode & stat.S_IXUSR),
            "sha256": hashes,
        }
        for path, status, hashes in hashed
    ]
    return {"folders": sorted(filter(None, listing.folders)), "files": files}


def _version_2(listing: Listing, hashed: _HashedFiles) -> _Fields:
    links = []
    for path, status in sorted(listing.links.items()):
        with listing.noting_failure(path):
            target = paths.escaped(listing.target(path))
            links.append({"path": paths.escaped(path), "target": target, "mtime": _time(status)})
    top, *folders = (_entry(path, status) for path, status in sorted(listing.folders.items()))
    files = [
        _entry(path, status) | {"size": status.st_size, "blake3": hashes}
        for path, status, hashes in hashed
    ]
    return {"top": top, "folders": folders, "links": links, "files": files}


def _entry(path: str, status: os.stat_result) -> _Fields:
    mode = status.st_mode & _MODE_BITS
    return {"path": paths.escaped(path), "mode": mode, "mtime": _time(status)}


def _time(status: os.stat_result) -> tuple[int, int]:
    return divmod(status.st_mtime_ns, 10**9)
