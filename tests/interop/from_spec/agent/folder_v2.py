"""The folder of a manifest of version 2."""

import os
from urllib.parse import unquote_to_bytes

from ..manifests import Numbering, hash_in_version_2, nanoseconds
from .folder import Folder


def _name(text):
    return os.fsdecode(unquote_to_bytes(text))


class FolderV2(Folder):
    def __init__(self, root, manifest):
        self.root, self.manifest, self.files = root.resolve(), manifest, manifest["files"]
        self.folders = [self.inside(_name(each["path"])) for each in manifest["folders"]]  # [F5]
        self.paths = [self.inside(_name(file["path"])) for file in self.files]
        sizes, hashes = ([file[field] for file in self.files] for field in ("size", "blake3"))
        self.numbering = Numbering(manifest["piece_size"], sizes, hashes)
        self.pieces = set(self.numbering.places)
        self.good = {piece for piece in self.pieces if self.read_piece(piece)}

    def is_right(self, piece, data):
        listed = self.files[piece.file]["blake3"][piece.offset // self.numbering.piece_size]
        return len(data) == piece.length and hash_in_version_2(data) == listed

    def places(self, piece):
        return self.numbering.places[piece]

    def read_piece(self, piece):  # [F2]
        found = map(super().read_piece, self.places(piece))
        return next((data for data in found if self.is_right(piece, data)), b"")

    def finish(self):
        for piece in self.good:
            self.fill(self.places(piece), self.read_piece(piece))
        self.fill_zeros()
        super().finish()
        if self.is_complete():
            self.make_links()
            self.set_modes_and_times()

    def fill(self, places, data):  # [F3]
        for place in places:
            if super().read_piece(place) != data:
                with self.open(place.file) as file:
                    os.pwrite(file.fileno(), data, place.offset)

    def fill_zeros(self):
        for piece in self.numbering.zeros:
            self.fill([piece], bytes(piece.length))

    def open(self, number):
        if self.paths[number].exists():
            self.paths[number].chmod(0o600)
        return super().open(number)

    def make_links(self):  # [F4]
        for link in self.manifest.get("links", []):
            parent, _, name = _name(link["path"]).rpartition("/")
            path = (self.inside(parent) if parent else self.root) / name
            path.unlink(missing_ok=True)
            os.symlink(_name(link["target"]), path)  # noqa: PTH211
            os.utime(path, ns=(0, nanoseconds(link)), follow_symlinks=False)

    def set_modes_and_times(self):
        entries = [self.manifest["top"], *self.manifest["folders"], *self.files]
        for path, entry in zip([self.root, *self.folders, *self.paths], entries, strict=True):
            if not path.is_symlink():
                path.chmod(entry["mode"])
                os.utime(path, ns=(0, nanoseconds(entry)))
