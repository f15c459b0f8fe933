"""The manifest: what a folder should hold. It may come from anyone, so all of it is checked."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from typing import Annotated, Any, Literal, Self

from blake3 import blake3
from pydantic import AfterValidator, Field, TypeAdapter, ValidationError, model_validator

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.folders import paths
from mergecast.protocol.folders.entries import (
    ZEROS,
    Escaped,
    FileV1,
    FileV2,
    Model,
    Subfolder,
    Symlink,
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
_PARSED_WHOLE = 128 * 1024  # No JSON this short can be over a limit of `Outline`.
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
    files: Annotated[tuple[FileV1, ...], _Entries]

    @classmethod
    def from_bytes(cls, data: bytes) -> "Manifest":
        """Parse any bytes, or raise `InputError`."""
        if len(data) > MAX_MANIFEST_BYTES:
            raise InputError(f"the manifest is over the limit of {MAX_MANIFEST_BYTES >> 20} MiB")
        try:
            if len(data) > _PARSED_WHOLE:
                return cls._from_batches(data)
            return cls._from_whole(data)
        except ValidationError as error:
            raise InputError(_first_cause(error)) from None

    @classmethod
    def _from_whole(cls, data: bytes) -> "Manifest":
        is_first = _Header.model_validate_json(data).version == 1
        return (cls if is_first else ManifestV2).model_validate_json(data)

    @classmethod
    def _from_batches(cls, data: bytes) -> "Manifest":
        # This loads numpy, which a small manifest need not wait for.
        from mergecast.protocol.folders.outline import Outline

        outline = Outline(data)
        empty, lists, filled = cls._from_whole(outline.frame), outline.lists(), {}
        for name, field in type(empty).model_fields.items():
            if name in lists:
                _check_length(name, sum(batch.items for batch in lists[name]))
                kind: Any = Annotated[field.annotation, field]
                filled[name] = _items(name, kind, map(outline.text_of, lists[name]))
        manifest = empty.model_copy(update=filled)
        manifest._check()
        return manifest

    def to_bytes(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self).replace(b',"anchors":""', b"") + b"\n"

    @cached_property
    def digest(self) -> str:
        """Names the content, however the JSON is laid out."""
        state = hashlib.sha256(f"mergecast/{self.version} manifest\n{self.piece_size}\n".encode())
        lines = self._lines()
        while some := [*islice(lines, 256)]:
            state.update("\n".join([*some, ""]).encode())
        return state.hexdigest()

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    @staticmethod
    def hash_of(piece: bytes | memoryview) -> str:
        return hashlib.sha256(piece).hexdigest()

    def _lines(self) -> Iterator[str]:
        yield from (f"folder {_hex(path)}" for path in self.folders)
        for file in self.files:
            yield f"file {_hex(file.path)} {file.size} {int(file.executable)}"
            yield from file.hashes

    def _check_paths(self) -> None:
        if self.version != 1:
            raise InputError("these are the fields of version 1; use `Manifest.from_bytes`")
        paths.check_tree(self.folders, (file.path for file in self.files), portable=True)

    @model_validator(mode="after")
    def _is_safe_and_consistent(self) -> Self:
        self._check()
        return self

    def _check(self) -> None:
        self._check_paths()
        for file in self.files:
            if len(file.hashes) != -(-file.size // self.piece_size):
                raise InputError(
                    f"{quoted(file.path)} has {len(file.hashes)} hashes, "
                    f"which does not fit its size of {file.size:,} bytes"
                )
        check_piece_count([file.size for file in self.files], self.piece_size, self.version)


class ManifestV2(Manifest):
    """Adds links, modes, times and any name, and hashes with BLAKE3."""

    version: Literal[2]
    piece_size: Annotated[int, Field(ge=MIN_PIECE_BYTES, le=MAX_PIECE_BYTES_V2)]
    folders: Annotated[tuple[Subfolder, ...], _Entries]  # type: ignore[assignment]
    files: Annotated[tuple[FileV2, ...], _Entries]  # type: ignore[assignment]
    links: Annotated[tuple[Symlink, ...], _Entries] = ()
    top: Top
    exclude: Annotated[
        tuple[Annotated[Escaped, Field(max_length=_LONGEST_PATTERN)], ...],
        Field(max_length=_MOST_PATTERNS, fail_fast=True),
    ] = ()
    """What was left out, as in .gitignore, so that pruning spares it too."""

    @staticmethod
    def hash_of(piece: bytes | memoryview) -> str:
        return ZEROS if is_zeros(piece) else blake3(piece).hexdigest()

    def _lines(self) -> Iterator[str]:
        yield f"top {self.top.mode} {self.top.mtime_ns}"
        yield from (f"exclude {_hex(pattern)}" for pattern in self.exclude)
        yield from (f"folder {_hex(f.path)} {f.mode} {f.mtime_ns}" for f in self.folders)
        yield from (f"link {_hex(k.path)} {_hex(k.target)} {k.mtime_ns}" for k in self.links)
        for file in self.files:
            yield f"file {_hex(file.path)} {file.size} {file.mode} {file.mtime_ns}"
            yield from file.hashes

    def _check_paths(self) -> None:
        others = chain((file.path for file in self.files), (link.path for link in self.links))
        paths.check_tree([folder.path for folder in self.folders], others, portable=False)
        for link in self.links:
            paths.check_target(link.path, link.target)


def with_files(manifest: Manifest, files: tuple[FileV1 | FileV2, ...]) -> Manifest:
    """All are of version 2 and of one piece size, so only their fitting together is checked."""
    assert isinstance(manifest, ManifestV2)
    _check_length("files", len(files))
    others = chain((file.path for file in files), (link.path for link in manifest.links))
    paths.check_tree(folder_paths(manifest), others, portable=False, are_safe=True)
    check_piece_count([file.size for file in files], manifest.piece_size, manifest.version)
    return manifest.model_copy(update={"files": files})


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


def _check_length(name: str, length: int) -> None:
    """Before any item is built, in the words that pydantic has for a short manifest."""
    if length > (most := _MOST_PATTERNS if name == "exclude" else MAX_ENTRIES):
        raise InputError(
            f"not a valid manifest: {name}: "
            f"Tuple should have at most {most} items after validation, not {length}"
        )


def _items(name: str, kind: Any, batches: Iterator[bytes]) -> tuple[Any, ...]:
    adapter = TypeAdapter(kind)
    items: list[Any] = []
    try:
        for batch in batches:
            items += adapter.validate_json(batch, strict=True)
    except ValidationError as error:
        raise InputError(_first_cause(error, name, len(items))) from None
    return tuple(items)


def _first_cause(error: ValidationError, field: str = "", skipped: int = 0) -> str:
    """The error may be of a batch, which starts after `skipped` items of the list in `field`."""
    first: Any = error.errors(include_url=False, include_input=False)[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return str(cause)
    steps = first["loc"]
    location = ".".join(map(str, (field, skipped + steps[0], *steps[1:]) if field else steps))
    return f"not a valid manifest: {location + ': ' if location else ''}{first['msg'][:200]}"
