"""A manifest's digest, and the numbering of its packets. A manifest is its parsed JSON."""

import hashlib
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from blake3 import blake3

from .digests import labelled


class Piece(NamedTuple):
    """`file` is a position in the manifest's list."""

    file: int
    offset: int
    length: int


def spelled(name):
    """The bytes of a path, a target or a pattern, as version 2 writes them."""
    text = ""
    for character in name.decode(errors="surrogateescape"):
        if character == "%" or 0xDC80 <= ord(character) <= 0xDCFF:
            text += "%" + character.encode(errors="surrogateescape").hex().upper()
        else:
            text += character
    return text


def hash_in_version_2(data):
    return blake3(data).hexdigest() if data.strip(b"\0") else ""


def nanoseconds(entry):
    return entry["mtime"][0] * 10**9 + entry["mtime"][1]


def _digest_of_version_2(manifest):  # [F1]
    def name(text):
        return unquote_to_bytes(text).hex()

    lines = [["mergecast/2 manifest"], [manifest["piece_size"]]]
    lines += [["top", manifest["top"]["mode"], nanoseconds(manifest["top"])]]
    lines += [["exclude", name(pattern)] for pattern in manifest.get("exclude", [])]
    for folder in manifest["folders"]:
        lines += [["folder", name(folder["path"]), folder["mode"], nanoseconds(folder)]]
    for link in manifest.get("links", []):
        lines += [["link", name(link["path"]), name(link["target"]), nanoseconds(link)]]
    for file in manifest["files"]:
        lines += [["file", name(file["path"]), file["size"], file["mode"], nanoseconds(file)]]
        lines += [[each] for each in file["blake3"]]
    text = "".join(" ".join(map(str, words)) + "\n" for words in lines)
    return hashlib.sha256(text.encode()).hexdigest()


def manifest_digest(manifest):
    if manifest["version"] == 2:
        return _digest_of_version_2(manifest)
    lines = [manifest["piece_size"]]
    lines += [f"folder {path.encode().hex()}" for path in manifest["folders"]]
    for file in manifest["files"]:
        executable = file.get("executable", False)
        lines += [f"file {file['path'].encode().hex()} {file['size']} {executable:d}"]
        lines += file["sha256"]
    return hashlib.sha256(labelled("manifest", *lines)).hexdigest()


class Numbering:
    """`packets` lists each packet's pieces, and `pack_of` maps each single to its pack.

    `hashes` lists those of each file, for version 2. Then `places` maps a packet's piece to all
    that have its content, and `zeros` lists the pieces of zeros.
    """

    def __init__(self, piece_size, file_sizes, hashes=None):
        self.piece_size, self.packets, self.pack_of = piece_size, [], {}
        by_content, self.zeros = {}, []
        for file, size in sorted(enumerate(file_sizes), key=lambda item: item[1] < piece_size):
            for number, at in enumerate(range(0, size, piece_size)):
                piece = Piece(file, at, min(piece_size, size - at))
                if not hashes:
                    by_content[piece] = [piece]
                elif hashes[file][number]:
                    by_content.setdefault((hashes[file][number], piece.length), []).append(piece)
                else:
                    self.zeros.append(piece)
        self.places = {places[0]: places for places in by_content.values()}
        packs, room = [], 0
        for piece in self.places:
            if file_sizes[piece.file] >= piece_size:
                self.packets.append([piece])
                continue
            if piece.length > room:
                packs.append([])
                room = piece_size
            packs[-1].append(piece)
            room -= piece.length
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
