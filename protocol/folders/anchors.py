"""Anchors, by which a piece is found in an old version of its file wherever it has moved to.

An anchor is the offset of a piece's first cut, and a short hash of the data there. It is only a
hint: the piece's own hash decides.
"""

import base64
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from blake3 import blake3

from mergecast.protocol.folders.cuts import cuts_in

MARKED_BYTES = 256
NO_ANCHOR = b"\xff" * 6

_NO_OFFSET, _MARK_BYTES = 0xFFFF, 4
_MOST_ANCHORS = 65_536  # More would make a file's entry too long for earlier releases.
_FIRST_LOOK = 2048


class Anchor(NamedTuple):
    piece: int
    offset: int
    mark: bytes


def mark_at(data: bytes, cut: int) -> bytes:
    return blake3(data[cut : cut + MARKED_BYTES]).digest(_MARK_BYTES)


def anchor_of(piece: bytes) -> bytes:
    stop = min(len(piece) - MARKED_BYTES + 1, _NO_OFFSET)
    cuts = cuts_in(piece, 0, min(_FIRST_LOOK, stop)) or cuts_in(piece, _FIRST_LOOK, stop)
    return cuts[0].to_bytes(2) + mark_at(piece, cuts[0]) if cuts else NO_ANCHOR


def encode(anchors: Sequence[bytes]) -> str:
    """From those of all the pieces of a file."""
    return base64.b64encode(b"".join(anchors[:: _stride(len(anchors))])).decode()


def decode(text: str, pieces: int) -> Iterator[Anchor]:
    data, size = base64.b64decode(text), len(NO_ANCHOR)
    for piece, at in zip(
        range(0, pieces, _stride(pieces)), range(0, len(data), size), strict=False
    ):
        if (offset := int.from_bytes(data[at : at + 2])) != _NO_OFFSET:
            yield Anchor(piece, offset, data[at + 2 : at + size])


def _stride(pieces: int) -> int:
    return max(1, -(-pieces // _MOST_ANCHORS))
