"""The broker's listening sockets, and the places for connections before and after their login."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from time import monotonic

from mergecast.broker.hosting import limits
from mergecast.broker.hosting.sessions import BoundedBroker
from mergecast.broker.hosting.wire import Wire

_OWN_DESCRIPTORS = 32
_PAUSE = 0.01
_UNSENT_IN_KERNEL = 128 * 1024
"""The kernel would take megabytes for each client, and hide for long whether it still reads."""


async def listen(host: str, port: int) -> list[socket.socket]:
    """One socket for each address of the host."""
    loop = asyncio.get_running_loop()
    # asyncio knows how to bind on every system, but would accept without limit.
    server = await loop.create_server(asyncio.Protocol, host, port, start_serving=False)
    listeners = [each.dup() for each in server.sockets]
    server.close()
    for each in listeners:
        each.setblocking(False)
        each.listen(limits.BACKLOG)
    return listeners


class Door:
    def __init__(self, broker: BoundedBroker, tls: ssl.SSLContext | None, descriptors: int) -> None:
        self._broker, self._tls = broker, tls
        spare = descriptors - _OWN_DESCRIPTORS
        strangers = limits.MAX_TLS_STRANGERS if tls else limits.MAX_STRANGERS
        clients = limits.MAX_TLS_CLIENTS if tls else limits.MAX_CLIENTS
        self._most_strangers = max(1, min(strangers, spare // 4))
        self._most_clients = min(clients, spare - self._most_strangers)
        self._strangers: dict[Wire, None] = {}
        """The oldest comes first."""
        self._clients: set[Wire] = set()
        self._visits: set[asyncio.Task[None]] = set()

    async def serve(self, listeners: list[socket.socket], inlet: int | None = None) -> None:
        """Over the `inlet` come connections that the parent process has accepted."""
        sources = [partial(_accepted, each) for each in listeners]
        sources += [partial(_handed_over, socket.socket(fileno=inlet))] if inlet else []
        try:
            await asyncio.gather(*map(self._accept, sources))
        finally:
            for wire in [*self._strangers, *self._clients]:
                wire.abort()
            await asyncio.gather(*self._visits)

    async def _accept(self, source: Callable[[], Awaitable[socket.socket]]) -> None:
        while True:
            try:
                new = await source()
            except OSError:  # The caller has gone already, or the system is out of descriptors.
                await asyncio.sleep(_PAUSE)
                continue
            await self._make_space()
            self._strangers[wire := Wire(self._broker.budget)] = None
            self._visits.add(visit := asyncio.create_task(self._visit(new, wire)))
            visit.add_done_callback(self._visits.discard)

    async def _make_space(self) -> None:
        """A crowd waits its turn in the backlog, so that its members do not push out each other."""
        while len(self._strangers) >= self._most_strangers:
            oldest = next(iter(self._strangers))
            if monotonic() < oldest.opened_at + limits.CROWDED_LOGIN_TIMEOUT:
                await asyncio.sleep(_PAUSE)
            else:
                oldest.abort()
                del self._strangers[oldest]
                await asyncio.sleep(0)  # Its descriptor is closed in the next turn.

    async def _visit(self, new: socket.socket, wire: Wire) -> None:
        try:
            _tune(new)
            with suppress(Exception):  # Whatever a client does ends only its own connection.
                await wire.open(new, self._tls)
                await self._broker.attend(wire, partial(self._admit, wire))
        finally:
            self._strangers.pop(wire, None)
            self._clients.discard(wire)
            await wire.close()

    def _admit(self, wire: Wire) -> bool:
        if has_space := len(self._clients) < self._most_clients:
            del self._strangers[wire]
            self._clients.add(wire)
        return has_space


async def _accepted(listener: socket.socket) -> socket.socket:
    return (await asyncio.get_running_loop().sock_accept(listener))[0]


async def _handed_over(inlet: socket.socket) -> socket.socket:
    loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(inlet, is_readable.set)
    try:
        await is_readable.wait()
    finally:
        loop.remove_reader(inlet)
    if not (descriptors := socket.recv_fds(inlet, 1, 1)[1]):
        raise ConnectionError
    new = socket.socket(fileno=descriptors[0])
    new.setblocking(False)
    return new


def _tune(new: socket.socket) -> None:
    with suppress(OSError):
        new.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        new.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if option := getattr(socket, "TCP_NOTSENT_LOWAT", None):
            new.setsockopt(socket.IPPROTO_TCP, option, _UNSENT_IN_KERNEL)
