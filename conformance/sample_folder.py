"""A made-up folder for the subject to repair."""

import hashlib
import json
import random
from collections.abc import Iterable, Sequence
from pathlib import Path

from mergecast.conformance import reference


class SampleFolder:
    """One large file with a short last piece, then any small ones."""

    def __init__(self, piece_size: int, pieces: int, small_files: int) -> None:
        chance = random.Random(pieces)
        self.piece_size = piece_size
        self.contents = {"large.bin": chance.randbytes(pieces * piece_size - 5)}
        self.contents |= {f"small {n}": chance.randbytes(9 + n) for n in range(small_files)}
        self.manifest = self.manifest_with(folders=[])
        self.digest = reference.manifest_digest(self.manifest)
        self.numbering = reference.Numbering(self.manifest)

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
        """Only these packets are right in it."""
        files = list(self.contents.values())
        copies = [bytearray(b"?" * len(content)) for content in files]
        for file, offset, length in self.numbering.pieces_in(packets):
            copies[file][offset : offset + length] = files[file][offset : offset + length]
        folder.mkdir()
        for name, copy in zip(self.contents, copies, strict=True):
            (folder / name).write_bytes(copy)

    def _hash(self, content: bytes) -> list[str]:
        starts = range(0, len(content), self.piece_size)
        return [hashlib.sha256(content[at : at + self.piece_size]).hexdigest() for at in starts]
