"""What two members say on a link. A record is one byte for its kind, and then its body."""

import struct
from collections.abc import Sequence
from enum import IntEnum

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.messages.topics import Address, parse_address


class RecordKind(IntEnum):
    INTRO = 1
    HOLDS = 2
    GAINED = 3
    REQUEST = 4
    PIECE = 5
    REFUSED = 6
    COMPRESSED = 7


def intro(me: Address, *, serves: bool) -> bytes:
    return bytes([RecordKind.INTRO, serves]) + f"{me.id}/{me.incarnation}".encode()


def read_intro(record: bytes) -> tuple[Address, bool]:
    """Who has opened the link, and whether it is the end that serves."""
    if len(record) < 2 or record[0] != RecordKind.INTRO or record[1] > 1:
        raise MessageError("malformed", "a link starts with an intro")
    return parse_address(record[2:].decode(errors="replace")), bool(record[1])


def holdings(packets: int) -> bytes:
    """As a bitmap or as numbers, whichever is shorter."""
    if 32 * packets.bit_count() < packets.bit_length():
        return listing(RecordKind.GAINED, bitmaps.to_numbers(packets))
    return bytes([RecordKind.HOLDS]) + bitmaps.to_bytes(packets)


def read_holdings(record: bytes) -> int:
    if record[0] == RecordKind.GAINED:
        return bitmaps.from_numbers(read_listing(record))
    if len(record) - 1 > MAX_PACKETS // 8:
        raise MessageError("oversized")
    return int.from_bytes(record[1:], "little")


def listing(kind: RecordKind, packets: Sequence[int]) -> bytes:
    return struct.pack(f"!B{len(packets)}I", kind, *packets)


def read_listing(record: bytes) -> tuple[int, ...]:
    count, rest = divmod(len(record) - 1, 4)
    if rest or count > MAX_PACKETS:
        raise MessageError("malformed", "not a list of packets")
    packets = struct.unpack_from(f"!{count}I", record, 1)
    if max(packets, default=0) >= MAX_PACKETS:
        raise MessageError("malformed", "a packet number is too high")
    return packets


def piece(packet: int, data: bytes) -> bytes:
    return listing(RecordKind.PIECE, [packet]) + data


def compressed_piece(packet: int, frame: bytes) -> bytes:
    return listing(RecordKind.COMPRESSED, [packet]) + frame


def read_piece(record: bytes) -> tuple[int, memoryview]:
    if len(record) < 5:
        raise MessageError("malformed", "a piece without a number")
    return int.from_bytes(record[1:5]), memoryview(record)[5:]
