"""A file of checked frames. It is only ever added to, so a kill can spoil nothing but the last."""

import errno
import json
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from blake3 import blake3

from mergecast.agents.disk.fs import File, FileSystem, parent_of, way_to
from mergecast.protocol import InputError

_LENGTHS = struct.Struct(">II")
_CHECK, _HASH = 4, 16
_HEAD = _LENGTHS.size + _CHECK
_LONGEST_TEXT = 32 * 1024


class Format(NamedTuple):
    name: str
    longest_data: int

    @property
    def first_line(self) -> bytes:
        return f"mergecast {self.name} 1\n".encode()


class LogRecord(NamedTuple):
    start: int
    text: bytes
    data: bytes

    @property
    def data_at(self) -> int:
        return self.start + _HEAD + len(self.text)

    @property
    def end(self) -> int:
        return self.data_at + len(self.data) + _HASH


class Log:
    def __init__(self, fs: FileSystem, path: str, format_: Format) -> None:
        """Create it, or go on after its last whole frame."""
        self._fs, self._path, self._format = fs, path, format_
        self._is_flushed, self._is_way_flushed = True, False
        self.length = 0
        fs.make_private(parent_of(path))
        self._file = fs.open(path, to_write=True) if fs.status(path) else fs.create(path)
        try:
            if self._file.opened_as.st_nlink > 1:  # Its other name may be outside the folder.
                raise OSError(errno.EMLINK, "it has another hard link")
            if self._file.opened_as.st_size:
                with suppress(InputError):
                    for frame in frames(self._file, format_):
                        self.length = frame.end
                self._file.truncate(self.length)
        except OSError:
            self.close()
            raise

    def append(self, fields: Sequence[object], data: bytes = b"") -> None:
        """All of the frame or, if this raises, none of it."""
        text = json.dumps(fields, separators=(",", ":")).encode()
        lengths = _LENGTHS.pack(len(text), len(data))
        parts = [b"" if self.length else self._format.first_line, lengths]
        parts += blake3(lengths).digest(_CHECK), text, data, blake3(text).update(data).digest(_HASH)
        try:
            self._file.write(self.length, frame := b"".join(parts))
        except OSError:
            with suppress(OSError):
                self._file.truncate(self.length)
            raise
        self.length += len(frame)
        self._is_flushed = False

    def flush(self) -> None:
        if not self._is_flushed:
            if not self._is_way_flushed:
                self._fs.flush(way_to(self._path))
            self._file.flush()
            self._is_flushed = self._is_way_flushed = True

    def close(self) -> None:
        self._file.close()


def frames(file: File, format_: Format) -> Iterator[LogRecord]:
    """Raises `InputError` at damage. An end that was cut short is none: the change that it would
    have covered was never made."""
    size, first_line = file.status().st_size, format_.first_line
    first = file.read(0, len(first_line))
    if not first_line.startswith(first):
        if first.startswith(first_line[:-2]):
            raise InputError("it is in a format that only a newer Mergecast can read")
        if not _was_never_written(file, 0, size):
            raise InputError(f"it is not a {format_.name}")
        return
    at = len(first_line)
    while len(head := file.read(at, _HEAD)) == _HEAD:
        end, body = at + _HEAD, None
        text_length, data_length = _LENGTHS.unpack_from(head)
        is_intact = blake3(head[:-_CHECK]).digest(_CHECK) == head[-_CHECK:]
        if is_intact and text_length <= _LONGEST_TEXT and data_length <= format_.longest_data:
            end += text_length + data_length + _HASH
            if end > size:
                return
            body = file.read(at + _HEAD, end - at - _HEAD)
        if body is None or blake3(body[:-_HASH]).digest(_HASH) != body[-_HASH:]:
            if _was_never_written(file, end - _CHECK, size):
                return
            raise InputError(f"it is damaged at byte {at}")
        yield LogRecord(at, body[:text_length], body[text_length:-_HASH])
        at = end


def _was_never_written(file: File, start: int, end: int) -> bool:
    """After a loss of power, a file may have its new length and zeros for its new bytes."""
    return all(data.count(0) == len(data) for _, data in file.readable(start, end))
