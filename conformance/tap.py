"""A relay between the agent under test and the broker.

A subscriber cannot see a publisher's QoS, retain flag or will, so they are read off the wire here.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from mergecast.broker import BrokerAddress

_CONNECT, _PUBLISH = 1, 3
_LARGEST_PACKET = 4 * 1024 * 1024


class Published(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool


class Tap:
    def __init__(self, broker: BrokerAddress, on_publish: Callable[[Published], None]) -> None:
        self.wills: list[Published | None] = []
        """One for each connection that the agent has made."""
        self._broker = broker
        self._on_publish = on_publish
        self._relays: set[asyncio.Task[None]] = set()
        self._to_agent: asyncio.StreamWriter | None = None
        self._server: asyncio.Server | None = None

    async def open(self) -> int:
        """Start listening on loopback, and return the port."""
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        return int(self._server.sockets[0].getsockname()[1])

    async def drain(self) -> None:
        """Wait until all that an agent sent before it ended has been seen."""
        if self._relays:
            await asyncio.wait(self._relays, timeout=2)

    def cut(self) -> None:
        for relay in self._relays:
            relay.cancel()

    def close(self) -> None:
        self.cut()
        if self._server:
            self._server.close()

    def deliver_unasked(self, topic: str, payload: bytes) -> None:
        """Hand the agent a message at QoS 0, whatever it subscribed to."""
        body = len(topic.encode()).to_bytes(2) + topic.encode() + payload
        if self._to_agent:
            self._to_agent.write(_packet(_PUBLISH << 4, body))

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        relay = asyncio.create_task(self._relay(reader, writer))
        self._relays.add(relay)
        relay.add_done_callback(self._relays.discard)

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        broker, self._to_agent = self._broker, writer
        try:
            with suppress(OSError):
                from_broker, to_broker = await asyncio.open_connection(
                    broker.host, broker.port, ssl=broker.tls_context()
                )
                downstream = asyncio.create_task(_forward(from_broker, writer, lambda *_: None))
                try:
                    await _forward(reader, to_broker, self._inspect)
                finally:
                    downstream.cancel()
                    to_broker.close()
        finally:
            writer.close()

    def _inspect(self, header: int, body: bytes) -> None:
        if header >> 4 == _PUBLISH:
            qos = header >> 1 & 3
            topic, rest = _field(body)
            payload = rest[2:] if qos else rest
            self._on_publish(
                Published(topic.decode(errors="replace"), payload, qos, bool(header & 1))
            )
        elif header >> 4 == _CONNECT:
            self.wills.append(_will_of(body))


async def _forward(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    inspect: Callable[[int, bytes], None],
) -> None:
    with suppress(asyncio.IncompleteReadError, OSError):
        while True:
            (header,) = await reader.readexactly(1)
            length = 0
            for shift in range(0, 28, 7):
                (digit,) = await reader.readexactly(1)
                length |= (digit & 0x7F) << shift
                if digit < 0x80:
                    break
            if length > _LARGEST_PACKET:
                break
            body = await reader.readexactly(length)
            inspect(header, body)
            if not writer.is_closing():
                writer.write(_packet(header, body))
                await writer.drain()


def _packet(header: int, body: bytes) -> bytes:
    start, length = bytearray([header]), len(body)
    while length >= 0x80:
        start.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*start, length]) + body


def _field(data: bytes) -> tuple[bytes, bytes]:
    end = 2 + int.from_bytes(data[:2])
    return data[2:end], data[end:]


def _will_of(connect: bytes) -> Published | None:
    _, rest = _field(connect)  # the protocol's name; then its level, the flags and the keep-alive
    flags = int.from_bytes(rest[1:2])
    if not flags & 0x04:
        return None
    _, rest = _field(rest[4:])  # the client identifier
    topic, rest = _field(rest)
    return Published(
        topic.decode(errors="replace"), _field(rest)[0], flags >> 3 & 3, bool(flags & 0x20)
    )
