"""Which of the pieces that were written to a link never left, because it closed first."""

import socket
import struct
import sys
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from mergecast.protocol.limits import MAX_REQUESTED

_TCP_INFO = struct.Struct("200xQQ")  # tcpi_bytes_sent and tcpi_bytes_retrans, since Linux 4.19


class Unsent(NamedTuple):
    pieces: int
    payload_bytes: int
    wire_bytes: int


class PieceLog:
    """A peer may have only so many requests open, so all earlier pieces have reached it."""

    def __init__(self) -> None:
        self._written = 0
        self._pieces: deque[tuple[int, int, int]] = deque(maxlen=MAX_REQUESTED)

    def note(self, length: int, payload: int = 0, record: int = 0) -> None:
        """So many more bytes were written. If they are a piece, that has these two sizes."""
        self._written += length
        if payload:
            self._pieces.append((self._written, payload, record))

    def close(self, connection: Any) -> Unsent:
        """Only Linux says how much has left. Elsewhere, all that was written counts as sent."""
        sent = self._written
        if self._pieces and sys.platform == "linux":
            with suppress(OSError, struct.error):
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                all_told, again = _TCP_INFO.unpack(info)
                sent = all_told - again
        lost = [each for each in self._pieces if each[0] > sent]
        self._pieces.clear()
        return Unsent(len(lost), sum(each[1] for each in lost), sum(each[2] for each in lost))
