"""All that the suite computes about data: packets, generations, rows, frames, records and keys.

Much of it is the product's code, and this is the only module of the suite that may import that.
A mistake that both share is caught by tests/vectors, which holds each function here to
docs/vectors.json.
"""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from mergecast.protocol import Manifest, bitmaps
from mergecast.protocol.coding import generations, kernel
from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders import anchors, paths
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import ManifestV2
from mergecast.protocol.messages import records
from mergecast.protocol.messages.cipher import Cipher, EncryptedDatagrams
from mergecast.protocol.messages.compression import compress, decompress
from mergecast.protocol.messages.datagrams import SYMBOL_BYTES, Datagram, DatagramCodec
from mergecast.protocol.messages.digests import plan as plan_digest
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.frames import decode as decode_frame
from mergecast.protocol.messages.frames import encode as encode_frame
from mergecast.protocol.messages.handshake import Credentials, Handshake, RecordCipher
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.records import RecordKind
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.multicast import blocks
from mergecast.protocol.multicast.blocks import FIRST_REPAIR, Block, blocks_of
from mergecast.protocol.schemes.sparse import Sparse
from mergecast.protocol.transfer import manifest_diff

# Passed on as they are.
__all__ = [
    "FIRST_REPAIR",
    "Cipher",
    "Credentials",
    "Datagram",
    "DatagramCodec",
    "EncryptedDatagrams",
    "Frame",
    "FrameKind",
    "Handshake",
    "RecordCipher",
    "RecordKind",
    "Seal",
    "blocks_of",
    "compress",
    "decode_frame",
    "encode_frame",
    "plan_digest",
    "records",
]

Piece: TypeAlias = tuple[int, int, int]
"""A file's number in the manifest, an offset and a length."""


def hello(packets: Iterable[int], **fields: Any) -> Hello:
    return Hello.holding(bitmaps.from_numbers(packets), **fields)


def packets_of(announcement: Hello) -> list[int]:
    return bitmaps.to_numbers(announcement.bitmap)


def manifest_digest(manifest: bytes) -> str:
    """Raises `InputError` if the bytes are no manifest."""
    return Manifest.from_bytes(manifest).digest


def hash_in_version_2(piece: bytes) -> str:
    return ManifestV2.hash_of(piece)


def name_in_version_2(name: bytes) -> str:
    return paths.escaped(name.decode(errors="surrogateescape"))


def decompressed(frame: bytes, limit: int) -> bytes | None:
    """None if the frame is unfit."""
    try:
        return decompress(frame, limit)
    except MessageError:
        return None


def anchors_of(content: bytes, piece_size: int) -> str:
    starts = range(0, len(content), piece_size)
    return anchors.encode([anchors.anchor_of(content[at : at + piece_size]) for at in starts])


def segments_of(text: bytes) -> list[bytes]:
    return list(manifest_diff.segments_of(text))


def index_of(segments: Iterable[bytes]) -> bytes:
    return b"".join(map(manifest_diff.entry_of, segments))


class PacketNumbering:
    """A manifest's packets."""

    def __init__(self, manifest: bytes) -> None:
        self._layout = Layout(Manifest.from_bytes(manifest))
        self.packets: list[list[Piece]] = [
            [(each.file, each.offset, each.length) for each in packet]
            for packet in self._layout.packets
        ]
        self.places: dict[Piece, list[Piece]] = {
            extent[:3]: [place[:3] for place in self._layout.places(extent)]
            for packet in self._layout.packets
            for extent in packet
        }
        """Everywhere that the content of a packet's piece belongs, itself first."""

    def pieces_in(self, packets: Iterable[int]) -> set[Piece]:
        return {piece for number in packets for piece in self.packets[number]}

    def announced(self, intact: Collection[Piece]) -> list[int]:
        """The has-set of an agent that holds these pieces."""
        held = (n for n, pieces in enumerate(self.packets) if all(p in intact for p in pieces))
        return bitmaps.to_numbers(self._layout.normalized(bitmaps.from_numbers(held)))

    def as_asked(self, seating: Seating) -> list[int]:
        """The has-sets from which a view's generations are made."""
        return self._layout.as_asked(seating.has_sets, seating.skip_sets)

    def deal(self, has_sets: Sequence[int]) -> list[tuple[int, ...]]:
        """The packets of each generation."""
        dealt = generations.deal(has_sets, self._layout.lacked(has_sets), self._layout.capacity)
        return [generation.packets for generation in dealt]

    def sections(self, has_sets: Sequence[int]) -> list[list[int]]:
        """The packets of each plan under the feature `sparse`."""
        return [bitmaps.to_numbers(each) for each in self._layout.lacked(has_sets) if each]

    def sparse(
        self, seating: Seating, rates: Sequence[tuple[int, ...]]
    ) -> tuple["ExpectedGeneration", ...]:
        """The generations that follow from the rates of each section."""
        scheme = Sparse(self._layout, self.as_asked(seating), seating.preferences)
        return tuple(map(ExpectedGeneration.of, filter(None, scheme.codes(seating.digest, rates))))


@dataclass(frozen=True)
class ExpectedGeneration:
    view: str
    number: int
    packets: Sequence[int]
    has_sets: Sequence[int]
    """Each seat's columns."""
    rates: Sequence[int]
    slice_: generations.SparseCode | None = None
    """None if the rows are dense."""

    @classmethod
    def of(cls, code: generations.Code) -> Self:
        dealt, slice_ = code.generation, code if isinstance(code, generations.SparseCode) else None
        return cls(code.view, code.number, dealt.packets, dealt.has_sets, code.rates, slice_)

    def first_good_seed(self, seat: int, start: int) -> int:
        return self._code().first_good_seed(seat, start)

    def coded_frames(self, seat: int, seed: int, packets: Sequence[bytes]) -> list[Frame]:
        """What this seat sends, given the bytes of every column."""
        rows = combine(list(map(bytes, self._code().rows(seat, seed))), packets)
        return [
            Frame(FrameKind.CODED, self.view, seat, self.number, position, row)
            for position, row in enumerate(rows)
        ]

    def _code(self) -> generations.Code:
        dealt = generations.Generation(tuple(self.packets), tuple(self.has_sets))
        return self.slice_ or generations.Code(self.view, self.number, dealt, tuple(self.rates))


def combine(coefficients: Sequence[bytes], packets: Sequence[bytes]) -> list[bytes]:
    """A sum in the field for each row of coefficients. Packets are padded to the longest."""
    length = max(map(len, packets))
    padded = b"".join(packet.ljust(length, b"\0") for packet in packets)
    factors = np.frombuffer(b"".join(coefficients), np.uint8).reshape(-1, len(packets))
    sums = kernel.multiply(factors, np.frombuffer(padded, np.uint8).reshape(-1, length))
    return [row.tobytes() for row in sums]


def window_end(piece_size: int, rows: Sequence[int], start: int) -> int:
    """The first generation past the window from `start`. `rows` counts those of all senders."""
    most_rows = min(512, (32 << 20) // piece_size)
    ends = range(start, min(start + 16, len(rows)) + 1)
    return max(end for end in ends if sum(rows[start:end]) <= most_rows)


def manifest_part(digest: str, manifest: bytes, offset: int) -> Frame:
    """All of the manifest from `offset` on."""
    return Frame(FrameKind.MANIFEST, digest[:32], 0, len(manifest), offset, manifest[offset:])


def chunk(view: str, seat: int, number: int, frame: bytes, offset: int, size: int) -> Frame:
    payload = len(frame).to_bytes(4) + frame[offset : offset + size]
    return Frame(FrameKind.CHUNK, view, seat, number, offset, payload)


def symbol(block: Block, stream: bytes, position: int) -> bytes:
    """`stream` is the sender's rows of the block's generation, end to end."""
    sources = blocks.sources_of(block, stream)
    is_source = position < FIRST_REPAIR
    return bytes(sources[position] if is_source else blocks.repair_symbols(sources, [position])[0])


def compressed_block(number: int, block: Block, frame: bytes) -> tuple[int, Block]:
    """What datagrams call a block that travels as this frame, and its symbols' shape."""
    symbols = -(-len(frame) // block.symbol_bytes)
    return number + symbols * blocks.FIRST_COMPRESSED, block._replace(offset=0, symbols=symbols)


def short_view(view: str) -> bytes:
    """As datagrams name it."""
    return bytes.fromhex(view)[:8]


def train(manifest: str, number: int) -> list[Datagram]:
    mark, zeros = short_view(manifest), bytes(SYMBOL_BYTES)
    return [Datagram(mark, 0, at + 1, 0, number, at, zeros) for at in range(80)]


def holds(packets: Iterable[int]) -> bytes:
    return bytes([RecordKind.HOLDS]) + bitmaps.to_bytes(bitmaps.from_numbers(packets))


def packets_in(record: bytes) -> list[int]:
    """Those that a record of any kind but `intro` names. Raises `MessageError` if it is unfit."""
    if record[0] == RecordKind.HOLDS:
        return bitmaps.to_numbers(records.read_holdings(record))
    if record[0] in (RecordKind.PIECE, RecordKind.COMPRESSED):
        return [records.read_piece(record)[0]]
    return list(records.read_listing(record))


def salt_of(run: Address) -> bytes:
    return hashlib.sha256(f"mergecast/1 salt\n{run.id}\n{run.incarnation}\n".encode()).digest()[:16]


def key_in(key_file: bytes) -> bytes:
    return key_file.strip()
