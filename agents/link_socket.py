"""One encrypted TCP connection to another member, as a stream of records."""

import asyncio
import mmap
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, repeat
from typing import cast

from mergecast.agents.unsent import PieceLog, Unsent
from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.links import Congested, Heard, LinkNews, PeerLink, Unlinked
from mergecast.protocol.limits import MAX_RECORD_BYTES, MAX_SHORT_RECORD_BYTES
from mergecast.protocol.messages import records
from mergecast.protocol.messages.handshake import (
    GREETING_BYTES,
    KEY_BYTES,
    LENGTH_BYTES,
    TAG_BYTES,
    Credentials,
    Handshake,
    RecordCipher,
)
from mergecast.protocol.messages.topics import Address

_PULLING_BUFFER = 1024 * 1024
"""The buffer grows to this only while reads fill it, since most links bring little."""
_MOST_UNSENT = 1024 * 1024
_MOST_UNTAKEN_BYTES, _MOST_UNTAKEN_RECORDS = 2 * 1024 * 1024, 1024
_SIGN_OF_LIFE = 0.5


class LinkSocket(asyncio.BufferedProtocol):
    """Until `begin`, it reads no further than the handshake, and into a small buffer."""

    def __init__(self, credentials: Credentials, dialed: Address, *, is_opener: bool) -> None:
        entropy = secrets.token_bytes(KEY_BYTES)
        self._handshake = Handshake(credentials, dialed, entropy, is_opener=is_opener)
        self._is_opener = is_opener
        self._transport: asyncio.Transport | None = None
        self._ciphers: tuple[RecordCipher, RecordCipher] | None = None
        self._intro: tuple[Address, bool] | None = None
        self._settled = asyncio.Event()
        """The handshake has succeeded or failed."""
        self._is_closed = False
        self._link: PeerLink | None = None
        self._tell: Callable[[LinkNews], None] = lambda _: None
        self._on_unsent: Callable[[Unsent], None] = lambda _: None
        self._log = PieceLog()
        self._largest = MAX_SHORT_RECORD_BYTES
        self._buffer = memoryview(bytearray(2 * MAX_SHORT_RECORD_BYTES))
        self._start = self._end = 0
        self._untaken_bytes = self._untaken_records = 0
        self._told_at = 0.0

    @property
    def has_connection(self) -> bool:
        return self._transport is not None

    async def greeted(self) -> None:
        await self._settled.wait()
        if self._is_closed:
            raise ConnectionError

    async def introduced(self) -> tuple[Address, bool]:
        await self.greeted()
        assert self._intro
        return self._intro

    def introduce(self, me: Address, *, serves: bool) -> None:
        self.send([records.intro(me, serves=serves)])

    def begin(
        self, link: PeerLink, tell: Callable[[LinkNews], None], on_unsent: Callable[[Unsent], None]
    ) -> None:
        self._link, self._tell, self._on_unsent = link, tell, on_unsent
        if self._is_closed:
            tell(Unlinked(link))
            return
        if not link.serves:
            self._largest = MAX_RECORD_BYTES
        self.on_news_taken()
        self.buffer_updated(0)

    def send(self, plain: Iterable[bytes], piece_sizes: Sequence[int] = ()) -> bool:
        """Return whether the link was still open."""
        if not (self._transport and self._ciphers) or self._transport.is_closing():
            return False
        parts: list[bytes] = []
        for record, size in zip(plain, chain(piece_sizes, repeat(0)), strict=False):
            parts += self._ciphers[0].close(record)
            self._log.note(LENGTH_BYTES + len(record) + TAG_BYTES, size, len(record))
        # Before Python 3.12.9, `writelines` does not report congestion.
        self._transport.write(b"".join(parts))
        return True

    def on_news_taken(self) -> None:
        self._untaken_bytes = self._untaken_records = 0
        if self._transport:
            self._transport.resume_reading()

    def abort(self) -> None:
        """No more news comes."""
        self._link, self._is_closed = None, True
        if self._transport:
            self._transport.abort()

    # What asyncio calls

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        if self._is_closed:
            self._transport.abort()
        else:
            self._transport.set_write_buffer_limits(_MOST_UNSENT)
            self._transport.write(self._handshake.greeting)
            self._log.note(len(self._handshake.greeting))

    def connection_lost(self, _: Exception | None) -> None:
        assert self._transport
        self._is_closed = True
        self._settled.set()
        self._on_unsent(self._log.close(self._transport.get_extra_info("socket")))
        if self._link:
            self._tell(Unlinked(self._link))

    def eof_received(self) -> None:
        assert self._transport
        self._transport.abort()  # Closing would wait for a peer that may never read.

    def pause_writing(self) -> None:
        if self._link:
            self._tell(Congested(self._link, is_congested=True))

    def resume_writing(self) -> None:
        if self._link:
            self._tell(Congested(self._link, is_congested=False))

    def get_buffer(self, _: int) -> memoryview:
        return self._buffer[self._end :]

    def buffer_updated(self, nbytes: int) -> None:
        assert self._transport
        self._end += nbytes
        try:
            self._read_records() if self._link else self._read_handshake()
        except MessageError:
            self._transport.abort()
        is_pulling = self._link and not self._link.serves
        if is_pulling and len(self._buffer) < min(2 * nbytes, _PULLING_BUFFER):
            self._make_space(min(4 * nbytes, _PULLING_BUFFER))

    # Reading

    def _read_handshake(self) -> None:
        assert self._transport
        if not self._ciphers and self._end >= GREETING_BYTES:
            self._ciphers = self._handshake.finish(bytes(self._buffer[:GREETING_BYTES]))
            self._start = GREETING_BYTES
        if self._ciphers and not self._is_opener and (record := self._next_record()) is not None:
            self._intro = records.read_intro(record)
        if self._ciphers and (self._is_opener or self._intro):
            self._transport.pause_reading()
            self._settled.set()

    def _read_records(self) -> None:
        assert self._link
        assert self._transport
        now = time.monotonic()
        while (record := self._next_record()) is not None:
            self._untaken_bytes += len(record)
            self._untaken_records += 1
            self._told_at = now
            self._tell(Heard(self._link, record))
        if self._end > self._start and now >= self._told_at + _SIGN_OF_LIFE:
            self._told_at = now
            self._tell(Heard(self._link, None))
        if (
            self._untaken_bytes > _MOST_UNTAKEN_BYTES
            or self._untaken_records > _MOST_UNTAKEN_RECORDS
        ):
            self._transport.pause_reading()

    def _next_record(self) -> bytes | None:
        assert self._ciphers
        if self._start == self._end:
            self._start = self._end = 0
        size, body = 0, self._start + LENGTH_BYTES
        if self._end >= body:
            size = int.from_bytes(self._buffer[self._start : body])
            if size > self._largest + TAG_BYTES:
                raise MessageError("oversized")
            if self._end >= body + size:
                self._start = body + size
                return self._ciphers[1].open(self._buffer[body : self._start])
        if body + size > len(self._buffer):
            self._make_space(LENGTH_BYTES + size)
        return None

    def _make_space(self, size: int) -> None:
        """Move the unread bytes to the front of a buffer that holds at least `size`."""
        unread = self._buffer[self._start : self._end]
        if size > len(self._buffer):
            # Unlike a bytearray, a mapping costs only the pages that reads come to fill.
            self._buffer = memoryview(mmap.mmap(-1, size, access=mmap.ACCESS_COPY))
        self._buffer[: len(unread)] = unread
        self._start, self._end = 0, len(unread)
