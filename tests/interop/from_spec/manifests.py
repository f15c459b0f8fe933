"""A manifest's digest, and the numbering of its packets. A manifest is its parsed JSON."""

import hashlib
from typing import NamedTuple

from .digests import labelled


class Piece(NamedTuple):
    """`file` is a position in the manifest's list."""

    file: int
    offset: int
    length: int


def manifest_digest(manifest):
    lines = [manifest["piece_size"]]
    lines += [f"folder {path.encode().hex()}" for path in manifest["folders"]]
    for file in manifest["files"]:
        executable = file.get("executable", False)
        lines += [f"file {file['path'].encode().hex()} {file['size']} {executable:d}"]
        lines += file["sha256"]
    return hashlib.sha256(labelled("manifest", *lines)).hexdigest()


class Numbering:
    """`packets` lists each packet's pieces, and `pack_of` maps each single to its pack."""

    def __init__(self, piece_size, file_sizes):
        self.piece_size, self.packets, self.pack_of = piece_size, [], {}
        packs, room = [], 0
        for file, size in enumerate(file_sizes):
            if size >= piece_size:
                starts = range(0, size, piece_size)
                self.packets += [[Piece(file, at, min(piece_size, size - at))] for at in starts]
            elif size:
                if size > room:
                    packs.append([])
                    room = piece_size
                packs[-1].append(Piece(file, 0, size))
                room -= size
        first_pack = len(self.packets)
        self.packets += packs
        for number, pack in enumerate(packs, first_pack):
            for piece in pack if len(pack) > 1 else []:
                self.pack_of[len(self.packets)] = number
                self.packets.append([piece])

    def length(self, packet):
        return sum(piece.length for piece in self.packets[packet])

    def announced(self, good_pieces):
        """The has-set of a folder in which these pieces have the right hash."""
        whole = {n for n, pieces in enumerate(self.packets) if good_pieces.issuperset(pieces)}
        return frozenset(n for n in whole if self.pack_of.get(n) not in whole)
