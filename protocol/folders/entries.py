"""What a manifest says of one file, folder or link."""

import copy
import re
from collections.abc import Mapping
from dataclasses import field
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    Strict,
)
from pydantic.dataclasses import dataclass
from pydantic_core import SchemaSerializer

from mergecast.protocol.folders import paths
from mergecast.protocol.limits import MAX_PACKETS, MAX_PIECE_BYTES, MAX_PIECE_BYTES_V2

ZEROS = ""
"""In version 2, this stands for the hash of a piece that is all zeros."""

_FURTHEST_SECOND = 2**33  # As nanoseconds, this still fits 64 bits.

_MODES = tuple(range(0o2000))  # Entries share these numbers, which saves an object each.

Escaped = Annotated[str, Strict(), AfterValidator(paths.unescaped), PlainSerializer(paths.escaped)]
Mode = Annotated[int, Field(strict=True, ge=0, le=0o1777), AfterValidator(_MODES.__getitem__)]
"""Permissions and the sticky bit, without setuid and setgid."""
Time = Annotated[
    tuple[
        Annotated[int, Field(strict=True, ge=-_FURTHEST_SECOND, le=_FURTHEST_SECOND)],
        Annotated[int, Field(strict=True, ge=0, lt=10**9)],
    ],
    Strict(),
]
"""Seconds and nanoseconds, apart because JSON's numbers are often doubles."""


def _anchors_or_none(value: object) -> str:
    """Earlier releases take anything here, and hints are no reason to refuse a manifest."""
    is_fit = isinstance(value, str) and not len(value) % 8 and re.fullmatch("[A-Za-z0-9+/]*", value)
    return str(value) if is_fit else ""


class Model(BaseModel):
    """Lists fail fast: an error for each item would take 500 times the memory of the JSON."""

    model_config = ConfigDict(frozen=True, strict=True, extra="ignore")


class _Entry:
    """Entries have slots, since a model's dict and set would take twice as much as its values.

    Their fields are strict one by one, because a strict dataclass cannot be given as a dict.
    """

    __slots__ = ()
    __pydantic_serializer__: ClassVar[SchemaSerializer]

    def model_dump(self, **options: Any) -> dict[str, Any]:
        return dict(self.__pydantic_serializer__.to_python(self, **options))

    def model_dump_json(self, **options: Any) -> str:
        return self.__pydantic_serializer__.to_json(self, **options).decode()

    def model_copy(self, *, update: Mapping[str, Any] | None = None) -> Self:
        made = copy.copy(self)
        for name, value in (update or {}).items():
            object.__setattr__(made, name, value)
        return made


@dataclass(frozen=True, slots=True, kw_only=True)
class FileV1(_Entry):
    """A file of version 1."""

    path: Annotated[str, Strict()]
    size: Annotated[int, Field(strict=True, ge=0, le=MAX_PACKETS * MAX_PIECE_BYTES)]
    executable: Annotated[bool, Strict()] = False
    sha256: Annotated[
        tuple[Annotated[str, Field(strict=True, pattern="^[0-9a-f]{64}$")], ...],
        Field(strict=True, fail_fast=True),
    ]
    """Of each piece of the file; the last may be short."""

    @property
    def hashes(self) -> tuple[str, ...]:
        return self.sha256


class _Timed(_Entry):
    __slots__ = ()
    mtime: Time

    @property
    def mtime_ns(self) -> int:
        return self.mtime[0] * 10**9 + self.mtime[1]


@dataclass(frozen=True, slots=True, kw_only=True)
class Top(_Timed):
    """The folder itself."""

    mtime: Time
    mode: Mode


@dataclass(frozen=True, slots=True, kw_only=True)
class Subfolder(Top):
    path: Escaped


@dataclass(frozen=True, slots=True, kw_only=True)
class Symlink(_Timed):
    mtime: Time
    path: Escaped
    target: Escaped


@dataclass(frozen=True, slots=True, kw_only=True)
class FileV2(_Timed):
    mtime: Time
    path: Escaped
    size: Annotated[int, Field(strict=True, ge=0, le=MAX_PACKETS * MAX_PIECE_BYTES_V2)]
    mode: Mode
    blake3: Annotated[
        tuple[Annotated[str, Field(strict=True, pattern="^([0-9a-f]{64})?$")], ...],
        Field(strict=True, fail_fast=True),
    ]
    anchors: Annotated[str, PlainValidator(_anchors_or_none)] = field(default="", compare=False)
    """As `anchors.encode` gives them. They are no part of the digest."""

    @property
    def executable(self) -> bool:
        return bool(self.mode & 0o100)

    @property
    def hashes(self) -> tuple[str, ...]:
        return self.blake3
