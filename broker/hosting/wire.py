"""One client's connection to the broker, with a deadline, and with its bytes on the budget."""

import asyncio
import socket
import ssl
from time import monotonic
from typing import cast

from amqtt.adapters import WriterAdapter

from mergecast.broker.hosting import limits
from mergecast.broker.hosting.budget import Budget
from mergecast.broker.hosting.inbox import Inbox
from mergecast.broker.hosting.outbox import ClientOutbox, Parcel

READ_AHEAD = 16 * 1024
_SLICE, _TLS_SLICE = 64 * 1024, 8 * 1024
"""A transport copies what it cannot send at once, so it gets no more than this at a time."""

_SCRATCH = memoryview(bytearray(128 * 1024))
"""All connections read into this, as each empties it before the next one reads."""


class Wire(asyncio.BufferedProtocol, WriterAdapter):
    def __init__(self, budget: Budget) -> None:
        self.is_open = True
        self.opened_at = self._heard_at = self._sent_at = monotonic()
        self._budget = budget
        self._inbox, self._outbox = Inbox(budget), ClientOutbox(budget)
        self._loop = asyncio.get_running_loop()
        self._socket: asyncio.Transport | None = None
        self._stream: asyncio.Transport | None = None
        """The socket's transport, or the TLS on top of it."""
        self._slice = _SLICE
        self._unsent = 0
        """What a congested transport may hold."""
        self._is_flush_due = self._has_ended = self._has_tls = False
        self._arrival: asyncio.Future[None] | None = None
        self._turn_ends_at = self._patience = 0.0
        self._deadline = self._loop.call_later(limits.LOGIN_TIMEOUT, self.abort)
        budget.holders.add(self)

    async def open(self, accepted: socket.socket, tls: ssl.SSLContext | None) -> None:
        self._has_tls = bool(tls)
        await self._loop.connect_accepted_socket(lambda: self, accepted)
        if tls and self._socket and self.is_open:
            self._stream = await self._loop.start_tls(self._socket, self, tls, server_side=True)
            if not self._stream:
                raise ConnectionAbortedError
            self._stream.set_write_buffer_limits(1, 0)  # With no space, TLS would always pause.
            self._slice = _TLS_SLICE

    def keep_alive(self, period: int) -> None:
        """Replace the deadline for logging in. A period of zero leaves only TCP's own probes."""
        self._deadline.cancel()
        if period:
            self._patience = 1.5 * period + min(period, limits.KEEP_ALIVE_GRACE)
            self._deadline = self._loop.call_later(self._patience, self._check_life)

    async def next_packet(self) -> bytes | None:
        """None once the connection has ended, and all that came before has been taken."""
        if monotonic() > self._turn_ends_at and self._inbox.size:
            await asyncio.sleep(0)
            self._turn_ends_at = monotonic() + limits.TURN
        while (packet := self._inbox.take()) is None and not self._has_ended:
            assert self._socket
            self._socket.resume_reading()
            self._arrival = self._loop.create_future()
            await self._arrival
            self._turn_ends_at = monotonic() + limits.TURN
        return packet

    def send(self, parcel: Parcel) -> None:
        """The caller enforces the budget afterwards."""
        if self.is_open:
            if not (self._is_flush_due or self._unsent):
                self._is_flush_due = True
                self._loop.call_soon(self._flush)
            self._outbox.put(parcel)

    def blame(self) -> float:
        """What it holds, weighed by how long that has not moved, which spares a slow live link."""
        now = monotonic()
        stuck_for = now - self._sent_at if self._unsent else 0
        outgoing = (self._outbox.size + self._unsent) * (1 + stuck_for)
        return outgoing + self._inbox.size * (1 + now - self._heard_at)

    def abort(self) -> None:
        self._inbox.clear()
        self._deadline.cancel()
        self._budget.holders.discard(self)
        self._stop_sending()
        self._end()
        if self._socket:
            self._socket.abort()

    # What amqtt calls

    def write(self, data: bytes) -> None:
        self.send(Parcel(data))
        self._budget.enforce()

    async def drain(self) -> None:
        """The budget bounds the outbox, so nothing waits for a client to read."""

    async def close(self) -> None:
        self._flush()
        self.abort()

    def get_peer_info(self) -> tuple[str, int] | None:
        peer = self._socket and self._socket.get_extra_info("peername")
        return (peer[0], peer[1]) if peer else None

    def get_ssl_info(self) -> None:
        """Clients have no certificates."""

    # What asyncio calls

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = self._stream = cast("asyncio.Transport", transport)
        self._socket.set_write_buffer_limits(0)
        if not self.is_open:
            self._socket.abort()
        elif self._has_tls:
            # The handshake's first bytes are not for us. Before Python 3.11.4, pausing here and
            # now would be undone.
            self._loop.call_soon(self._socket.pause_reading)

    def connection_lost(self, _: Exception | None) -> None:
        self._stop_sending()
        self._end()

    def eof_received(self) -> bool:
        self._end()
        return not self._has_tls  # Without TLS, the last answers can still go out.

    def get_buffer(self, _: int) -> memoryview:
        return _SCRATCH[: max(READ_AHEAD, self._inbox.missing)]

    def buffer_updated(self, nbytes: int) -> None:
        if not self.is_open:
            return
        assert self._socket
        self._heard_at = monotonic()
        if not self._inbox.missing and self._inbox.size >= READ_AHEAD:
            self._socket.pause_reading()
        self._inbox.put(_SCRATCH[:nbytes])
        self._budget.enforce()
        if not self._inbox.missing:
            self._wake()

    def pause_writing(self) -> None:
        if self.is_open:
            self._sent_at = monotonic()
            self._set_unsent(self._slice)

    def resume_writing(self) -> None:
        self._heard_at = monotonic()  # A client that takes data lives, though its pings be late.
        self._set_unsent(0)
        self._is_flush_due = True
        self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._is_flush_due = False
        stream = self._stream
        while stream and self._outbox.size and not (self._unsent or self._is_closing()):
            stream.write(self._outbox.take(self._slice))
        self._budget.enforce()

    def _is_closing(self) -> bool:
        return not self._socket or self._socket.is_closing()

    def _set_unsent(self, size: int) -> None:
        self._budget.used += size - self._unsent
        self._unsent = size

    def _check_life(self) -> None:
        if (left := self._heard_at + self._patience - monotonic()) > 0:
            self._deadline = self._loop.call_later(left, self._check_life)
        else:
            self.abort()

    def _stop_sending(self) -> None:
        self.is_open = False
        self._outbox.clear()
        self._set_unsent(0)

    def _end(self) -> None:
        self._has_ended = True
        self._wake()

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)
