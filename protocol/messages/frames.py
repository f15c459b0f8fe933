"""Data frames: a fixed binary header, then the payload."""

import struct
from enum import IntEnum
from typing import NamedTuple

from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_PIECE_BYTES_V2
from mergecast.protocol.messages.compression import Compressor, decompress
from mergecast.protocol.messages.models import VERSION

_HEADER = struct.Struct("!BB16sHII")

LONGEST = _HEADER.size + MAX_PIECE_BYTES_V2


class FrameKind(IntEnum):
    CODED = 1
    """Row `position` of the sender's share of a generation."""
    PLAIN = 2
    """A top-up: the packet in column `position` of a generation, as it is."""
    MANIFEST = 3
    """The bytes from offset `position` of a manifest that is `generation` bytes long."""
    CHUNK = 4
    """The sender's chunk number `generation`, with a frame's bytes from offset `position`."""
    COMPRESSED_ROW = 5
    COMPRESSED_TOP_UP = 6


_COMPRESSED = {
    FrameKind.CODED: FrameKind.COMPRESSED_ROW,
    FrameKind.PLAIN: FrameKind.COMPRESSED_TOP_UP,
}
_DECOMPRESSED = {compressed: kind for kind, compressed in _COMPRESSED.items()}


class Frame(NamedTuple):
    kind: FrameKind
    view: str
    """For a part of a manifest, the first half of the manifest's digest."""
    seat: int
    generation: int
    position: int
    payload: bytes


def compressed(frame: Frame, compressor: Compressor | None) -> Frame:
    """A row or a top-up, in the form in which it had best travel."""
    payload = compressor.shrink(frame.payload) if compressor else None
    return frame._replace(kind=_COMPRESSED[frame.kind], payload=payload) if payload else frame


def decompressed(frame: Frame, limit: int) -> Frame:
    """An unfit top-up comes out empty, so that it counts against its sender like any wrong one."""
    if frame.kind not in _DECOMPRESSED:
        return frame
    try:
        payload = decompress(frame.payload, limit)
    except MessageError:
        if frame.kind is FrameKind.COMPRESSED_ROW:
            raise
        payload = b""
    return frame._replace(kind=_DECOMPRESSED[frame.kind], payload=payload)


def encode(frame: Frame) -> bytes:
    kind, view, seat, generation, position, payload = frame
    return _HEADER.pack(VERSION, kind, bytes.fromhex(view), seat, generation, position) + payload


def decode(data: bytes) -> Frame:
    """Parse any bytes, or raise `MessageError`."""
    if len(data) <= _HEADER.size:
        raise MessageError("malformed", "a frame without a payload")
    if len(data) > LONGEST:
        raise MessageError("oversized")
    version, kind, view, seat, generation, position = _HEADER.unpack_from(data)
    if version != VERSION or kind not in tuple(FrameKind):
        raise MessageError("unknown")
    return Frame(FrameKind(kind), view.hex(), seat, generation, position, data[_HEADER.size :])
