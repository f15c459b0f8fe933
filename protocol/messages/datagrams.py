"""Datagrams: a fixed binary header, a symbol, and with a key, a tag."""

import hashlib
import struct
from typing import NamedTuple

from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.models import VERSION
from mergecast.protocol.messages.seal import Seal

_HEADER = struct.Struct("!B4s8sHIIIB")
_TAG_BYTES = 16

SYMBOL_BYTES = 1424
"""With our header and tag, and those of UDP and IPv4, this fits an MTU of 1,500."""
OVERHEAD_BYTES = 14 + 20 + 8
"""Ethernet, IPv4 and UDP."""


class Datagram(NamedTuple):
    view: bytes
    """The first 8 bytes of its digest."""
    seat: int
    seq: int
    front: int
    """How many blocks the sender has been through once."""
    block: int
    position: int
    symbol: bytes
    """Empty in a beacon, which is sent only for its header."""


class DatagramCodec:
    def __init__(self, swarm: str, key: bytes | None) -> None:
        self._swarm = hashlib.sha256(swarm.encode()).digest()[:4]
        self._seal = Seal(key, _TAG_BYTES)
        self._context = f"mergecast/v{VERSION}/{swarm}/datagram"

    def encode(self, datagram: Datagram) -> bytes:
        header = _HEADER.pack(VERSION, self._swarm, *datagram[:-1])
        return self._seal.close(self._context, header + datagram.symbol)

    def decode(self, data: bytes) -> Datagram:
        """Parse any bytes, or raise `MessageError`."""
        if data[1:5] != self._swarm:
            raise MessageError("stray")
        body = self._seal.open(self._context, data)
        if not _HEADER.size <= len(body) <= _HEADER.size + SYMBOL_BYTES:
            raise MessageError("malformed", "a datagram of the wrong length")
        version, _, view, seat, seq, front, block, position = _HEADER.unpack_from(body)
        if version != VERSION:
            raise MessageError("unknown")
        return Datagram(view, seat, seq, front, block, position, body[_HEADER.size :])
