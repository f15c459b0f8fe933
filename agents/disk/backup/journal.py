"""What a journal can say about a path. Each record is written before the change that it covers."""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, TypeAlias

from mergecast.agents.disk.backup.log import Format, Log, frames
from mergecast.agents.disk.fs import FileSystem, Status
from mergecast.agents.disk.fs.file import CHUNK
from mergecast.protocol import InputError
from mergecast.protocol.folders.paths import check_path, escaped, unescaped

_FORMAT = Format("journal", longest_data=CHUNK)


class Created(NamedTuple):
    """Nothing was there."""

    path: str


class Found(NamedTuple):
    """How something was, before it was changed in place. The mode includes its kind."""

    path: str
    mode: int
    size: int
    mtime: int


class Bytes(NamedTuple):
    """What a range held. The bytes follow the record."""

    path: str
    offset: int
    length: int


class Hole(NamedTuple):
    path: str
    offset: int
    length: int


class Shelved(NamedTuple):
    """The thing itself, or a whole copy, is at its own path on that shelf of the backup."""

    path: str
    shelf: int


class NotShelved(NamedTuple):
    """The attempt that the last `Shelved` announced has failed."""

    path: str


class EndState(NamedTuple):
    """How the run left the path. A mode of 0 says that nothing was there."""

    path: str
    mode: int = 0
    size: int = 0
    mtime: int = 0
    ctime: int = 0
    inode: int = 0
    digest: str = ""
    """Earlier releases hashed the whole file if it is shelved, or else its `Bytes`."""

    @classmethod
    def of(cls, path: str, status: Status | None) -> Self:
        if not status:
            return cls(path)
        times = status.st_mtime_ns, status.st_ctime_ns
        return cls(path, status.st_mode, status.st_size, *times, status.st_ino)


class Begun(NamedTuple):
    """An undo is about to put the path back."""

    path: str


class Done(NamedTuple):
    """An undo has put the path back."""

    path: str


class AllDone(NamedTuple):
    path: str = ""


Record: TypeAlias = (
    Created | Found | Bytes | Hole | Shelved | NotShelved | EndState | Begun | Done | AllDone
)


_KINDS: dict[str, Callable[..., Record]] = {
    "created": Created,
    "found": Found,
    "bytes": Bytes,
    "hole": Hole,
    "shelved": Shelved,
    "notshelved": NotShelved,
    "left": EndState,
    "begun": Begun,
    "done": Done,
    "alldone": AllDone,
}
"""These words are stored, so they must outlast any renaming of the classes."""
_WORDS = {kind: word for word, kind in _KINDS.items()}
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


class Journal(Log):
    def __init__(self, fs: FileSystem, path: str) -> None:
        super().__init__(fs, path, _FORMAT)

    def add(self, record: Record, data: bytes = b"") -> None:
        self.append([_WORDS[type(record)], escaped(record.path), *record[1:]], data)


def read(fs: FileSystem, path: str, known_length: int = 0) -> Iterator[tuple[Record, int]]:
    """Each record, checked, with the position of its bytes. A missing journal has none."""
    length = 0
    try:
        if fs.status(path):
            with fs.open(path) as file:
                for frame in frames(file, _FORMAT):
                    yield _checked(frame.start, frame.text, len(frame.data)), frame.data_at
                    length = frame.end
        if length < known_length:
            raise InputError(f"it had {known_length:,} bytes, and only {length:,} are left")
    except InputError as error:
        raise InputError(f"cannot use {fs.location / path}: {error}") from None


def _checked(at: int, text: bytes, data_length: int) -> Record:
    try:
        return _parse(text, data_length)
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        cause = f": {error}" if isinstance(error, InputError) else ""
        raise InputError(f"the record at byte {at} is not valid{cause}") from None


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
