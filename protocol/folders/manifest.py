"""The manifest: what a folder should hold. It may come from anyone, so all of it is checked."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from blake3 import blake3
from pydantic import AfterValidator, Field, ValidationError, model_validator

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.folders import paths
from mergecast.protocol.folders.entries import (
    ZEROS,
    Escaped,
    File,
    FileV2,
    Link,
    Model,
    Subfolder,
    Top,
)
from mergecast.protocol.limits import (
    MAX_ENTRIES,
    MAX_MANIFEST_BYTES,
    MAX_PACKETS,
    MAX_PIECE_BYTES,
    MAX_PIECE_BYTES_V2,
    MIN_PIECE_BYTES,
)

DEFAULT_PIECE_BYTES = 64 * 1024
LARGEST_PIECE = {1: MAX_PIECE_BYTES, 2: MAX_PIECE_BYTES_V2}
"""By format version."""

_COMFORTABLE_PIECES = 32_768
_MOST_PATTERNS, _LONGEST_PATTERN = 256, 1024
_Entries = Field(max_length=MAX_ENTRIES, fail_fast=True)


def _known_version(version: int) -> int:
    if version not in LARGEST_PIECE:
        raise InputError(
            f"the manifest has format version {quoted(version)}, "
            "and this release reads versions 1 and 2"
        )
    return version


class _Header(Model):
    version: Annotated[int, AfterValidator(_known_version)]


class Manifest(_Header):
    """A folder's files and their hashes. `mergecast.agents.describe` makes one.

    The fields here are those of version 1. Version 2 is a subclass.
    """

    piece_size: Annotated[int, Field(ge=MIN_PIECE_BYTES, le=MAX_PIECE_BYTES)]
    folders: Annotated[tuple[str, ...], _Entries]
    files: Annotated[tuple[File, ...], _Entries]

    @classmethod
    def from_bytes(cls, data: bytes) -> "Manifest":
        """Parse any bytes, or raise `InputError`."""
        if len(data) > MAX_MANIFEST_BYTES:
            raise InputError(f"the manifest is over the limit of {MAX_MANIFEST_BYTES >> 20} MiB")
        try:
            is_first = _Header.model_validate_json(data).version == 1
            return (cls if is_first else ManifestV2).model_validate_json(data)
        except ValidationError as error:
            raise InputError(_first_cause(error)) from None

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode() + b"\n"

    @cached_property
    def digest(self) -> str:
        """Names the content, however the JSON is laid out."""
        lines = [f"mergecast/{self.version} manifest", str(self.piece_size), *self._lines(), ""]
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @staticmethod
    def hash_of(piece: bytes | memoryview) -> str:
        return hashlib.sha256(piece).hexdigest()

    def _lines(self) -> list[str]:
        lines = [f"folder {_hex(path)}" for path in self.folders]
        for file in self.files:
            lines += [f"file {_hex(file.path)} {file.size} {int(file.executable)}", *file.hashes]
        return lines

    def _check_paths(self) -> None:
        if self.version != 1:
            raise InputError("these are the fields of version 1; use `Manifest.from_bytes`")
        paths.check_tree(self.folders, (file.path for file in self.files), portable=True)

    @model_validator(mode="after")
    def _is_safe_and_consistent(self) -> Self:
        self._check_paths()
        for file in self.files:
            if len(file.hashes) != -(-file.size // self.piece_size):
                raise InputError(
                    f"{quoted(file.path)} has {len(file.hashes)} hashes, "
                    f"which does not fit its size of {file.size:,} bytes"
                )
        check_piece_count([file.size for file in self.files], self.piece_size, self.version)
        return self


class ManifestV2(Manifest):
    """Adds links, modes, times and any name, and hashes with BLAKE3."""

    version: Literal[2]
    piece_size: Annotated[int, Field(ge=MIN_PIECE_BYTES, le=MAX_PIECE_BYTES_V2)]
    folders: Annotated[tuple[Subfolder, ...], _Entries]  # type: ignore[assignment]
    files: Annotated[tuple[FileV2, ...], _Entries]  # type: ignore[assignment]
    links: Annotated[tuple[Link, ...], _Entries] = ()
    top: Top
    exclude: Annotated[
        tuple[Annotated[Escaped, Field(max_length=_LONGEST_PATTERN)], ...],
        Field(max_length=_MOST_PATTERNS, fail_fast=True),
    ] = ()
    """What was left out, as in .gitignore, so that pruning spares it too."""

    @staticmethod
    def hash_of(piece: bytes | memoryview) -> str:
        return ZEROS if is_zeros(piece) else blake3(piece).hexdigest()

    def _lines(self) -> list[str]:
        lines = [f"top {self.top.mode} {self.top.mtime_ns}"]
        lines += [f"exclude {_hex(pattern)}" for pattern in self.exclude]
        lines += [f"folder {_hex(f.path)} {f.mode} {f.mtime_ns}" for f in self.folders]
        lines += [f"link {_hex(k.path)} {_hex(k.target)} {k.mtime_ns}" for k in self.links]
        for file in self.files:
            lines += [
                f"file {_hex(file.path)} {file.size} {file.mode} {file.mtime_ns}",
                *file.hashes,
            ]
        return lines

    def _check_paths(self) -> None:
        others = [*(file.path for file in self.files), *(link.path for link in self.links)]
        paths.check_tree([folder.path for folder in self.folders], others, portable=False)
        for link in self.links:
            paths.check_target(link.path, link.target)


def folder_paths(manifest: Manifest) -> Sequence[str]:
    if isinstance(manifest, ManifestV2):
        return [folder.path for folder in manifest.folders]
    return manifest.folders


def is_zeros(piece: bytes | memoryview) -> bool:
    """Nearly all data differs from zeros in its first bytes, and costs nothing here."""
    return not any(piece[:16]) and bytes(piece) == bytes(len(piece))


def piece_count(sizes: Sequence[int], piece_size: int) -> int:
    """Small files count one and a half: each is a packet, and so is each pack of two or more."""
    small = sum(0 < size < piece_size for size in sizes)
    return sum(-(-size // piece_size) for size in sizes) + small // 2


def check_piece_count(sizes: Sequence[int], piece_size: int, version: int) -> None:
    if (count := piece_count(sizes, piece_size)) > MAX_PACKETS:
        advice = "; use a larger piece size" if piece_size < LARGEST_PIECE[version] else ""
        raise InputError(f"{count:,} pieces are over the limit of {MAX_PACKETS:,}{advice}")


def fitting_piece_size(sizes: Sequence[int]) -> int:
    """Small pieces keep the cost close to the damage, and few pieces keep planning quick.

    Past 1 MiB they also crowd the window, so they grow further only to stay within the limit.
    """
    size, total = DEFAULT_PIECE_BYTES, sum(sizes)
    while size < MAX_PIECE_BYTES and total > size * _COMFORTABLE_PIECES:
        size *= 2
    while size < MAX_PIECE_BYTES_V2 and piece_count(sizes, size) > MAX_PACKETS:
        size *= 2
    return size


def _hex(path: str) -> str:
    return paths.to_bytes(path).hex()


def _first_cause(error: ValidationError) -> str:
    first: Any = error.errors(include_url=False, include_input=False)[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return str(cause)
    place = ".".join(map(str, first["loc"]))
    return f"not a valid manifest: {place + ': ' if place else ''}{first['msg'][:200]}"
