"""Parsing a manifest that is much like an earlier one, whose entries are then used again.

That saves most of the time, and the memory of a second set of entries.
"""

from contextlib import suppress
from typing import NamedTuple

from mergecast.protocol.errors import InputError
from mergecast.protocol.folders.manifest import Manifest, ManifestV2, with_files
from mergecast.protocol.limits import MAX_ENTRIES

_START, _BETWEEN, _END = b'"files":[{"mtime":', b'},{"mtime":', b'}],"links":'


class Parsed(NamedTuple):
    manifest: Manifest
    text: bytes


def parse_revision(text: bytes, digest: str, earlier: Parsed | None) -> Manifest:
    """As `Manifest.from_bytes`. The short way guesses at the layout, and the `digest` proves it."""
    with suppress(InputError):
        if earlier and (found := _by_known_entries(text, earlier)) and found.digest == digest:
            return found
    return Manifest.from_bytes(text)


def _by_known_entries(text: bytes, earlier: Parsed) -> Manifest | None:
    old, (_, old_items, _) = earlier.manifest, _split(earlier.text)
    if not isinstance(old, ManifestV2) or len(old_items) != len(old.files):
        return None
    known = dict(zip(old_items, old.files, strict=True))
    head, items, tail = _split(text)
    # The first keeps the list from being empty.
    fresh = [*dict.fromkeys([items[0], *(item for item in items if item not in known)])]
    if 2 * len(fresh) > len(items):
        return None
    rest = Manifest.from_bytes(b"".join([head, _START, _BETWEEN.join(fresh), _END, tail]))
    is_alike = isinstance(rest, ManifestV2) and rest.piece_size == old.piece_size
    if not is_alike or len(rest.files) != len(fresh):
        return None
    entries = known | dict(zip(fresh, rest.files, strict=True))
    return with_files(rest, tuple(map(entries.__getitem__, items)))


def _split(text: bytes) -> tuple[bytes, list[bytes], bytes]:
    head, _, rest = text.partition(_START)
    files, _, tail = rest.rpartition(_END)
    return head, files.split(_BETWEEN, MAX_ENTRIES), tail
