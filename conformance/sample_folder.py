"""A made-up folder for the subject to repair."""

import hashlib
import json
import random
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import ClassVar

from mergecast.conformance import reference


class SampleFolder:
    """One large file with a short last piece, then any small ones."""

    def __init__(self, piece_size: int, pieces: int, small_files: int) -> None:
        self.piece_size = piece_size
        self.contents = self._made_up(pieces, small_files)
        self.manifest = self.manifest_with(folders=[])
        self.digest = reference.manifest_digest(self.manifest)
        self.numbering = reference.PacketNumbering(self.manifest)

    def manifest_with(self, folders: Sequence[str]) -> bytes:
        files = [
            {"path": path, "size": len(content), "executable": False, "sha256": self._hash(content)}
            for path, content in self.contents.items()
        ]
        fields = {"version": 1, "piece_size": self.piece_size, "folders": folders, "files": files}
        return json.dumps(fields, separators=(",", ":")).encode() + b"\n"

    def packet(self, number: int) -> bytes:
        files, pieces = list(self.contents.values()), self.numbering.packets[number]
        return b"".join(files[file][offset : offset + length] for file, offset, length in pieces)

    def write_copy(self, folder: Path, packets: Iterable[int]) -> None:
        """Only these packets are right in it, and a content that repeats only in its last place."""
        files = list(self.contents.values())
        copies = [bytearray(b"?" * len(content)) for content in files]
        for piece in self.numbering.pieces_in(packets):
            file, offset, length = self.numbering.places[piece][-1]
            copies[file][offset : offset + length] = files[file][offset : offset + length]
        folder.mkdir()
        for name, copy in zip(self.contents, copies, strict=True):
            (folder / name).write_bytes(copy)

    def _made_up(self, pieces: int, small_files: int) -> dict[str, bytes]:
        chance = random.Random(pieces)
        contents = {"large.bin": chance.randbytes(pieces * self.piece_size - 5)}
        return contents | {f"small {n}": chance.randbytes(9 + n) for n in range(small_files)}

    def _hash(self, content: bytes) -> list[str]:
        starts = range(0, len(content), self.piece_size)
        return [hashlib.sha256(content[at : at + self.piece_size]).hexdigest() for at in starts]


class CompressibleFolder(SampleFolder):
    """The second half of each piece repeats the first."""

    def _made_up(self, pieces: int, small_files: int) -> dict[str, bytes]:
        chance = random.Random(pieces)
        halves = (chance.randbytes(self.piece_size // 2) for _ in range(pieces))
        return {"large.bin": b"".join(2 * half for half in halves)}


class SampleFolderV2(SampleFolder):
    """Adds what needs no packet: repeats, zeros, links, a folder, modes and times."""

    FOLDER, REPEATS = "spare", "100% \\ repeated"
    LINKS: ClassVar = {"dangling": "no/such%41", "loop": "loop", "spare/up": "../large.bin"}
    MODES: ClassVar = {FOLDER: 0o750, "large.bin": 0o751, REPEATS: 0o600, "zeros": 0o444}
    SECONDS = 1_600_000_000

    def manifest_with(self, folders: Sequence[str]) -> bytes:
        links = [
            {"path": path, "target": _spelled(target), "mtime": [self.SECONDS, 3]}
            for path, target in self.LINKS.items()
        ]
        files = [
            self._entry(path) | {"size": len(content), "blake3": self._hash(content)}
            for path, content in self.contents.items()
        ]
        fields = {
            "version": 2,
            "piece_size": self.piece_size,
            "top": {"mode": 0o755, "mtime": [self.SECONDS, 1]},
            "exclude": ["*.tmp"],
            "folders": [self._entry(path) for path in (self.FOLDER, *folders)],
            "links": links,
            "files": files,
        }
        return json.dumps(fields).encode()

    def mode(self, path: str) -> int:
        return self.MODES.get(path, 0o644)

    def _entry(self, path: str) -> dict[str, object]:
        return {"path": _spelled(path), "mode": self.mode(path), "mtime": [self.SECONDS, 2]}

    def _made_up(self, pieces: int, small_files: int) -> dict[str, bytes]:
        contents, size = super()._made_up(pieces, small_files), self.piece_size
        large = contents["large.bin"]
        repeats = large[:size] + bytes(size) + large[:size]
        last_piece = large[(pieces - 1) * size :]
        return {"tail": last_piece, **contents, self.REPEATS: repeats, "zeros": bytes(7)}

    def _hash(self, content: bytes) -> list[str]:
        starts = range(0, len(content), self.piece_size)
        return [reference.hash_in_version_2(content[at : at + self.piece_size]) for at in starts]


class AnchoredFolder(SampleFolderV2):
    """One large file, with its anchors."""

    LINKS: ClassVar = {}

    def _entry(self, path: str) -> dict[str, object]:
        anchors = reference.anchors_of(self.contents.get(path, b""), self.piece_size)
        return super()._entry(path) | ({"anchors": anchors} if anchors else {})

    def _made_up(self, pieces: int, small_files: int) -> dict[str, bytes]:
        return SampleFolder._made_up(self, pieces, small_files)


def _spelled(name: str) -> str:
    return reference.name_in_version_2(name.encode())
