"""Frames cut into chunks, which suit any link and any broker whatever the size of a piece."""

import struct

from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_WINDOW_BYTES
from mergecast.protocol.messages import frames
from mergecast.protocol.messages.frames import Frame, FrameKind

_LENGTH = struct.Struct("!I")


def chunk_of(view: str, seat: int, seq: int, whole: bytes, start: int, size: int) -> Frame:
    """The chunk with up to `size` bytes of the encoded frame `whole`."""
    payload = _LENGTH.pack(len(whole)) + memoryview(whole)[start : start + size]
    return Frame(FrameKind.CHUNK, view, seat, seq, start, payload)


class Assembler:
    """Puts frames together again. One that has lost a chunk is dropped, as if lost whole."""

    def __init__(self) -> None:
        self._seqs: dict[tuple[int, bool], int] = {}
        self._begun: dict[tuple[int, bool], bytearray] = {}
        self._held = 0

    def add(self, chunk: Frame, *, is_private: bool) -> Frame | None:
        """MQTT keeps order only within a topic, so the common one and our own are kept apart."""
        lane, seq = (chunk.seat, is_private), chunk.generation
        if seq <= (last := self._seqs.get(lane, 0)):
            raise MessageError("repeated")
        self._seqs[lane] = seq
        begun = self._begun.pop(lane, bytearray())
        self._held -= len(begun)
        if not chunk.position:
            begun.clear()
        elif seq != last + 1 or chunk.position != len(begun):
            return None
        length, data = int.from_bytes(chunk.payload[: _LENGTH.size]), chunk.payload[_LENGTH.size :]
        if not data or chunk.position + len(data) > length or length > frames.LONGEST:
            raise MessageError("malformed", "a chunk that does not fit its frame")
        if chunk.position + len(data) == length:
            return _inner_frame(chunk, bytes(begun + data) if begun else data)
        if self._held + len(begun) + len(data) > MAX_WINDOW_BYTES:
            raise MessageError("overflow")
        begun += data
        self._begun[lane] = begun
        self._held += len(begun)
        return None


def _inner_frame(chunk: Frame, whole: bytes) -> Frame:
    frame = frames.decode(whole)
    if frame.kind in (FrameKind.MANIFEST, FrameKind.CHUNK) or frame[1:3] != chunk[1:3]:
        raise MessageError("malformed", "chunks hold a row or a top-up of their own sender")
    return frame
