"""The file of records. It is only ever added to, so a kill can spoil nothing but its last frame."""

import json
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import get_args

from blake3 import blake3

from mergecast.agents.disk.backups.records import Bytes, Created, Hole, Record, Shelved
from mergecast.agents.disk.backups.sparse import CHUNK, readable
from mergecast.protocol import InputError
from mergecast.protocol.folders.paths import check_path, escaped, unescaped

_FORMAT = b"mergecast journal "
_FIRST_LINE = _FORMAT + b"1\n"
_LENGTHS = struct.Struct(">II")
_CHECK, _HASH = 4, 16
_HEAD = _LENGTHS.size + _CHECK
_LONGEST_TEXT = 32 * 1024
_KINDS = {kind.__name__.lower(): kind for kind in get_args(Record)}
_FILE_SIZES = range(2**63)
_BOUNDS = {
    "mode": range(2**16),
    "size": _FILE_SIZES,
    "offset": _FILE_SIZES,
    "length": range(1, 2**63),
    "shelf": range(1, 2**31),
    "mtime": range(-(2**92), 2**92),
    "ctime": range(-(2**92), 2**92),
    "inode": range(2**128),
}


def append(journal: int, record: Record, data: bytes = b"") -> None:
    """All of the frame or, if this raises, none of it."""
    fields = [type(record).__name__.lower(), escaped(record.path), *record[1:]]
    text = json.dumps(fields, separators=(",", ":")).encode()
    lengths = _LENGTHS.pack(len(text), len(data))
    end = os.lseek(journal, 0, os.SEEK_END)
    front = (b"" if end else _FIRST_LINE) + lengths + blake3(lengths).digest(_CHECK) + text
    parts = [front, data, blake3(text).update(data).digest(_HASH)]
    try:
        written = os.writev(journal, parts)
        while written < sum(map(len, parts)):
            written += os.write(journal, b"".join(parts)[written:])
    except OSError:
        with suppress(OSError):
            os.ftruncate(journal, end)
        raise


def read(journal: int) -> Iterator[tuple[Record, int]]:
    """Each record, checked, with the position of its bytes. An end that was cut short is no fault:
    the change that it would have covered was never made."""
    size = os.fstat(journal).st_size
    first = os.pread(journal, len(_FIRST_LINE), 0)
    if not _FIRST_LINE.startswith(first):
        if first.startswith(_FORMAT):
            raise InputError("it is in a format that only a newer Mergecast can read")
        if not _never_written(journal, 0, size):
            raise InputError("it is not a journal")
        return
    at = len(_FIRST_LINE)
    while len(head := os.pread(journal, _HEAD, at)) == _HEAD:
        end, body = at + _HEAD, None
        text_length, data_length = _LENGTHS.unpack_from(head)
        intact = blake3(head[:-_CHECK]).digest(_CHECK) == head[-_CHECK:]
        if intact and text_length <= _LONGEST_TEXT and data_length <= CHUNK:
            end += text_length + data_length + _HASH
            if end > size:
                return
            body = os.pread(journal, end - at - _HEAD, at + _HEAD)
        if body is None or blake3(body[:-_HASH]).digest(_HASH) != body[-_HASH:]:
            if _never_written(journal, end - _CHECK, size):
                return
            raise InputError(f"it is damaged at byte {at}")
        try:
            record = _parse(body[:text_length], data_length)
        except (ValueError, TypeError, LookupError, RecursionError, InputError) as error:
            cause = f": {error}" if isinstance(error, InputError) else ""
            raise InputError(f"the record at byte {at} is not valid{cause}") from None
        yield record, at + _HEAD + text_length
        at = end


def cut_torn_end(journal: int) -> None:
    """So that a journal which was cut short can be added to."""
    end = 0
    for record, position in read(journal):
        end = position + (record.length if isinstance(record, Bytes) else 0) + _HASH
    os.ftruncate(journal, end)


def _never_written(journal: int, start: int, end: int) -> bool:
    """After a loss of power, a file may have its new length and zeros for its new bytes."""
    return all(data.count(0) == len(data) for _, data in readable(journal, start, end))


def _parse(text: bytes, data_length: int) -> Record:
    kind, path, *values = json.loads(text)
    if type(path) is not str:
        raise ValueError
    record: Record = _KINDS[kind](unescaped(path), *values)
    if path or isinstance(record, Created | Bytes | Hole | Shelved):  # "" is the top folder
        check_path(record.path)
    for name, value in zip(record._fields[1:], record[1:], strict=True):
        if not (type(value) is str if name == "digest" else _is_within(value, _BOUNDS[name])):
            raise ValueError
    if isinstance(record, Bytes | Hole) and record.offset + record.length not in _FILE_SIZES:
        raise ValueError
    if data_length != (record.length if isinstance(record, Bytes) else 0):
        raise ValueError
    return record


def _is_within(value: object, bounds: range) -> bool:
    return type(value) is int and value in bounds
