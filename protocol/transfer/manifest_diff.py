"""The feature `manifest-diff`: a manifest compressed, less the segments that the asker has.

The holder lists its segments in an *index*, and the asker finds them in any earlier manifest of
its own. So no holder needs to know that one.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from functools import cached_property
from itertools import accumulate, chain, pairwise

from blake3 import blake3

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders.cuts import cuts_in
from mergecast.protocol.limits import MAX_MANIFEST_BYTES, MAX_PACKETS
from mergecast.protocol.messages.compression import compress, decompress

_ENTRY = struct.Struct("!6sH")
_SHORTEST, _LONGEST = 512, 65_535
_WINDOW = 64 * 1024
_MOST_CACHED_BYTES, _BYTES_PER_ENTRY = 32 * 1024 * 1024, 1024


class Form(IntEnum):
    """What a part is a part of. It stands where other frames have a seat."""

    PLAIN = 0
    INDEX = 1
    SEGMENTS = 2


def segments_of(text: bytes) -> Iterator[bytes]:
    def ends() -> Iterator[int]:
        yield (start := 0)
        windows = (cuts_in(text, at, at + _WINDOW) for at in range(0, len(text), _WINDOW))
        for cut in chain(chain.from_iterable(windows), [len(text)]):
            while cut > start + _LONGEST:
                yield (start := start + _LONGEST)
            if cut >= start + _SHORTEST or start < cut == len(text):
                yield (start := cut)

    return (text[start:end] for start, end in pairwise(ends()))


def entry_of(segment: bytes) -> bytes:
    return _ENTRY.pack(blake3(segment).digest(6), len(segment))


class Forms:
    """A holder's side. Each form is made when it is first asked for."""

    def __init__(self, text: bytes) -> None:
        self._text = text
        self._differences: dict[int, bytes] = {}
        """By the segments that are left out, the latest last. Each is asked for in many parts."""
        self._cached_bytes = 0

    def content(self, form: Form, held: int) -> bytes:
        if form is Form.SEGMENTS:
            return self._difference(held) if held else self._compressed
        return self._index if form is Form.INDEX else self._text

    @cached_property
    def _index(self) -> bytes:
        return b"".join(map(entry_of, segments_of(self._text)))

    @cached_property
    def _compressed(self) -> bytes:
        return compress(self._text)

    @cached_property
    def _starts(self) -> list[int]:
        return [*accumulate((length for _, length in _ENTRY.iter_unpack(self._index)), initial=0)]

    def _difference(self, held: int) -> bytes:
        if (frame := self._differences.pop(held, None)) is None:
            starts = self._starts
            numbers = bitmaps.to_numbers((1 << len(starts) - 1) - 1 & ~held)
            frame = compress(b"".join(self._text[starts[n] : starts[n + 1]] for n in numbers))
            self._cached_bytes += _weight(held, frame)
        self._differences[held] = frame
        while self._cached_bytes > _MOST_CACHED_BYTES and len(self._differences) > 1:
            oldest = next(iter(self._differences))
            self._cached_bytes -= _weight(oldest, self._differences.pop(oldest))
        return frame


def _weight(held: int, frame: bytes) -> int:
    return _BYTES_PER_ENTRY + held.bit_length() // 8 + len(frame)


class ManifestPatch:
    """An asker's side, for one holder's index. Its methods raise `MessageError`."""

    def __init__(self, earlier: bytes, index: bytes) -> None:
        if len(index) % _ENTRY.size or len(index) > _ENTRY.size * MAX_PACKETS:
            raise MessageError("malformed", "not an index of segments")
        known = {entry_of(segment): segment for segment in segments_of(earlier)}
        entries = [index[at : at + _ENTRY.size] for at in range(0, len(index), _ENTRY.size)]
        self._lengths = [length for _, length in _ENTRY.iter_unpack(index)]
        if sum(self._lengths) > MAX_MANIFEST_BYTES:
            raise MessageError("oversized")
        self._segments = [known.get(entry) for entry in entries]
        self.held = bitmaps.from_numbers(n for n, each in enumerate(self._segments) if each)

    @property
    def is_whole(self) -> bool:
        return all(self._segments)

    @property
    def saves_little(self) -> bool:
        """Then the whole is better, which the holder compresses once for everybody."""
        return 2 * self.held.bit_count() < len(self._segments)

    def completed(self, compressed: bytes) -> bytes:
        rest = b"" if self.is_whole else decompress(compressed, MAX_MANIFEST_BYTES)
        start, text = 0, bytearray()
        for segment, length in zip(self._segments, self._lengths, strict=True):
            text += segment or rest[start : (start := start + length)]
        return bytes(text)
