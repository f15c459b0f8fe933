"""The folder on disk. Unlike the package's agent, this one keeps no backups and takes no lock."""

import hashlib
import os

from ..manifests import Numbering
from . import StopError


class Folder:
    def __init__(self, root, manifest):
        self.root, self.files = root.resolve(), manifest["files"]
        self.folders = [self.inside(path) for path in manifest["folders"]]
        self.paths = [self.inside(file["path"]) for file in self.files]
        self.numbering = Numbering(manifest["piece_size"], [file["size"] for file in self.files])
        self.pieces = {piece for packet in self.numbering.packets for piece in packet}
        self.good = {piece for piece in self.pieces if self.is_right(piece, self.read_piece(piece))}

    def inside(self, name):
        path = self.root / name
        if path.resolve() != path or self.root not in path.parents:
            raise StopError(2, {"error": f"{name!r} is a link, or leads out of the folder"})
        return path

    def has(self):  # [D1]
        return self.numbering.announced(self.good)

    def is_right(self, piece, data):
        hashes = self.files[piece.file]["sha256"]
        return hashlib.sha256(data).hexdigest() == hashes[piece.offset // self.numbering.piece_size]

    def read_piece(self, piece):
        if not self.paths[piece.file].is_file():
            return b""
        with self.paths[piece.file].open("rb") as file:
            return os.pread(file.fileno(), piece.length, piece.offset)

    def read(self, packet):
        return b"".join(map(self.read_piece, self.numbering.packets[packet]))

    def open(self, number):
        self.paths[number].parent.mkdir(parents=True, exist_ok=True)
        self.paths[number].touch()
        return self.paths[number].open("r+b")

    def store(self, packet, data):
        """Writes a packet, which may be padded, if its hashes are right. Says whether [D6]."""
        parts = {}
        for piece in self.numbering.packets[packet]:
            parts[piece], data = data[: piece.length], data[piece.length :]
        if not all(self.is_right(piece, part) for piece, part in parts.items()):
            return False
        for piece in parts.keys() - self.good:
            with self.open(piece.file) as file:
                os.pwrite(file.fileno(), parts[piece], piece.offset)
            self.good.add(piece)
        return True

    def finish(self):
        """Makes folders and empty files, sets lengths and executable bits, and syncs."""
        for path in self.folders:
            path.mkdir(parents=True, exist_ok=True)
        for number, entry in enumerate(self.files):
            if self.paths[number].exists() or not entry["size"]:
                with self.open(number) as file:
                    file.truncate(entry["size"])
                    mode = os.fstat(file.fileno()).st_mode & 0o666
                    os.fchmod(file.fileno(), mode | 0o100 * entry.get("executable", False))
                    os.fsync(file.fileno())

    def is_complete(self):
        return self.good == self.pieces
