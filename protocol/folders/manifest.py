"""The manifest: what a folder should hold. It may come from anyone, so all of it is checked."""

import hashlib
import re
import unicodedata
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.limits import (
    MAX_ENTRIES,
    MAX_MANIFEST_BYTES,
    MAX_PACKETS,
    MAX_PIECE_BYTES,
    MIN_PIECE_BYTES,
)

MANIFEST_FORMAT = 1
DEFAULT_PIECE_BYTES = 64 * 1024
OWN_FOLDER = ".mergecast"

_LONGEST_PATH, _LONGEST_NAME, _DEEPEST = 1024, 255, 64


def _known_version(version: int) -> int:
    if version != MANIFEST_FORMAT:
        raise InputError(
            f"the manifest has format version {quoted(version)}, "
            f"and this release reads version {MANIFEST_FORMAT}"
        )
    return version


_Hash = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


class _Model(BaseModel):
    """Lists fail fast: an error for each item would take 500 times the memory of the JSON."""

    model_config = ConfigDict(frozen=True, strict=True, extra="ignore")


class File(_Model):
    path: str
    size: Annotated[int, Field(ge=0, le=MAX_PACKETS * MAX_PIECE_BYTES)]
    executable: bool = False
    sha256: Annotated[tuple[_Hash, ...], Field(fail_fast=True)]
    """Of each piece of the file; the last may be short."""


class Manifest(_Model):
    """A folder's files and their hashes. `mergecast.agents.describe` makes one."""

    version: Annotated[int, AfterValidator(_known_version)]
    piece_size: Annotated[int, Field(ge=MIN_PIECE_BYTES, le=MAX_PIECE_BYTES)]
    folders: Annotated[tuple[str, ...], Field(max_length=MAX_ENTRIES, fail_fast=True)]
    files: Annotated[tuple[File, ...], Field(max_length=MAX_ENTRIES, fail_fast=True)]

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Parse any bytes, or raise `InputError`."""
        if len(data) > MAX_MANIFEST_BYTES:
            raise InputError(f"the manifest is over the limit of {MAX_MANIFEST_BYTES >> 20} MiB")
        try:
            return cls.model_validate_json(data)
        except ValidationError as error:
            raise InputError(_first_cause(error)) from None

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode() + b"\n"

    @cached_property
    def digest(self) -> str:
        """Names the content, however the JSON is laid out."""
        lines = [f"mergecast/{MANIFEST_FORMAT} manifest", str(self.piece_size)]
        lines += [f"folder {path.encode().hex()}" for path in self.folders]
        for file in self.files:
            lines += [f"file {file.path.encode().hex()} {file.size} {int(file.executable)}"]
            lines += file.sha256
        return hashlib.sha256("\n".join([*lines, ""]).encode()).hexdigest()

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @model_validator(mode="after")
    def _is_safe_and_consistent(self) -> Self:
        _check_paths([*self.folders], [file.path for file in self.files])
        for file in self.files:
            if len(file.sha256) != -(-file.size // self.piece_size):
                raise InputError(
                    f"{quoted(file.path)} has {len(file.sha256)} hashes, "
                    f"which does not fit its size of {file.size:,} bytes"
                )
        check_piece_count([file.size for file in self.files], self.piece_size)
        return self


def check_piece_count(sizes: list[int], piece_size: int) -> None:
    """Small files count one and a half: each is a packet, and so is each pack of two or more."""
    small = sum(0 < size < piece_size for size in sizes)
    count = sum(-(-size // piece_size) for size in sizes) + small // 2
    if count > MAX_PACKETS:
        advice = "; use a larger piece size" if piece_size < MAX_PIECE_BYTES else ""
        raise InputError(f"{count:,} pieces are over the limit of {MAX_PACKETS:,}{advice}")


def check_path(path: str) -> None:
    names = path.split("/")
    try:
        encoded = path.encode()
    except UnicodeEncodeError:
        raise InputError(f"the path {quoted(path)} is not valid Unicode") from None
    if path.startswith("/") or re.match(r"[A-Za-z]:(/|$)", path):
        problem = "is absolute"
    elif {"", ".", ".."} & set(names):
        problem = "has an empty part, '.' or '..'"
    elif "\0" in path or "\\" in path:
        problem = "holds a NUL or a backslash"
    elif _folded(names[0]) == OWN_FOLDER:
        problem = f"lies in {OWN_FOLDER}, which is kept for backups"
    elif len(encoded) > _LONGEST_PATH or len(names) > _DEEPEST:
        problem = f"is longer than {_LONGEST_PATH} bytes or deeper than {_DEEPEST} folders"
    elif max(map(len, encoded.split(b"/"))) > _LONGEST_NAME:
        problem = f"has a name of more than {_LONGEST_NAME} bytes"
    else:
        return
    raise InputError(f"the path {quoted(path, 80)} {problem}")


def _check_paths(folders: list[str], files: list[str]) -> None:
    seen: dict[str, str] = {}
    known_folders = {"", *folders}
    for path in folders + files:
        check_path(path)
        if (key := _folded(path)) in seen:
            raise InputError(
                f"the paths {quoted(seen[key], 80)} and {quoted(path, 80)} collide, "
                "at least on file systems that ignore case or Unicode form"
            )
        seen[key] = path
    for path in folders + files:
        if (parent := path.rpartition("/")[0]) not in known_folders:
            raise InputError(
                f"{quoted(path, 80)} lies in {quoted(parent)}, which is no listed folder"
            )


def _folded(path: str) -> str:
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", path).casefold())


def _first_cause(error: ValidationError) -> str:
    first: Any = error.errors(include_url=False, include_input=False)[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return str(cause)
    place = ".".join(map(str, first["loc"]))
    return f"not a valid manifest: {place + ': ' if place else ''}{first['msg'][:200]}"
