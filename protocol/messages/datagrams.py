"""Datagrams: a fixed binary header, a symbol, and with a key, a tag."""

import hashlib
import struct
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import count
from typing import NamedTuple

from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.models import VERSION
from mergecast.protocol.messages.seal import Seal

_HEADER = struct.Struct("!5s8sHIIIB")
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


class Arrivals(NamedTuple):
    """Datagrams of one sender in one view, in the order in which they came."""

    view: bytes
    seat: int
    datagrams: list[Datagram]
    latest_at: float


class DatagramCodec:
    def __init__(self, swarm: str, key: bytes | None) -> None:
        self._start = bytes([VERSION]) + hashlib.sha256(swarm.encode()).digest()[:4]
        self._seal = Seal(key, _TAG_BYTES)
        self._context = f"mergecast/v{VERSION}/{swarm}/datagram"

    def encode(self, datagram: Datagram) -> bytes:
        return self.encode_series(datagram, [datagram.position], [datagram.symbol])[0]

    def encode_series(
        self, first: Datagram, positions: Sequence[int], symbols: Sequence[bytes]
    ) -> list[bytes]:
        """Datagrams like `first`, with the `seq`s that follow and these symbols."""
        start, view, seat, front, block = (
            self._start,
            first.view,
            first.seat,
            first.front,
            first.block,
        )
        bodies = [
            _HEADER.pack(start, view, seat, seq, front, block, position) + symbol
            for seq, position, symbol in zip(count(first.seq), positions, symbols, strict=False)
        ]
        return [self._seal.close(self._context, each) for each in bodies] if self._seal else bodies

    def decode(self, data: bytes) -> Datagram:
        """Parse any bytes, or raise `MessageError`."""
        if data[1:5] != self._start[1:]:
            raise MessageError("stray")
        body = self._seal.open(self._context, data)
        if not _HEADER.size <= len(body) <= _HEADER.size + SYMBOL_BYTES:
            raise MessageError("malformed", "a datagram of the wrong length")
        start, view, seat, seq, front, block, position = _HEADER.unpack_from(body)
        if start != self._start:
            raise MessageError("unknown")
        return Datagram(view, seat, seq, front, block, position, body[_HEADER.size :])

    def sort(
        self, payloads: Iterable[bytes], times: Iterable[float], dropped: Counter[str]
    ) -> Sequence[Arrivals]:
        """Decode a batch, so that all further work is done once for each sender."""
        batches: dict[tuple[bytes, int], list[Datagram]] = {}
        latest: dict[tuple[bytes, int], float] = {}
        for payload, time in zip(payloads, times, strict=False):
            try:
                datagram = self.decode(payload)
            except MessageError as error:
                dropped[error.kind] += 1
                continue
            latest[sender := datagram[:2]] = time
            if sender in batches:
                batches[sender].append(datagram)
            else:
                batches[sender] = [datagram]
        return [Arrivals(*sender, batch, latest[sender]) for sender, batch in batches.items()]
