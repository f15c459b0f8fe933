"""Frames, and the chunks that carry them under the feature `receipts`."""

import struct
from typing import NamedTuple

CODED, TOP_UP, MANIFEST_PART, CHUNK = 1, 2, 3, 4
HEADER = struct.Struct(">BB16sHII")


class Frame(NamedTuple):
    kind: int
    digest: str
    seat: int
    generation: int
    position: int
    payload: bytes

    def to_bytes(self):
        digest = bytes.fromhex(self.digest)
        header = HEADER.pack(1, self.kind, digest, self.seat, self.generation, self.position)
        return header + self.payload


def parse_frame(data):
    """The frame, or None if it is malformed."""
    if len(data) < HEADER.size:
        return None
    version, kind, digest, *numbers = HEADER.unpack_from(data)
    if version != 1 or kind not in (CODED, TOP_UP, MANIFEST_PART, CHUNK):
        return None
    return Frame(kind, digest.hex(), *numbers, data[HEADER.size :])


def cut_into_chunks(whole, view, seat, first_number, step):
    """Chunks that each carry `step` bytes of a whole frame."""
    length = len(whole).to_bytes(4, "big")
    return [
        Frame(CHUNK, view, seat, number, at, length + whole[at : at + step])
        for number, at in enumerate(range(0, len(whole), step), first_number)
    ]


class Assembler:
    """Puts one sender's chunks on one topic together [R2]."""

    def __init__(self):
        self.expected, self.data = None, b""

    def add(self, chunk):
        """The bytes of the frame that this chunk completes, or None."""
        length, part = int.from_bytes(chunk.payload[:4], "big"), chunk.payload[4:]
        if chunk.position == 0:
            self.data = b""
        elif (chunk.generation, chunk.position, length) != self.expected:
            return None
        self.data += part
        self.expected = chunk.generation + 1, len(self.data), length
        return self.data if part and len(self.data) == length else None
