"""What a manifest says of one file, folder or link."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer

from mergecast.protocol.folders import paths
from mergecast.protocol.limits import MAX_PACKETS, MAX_PIECE_BYTES, MAX_PIECE_BYTES_V2

ZEROS = ""
"""In version 2, this stands for the hash of a piece that is all zeros."""

_FURTHEST_SECOND = 2**33  # As nanoseconds, this still fits 64 bits.

Escaped = Annotated[str, AfterValidator(paths.unescaped), PlainSerializer(paths.escaped)]
Mode = Annotated[int, Field(ge=0, le=0o1777)]
"""Permissions and the sticky bit, without setuid and setgid."""
Time = tuple[
    Annotated[int, Field(ge=-_FURTHEST_SECOND, le=_FURTHEST_SECOND)],
    Annotated[int, Field(ge=0, lt=10**9)],
]
"""Seconds and nanoseconds, apart because JSON's numbers are often doubles."""


class Model(BaseModel):
    """Lists fail fast: an error for each item would take 500 times the memory of the JSON."""

    model_config = ConfigDict(frozen=True, strict=True, extra="ignore")


class File(Model):
    """A file of version 1."""

    path: str
    size: Annotated[int, Field(ge=0, le=MAX_PACKETS * MAX_PIECE_BYTES)]
    executable: bool = False
    sha256: Annotated[
        tuple[Annotated[str, Field(pattern="^[0-9a-f]{64}$")], ...], Field(fail_fast=True)
    ]
    """Of each piece of the file; the last may be short."""

    @property
    def hashes(self) -> tuple[str, ...]:
        return self.sha256


class _Timed(Model):
    mtime: Time

    @property
    def mtime_ns(self) -> int:
        return self.mtime[0] * 10**9 + self.mtime[1]


class Top(_Timed):
    """The folder itself."""

    mode: Mode


class Subfolder(Top):
    path: Escaped


class Link(_Timed):
    path: Escaped
    target: Escaped


class FileV2(_Timed):
    path: Escaped
    size: Annotated[int, Field(ge=0, le=MAX_PACKETS * MAX_PIECE_BYTES_V2)]
    mode: Mode
    blake3: Annotated[
        tuple[Annotated[str, Field(pattern="^([0-9a-f]{64})?$")], ...], Field(fail_fast=True)
    ]

    @property
    def executable(self) -> bool:
        return bool(self.mode & 0o100)

    @property
    def hashes(self) -> tuple[str, ...]:
        return self.blake3
