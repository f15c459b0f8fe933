"""MQTT on a bare socket, for clients that do what no library would."""

import asyncio
import secrets
import socket
from contextlib import suppress

PING, PONG, DISCONNECT = b"\xc0\0", b"\xd0\0", b"\xe0\0"
PATIENCE = 20


def header(first, length):
    digits = [length >> shift & 0x7F for shift in range(0, length.bit_length() or 1, 7)]
    return bytes([first, *(digit | 0x80 for digit in digits[:-1]), digits[-1]])


def packet(first, *parts):
    return header(first, len(body := b"".join(parts))) + body


def field(value):
    data = value.encode() if isinstance(value, str) else value
    return len(data).to_bytes(2) + data


def hello(id_=None, *, keep_alive=0, will=(), login=(), clean=True):
    """A `will` is a topic and a payload, and a `login` is a user and a password."""
    flags = 0xC0 * bool(login) | 0x04 * bool(will) | 0x02 * clean
    fields = map(field, (id_ or secrets.token_hex(8), *will, *login))
    return packet(0x10, field("MQTT"), bytes([4, flags]), keep_alive.to_bytes(2), *fields)


def publish(topic, payload=b"", *, qos=0, retain=False, number=1):
    return packet(0x30 | qos << 1 | retain, field(topic), number.to_bytes(2) * bool(qos), payload)


def subscribe(*filters, qos=0):
    return packet(0x82, b"\0\1", *(field(each) + bytes([qos]) for each in filters))


def unsubscribe(*filters):
    return packet(0xA2, b"\0\1", *map(field, filters))


class Bare:
    """It reads only when it is told to, and has a small buffer, so that the broker sees that."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def send(self, *packets):
        self.writer.write(b"".join(packets))
        await self.writer.drain()

    async def next(self):
        async with asyncio.timeout(PATIENCE):
            head, length = await self.reader.readexactly(2), 0
            while head[-1] & 0x80:
                head += await self.reader.readexactly(1)
            for digit in reversed(head[1:]):
                length = length << 7 | digit & 0x7F
            return head + await self.reader.readexactly(length)

    async def answers(self, *packets):
        """All that comes for these packets, or was waiting. A ping behind them marks the end."""
        await self.send(*packets, PING)
        heard = []
        while (answer := await self.next()) != PONG:
            heard.append(answer)
        return heard

    async def until_closed(self):
        async with asyncio.timeout(PATIENCE):
            with suppress(OSError):
                while await self.reader.read(1 << 16):
                    pass

    def close(self):
        self.writer.transport.abort()


class Crowd:
    """The bare clients of one broker on loopback."""

    def __init__(self, port, tls=None):
        self._port, self.tls, self._all = port, tls, []

    async def stranger(self, *, plain=False):
        new = socket.socket()
        new.setblocking(False)
        new.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 * 1024)
        new.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().sock_connect(new, ("127.0.0.1", self._port))
        tls = {"ssl": self.tls, "server_hostname": "127.0.0.1"} if self.tls and not plain else {}
        self._all.append(bare := Bare(*await asyncio.open_connection(sock=new, **tls)))
        return bare

    async def login(self, *arguments, **options):
        """A connection, and the code with which the broker answered it."""
        bare = await self.stranger()
        await bare.send(hello(*arguments, **options))
        return bare, (await bare.next())[-1]

    async def client(self, *filters, **options):
        bare, code = await self.login(**options)
        if code:
            raise ConnectionRefusedError(code)
        if filters:
            await bare.send(subscribe(*filters))
            await bare.next()
        return bare

    def close(self):
        while self._all:
            self._all.pop().close()
