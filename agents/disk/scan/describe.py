"""Making the manifest of a folder, in either version."""

import json
import re
import stat
from collections.abc import Callable, Collection, Container, Iterable, Iterator
from inspect import iscoroutinefunction
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from mergecast.agents.arguments import checked
from mergecast.agents.disk.fs.names import real_path
from mergecast.agents.disk.scan.earlier import Earlier
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.scan.listing import Listed, Listing
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.tree import ALL_ELSE, POLICIES
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders import anchors, paths
from mergecast.protocol.folders.manifest import (
    DEFAULT_PIECE_BYTES,
    LARGEST_PIECE,
    check_piece_count,
    fitting_piece_size,
    piece_count,
    with_files,
)
from mergecast.protocol.interface.events import Event, Hashed
from mergecast.protocol.limits import MAX_MANIFEST_BYTES, MAX_PACKETS, MIN_PIECE_BYTES

_PIECES_PER_EVENT = 128
_MODE_BITS = 0o1777

_Fields: TypeAlias = dict[str, Any]
_HashedFiles: TypeAlias = Iterable[tuple[str, Listed, list[str], str]]

_to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


@checked
def describe(
    folder: str | PathLike[str],
    *,
    version: int = 1,
    piece_size: int | None = None,
    exclude: Iterable[str] = (),
    follow_links: bool = False,
    leave_out: Collection[str | PathLike[str]] = (),
    on_event: Callable[[Event], None] | None = None,
) -> Manifest:
    """Hash every regular file under `folder`, except what the .gitignore patterns `exclude`.

    It may be one file instead. With `follow_links`, what a link points to is listed in its place.
    Version 2 also keeps links, modes, times and any name, and fits the piece size to the folder.
    Version 1, which every release reads, has pieces of 64 KiB unless told otherwise.
    There is a `Notice` for each path that is skipped, and for each that cannot be read. The latter
    end in an `InputError`.
    """
    if iscoroutinefunction(on_event):
        raise InputError("describe runs without an event loop, so its on_event cannot be async")
    tell = on_event or (lambda _: None)
    return describe_again(Path(folder), version, piece_size, exclude, follow_links, leave_out, tell)


def describe_again(
    location: Path,
    version: int,
    piece_size: int | None,
    exclude: Iterable[str],
    follow_links: bool,
    leave_out: Collection[str | PathLike[str]],
    tell: Callable[[Event], None],
    earlier: Earlier | None = None,
) -> Manifest:
    if version not in LARGEST_PIECE:
        raise InputError(f"a manifest has version 1 or 2, not {quoted(version)}")
    if piece_size is not None:
        _check_piece_size(piece_size, version)
    exclusions, root = Exclusions(exclude), Root.at(location, follow_links=follow_links)
    if root.file and exclusions.patterns:
        raise InputError(f"--exclude leaves out part of a folder, and {location} is one file")
    patterns = [ALL_ELSE] if root.file else [*map(paths.escaped, exclusions.patterns)]
    if version == 2:  # An empty manifest shows at once whether the patterns are within limits.
        empty = {"top": {"mode": 0, "mtime": (0, 0)}, "folders": [], "exclude": patterns}
        Manifest.from_bytes(_document({"version": 2, "piece_size": MIN_PIECE_BYTES, **empty}, ()))
    with root.opened() as fs:
        listing = Listing(fs, POLICIES[version], tell, earlier)
        if root.file:
            listing.take_only(root.file)
        else:
            listing.walk(exclusions, [*map(real_path, leave_out)])
        piece_size = _fitting(listing, piece_size, version)
        kept = earlier.unchanged(piece_size) if earlier else {}
        head = {"version": version, "piece_size": piece_size}
        files = _hashed(listing, kept, piece_size, tell)
        if version == 1:
            document = _version_1(head, listing, files)
        else:
            document = _version_2(head | {"exclude": patterns}, listing, files)
    listing.check_all_was_read()
    del listing  # It is as large as the manifest, which is built next.
    manifest = _parsed(document)
    if not kept:
        return manifest
    files_in_order = sorted([*manifest.files, *kept.values()], key=attrgetter("path"))
    manifest = with_files(manifest, tuple(files_in_order))
    return manifest if len(text := manifest.to_bytes()) <= MAX_MANIFEST_BYTES else _parsed(text)


def _parsed(document: bytes) -> Manifest:
    """That makes the checks that every reader will make."""
    if len(document) > MAX_MANIFEST_BYTES:  # It may fit without its hints.
        document = re.sub(rb',"anchors":"[^"]*"', b"", document)
    return Manifest.from_bytes(document)


def _check_piece_size(piece_size: int, version: int) -> None:
    if not MIN_PIECE_BYTES <= piece_size <= LARGEST_PIECE[version]:
        advice = f", or up to {LARGEST_PIECE[2]:,} with --manifest-version 2" * (version == 1)
        raise InputError(
            f"a piece has {MIN_PIECE_BYTES} to {LARGEST_PIECE[version]:,} bytes{advice}"
        )


def _fitting(listing: Listing, piece_size: int | None, version: int) -> int:
    """The piece size. Hashing can take hours, so all that can be refused is refused here."""
    sizes, others = [each.size for each in listing.files.values()], [*listing.files, *listing.links]
    piece_size = piece_size or (DEFAULT_PIECE_BYTES if version == 1 else fitting_piece_size(sizes))
    # With another size, every large file would have to be read again, here and by all followers.
    former = listing.earlier.piece_size if listing.earlier else None
    if former and 1 / 4 <= former / piece_size <= 4 and piece_count(sizes, former) <= MAX_PACKETS:
        piece_size = former
    try:
        paths.check_tree([*filter(None, listing.folders)], others, portable=version == 1)
        check_piece_count(sizes, piece_size, version)
    except InputError as refusal:
        if version == 1 and _fits_version_2(listing):
            raise InputError(f"{refusal}; --manifest-version 2 takes this folder") from None
        raise
    return piece_size


def _fits_version_2(listing: Listing) -> bool:
    try:
        return bool(_fitting(listing, None, 2))
    except InputError:
        return False


def _hashed(
    listing: Listing, kept: Container[str], piece_size: int, tell: Callable[[Event], None]
) -> _HashedFiles:
    to_read = sorted(path for path in listing.files if path not in kept)
    done, total = 0, sum(-(-listing.files[path].size // piece_size) for path in to_read)
    bytes_done, size = 0, sum(listing.files[path].size for path in to_read)
    for path in to_read:
        hashes, marks = [], []
        file_end = bytes_done + listing.files[path].size
        for hash_, anchor in listing.hashes(path, piece_size):
            hashes.append(hash_)
            marks.append(anchor)
            bytes_done = min(bytes_done + piece_size, file_end)
            if (done := done + 1) % _PIECES_PER_EVENT == 0 or done == total:
                tell(Hashed(done, total, bytes_done, size))
        has_any = marks.count(anchors.NO_ANCHOR) < len(marks)
        yield path, listing.files[path], hashes, anchors.encode(marks) if has_any else ""


def _document(head: _Fields, files: Iterable[_Fields]) -> bytes:
    """Each file becomes text at once, since as objects they would take ten times the memory."""
    text = bytearray(_to_json(head)[:-1].encode() + b',"files":[')
    for file in files:
        text += _to_json(file).encode() + b","
    return bytes(text.removesuffix(b",")) + b"]}\n"


def _version_1(head: _Fields, listing: Listing, hashed: _HashedFiles) -> bytes:
    def files() -> Iterator[_Fields]:
        for path, found, hashes, _ in hashed:
            is_executable = bool(found.mode & stat.S_IXUSR)
            yield {"path": path, "size": found.size, "executable": is_executable, "sha256": hashes}

    return _document(head | {"folders": sorted(filter(None, listing.folders))}, files())


def _version_2(head: _Fields, listing: Listing, hashed: _HashedFiles) -> bytes:
    links = [
        {"path": paths.escaped(p), "target": paths.escaped(to), "mtime": _time(listing.links[p])}
        for p, to in listing.targets().items()
    ]
    top, *folders = (_entry(path, found) for path, found in sorted(listing.folders.items()))
    files = (
        _entry(path, found)
        | {"size": found.size, "blake3": hashes}
        | ({"anchors": hints} if hints else {})
        for path, found, hashes, hints in hashed
    )
    return _document(head | {"top": top, "folders": folders, "links": links}, files)


def _entry(path: str, found: Listed) -> _Fields:
    return {"path": paths.escaped(path), "mode": found.mode & _MODE_BITS, "mtime": _time(found)}


def _time(found: Listed) -> tuple[int, int]:
    return divmod(found.mtime, 10**9)
