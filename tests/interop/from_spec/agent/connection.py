"""The TCP connection of one link. It never blocks, and the agent's loop polls it."""

import secrets
import socket
import time
from contextlib import suppress

from .. import links

FROM_SERVER, FROM_PULLER, TAG_BYTES = (8 << 20) + 5, 2048, 16


class Connection:
    """An acceptor's `peer` and `serves` are None until the `intro` has come."""

    def __init__(self, sock, terms, me, peer=None, serves=None):
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sock, self.me, self.peer, self.serves = sock, me, peer, serves
        self.end = links.End(terms, secrets.token_bytes(32), is_opener=bool(peer))
        self.unread, self.unsent = bytearray(), bytearray(self.end.greeting)
        self.opened_at = self.heard_at = time.monotonic()

    def send(self, record):
        self.unsent += self.end.seal(record)

    def flush(self):
        with suppress(BlockingIOError):
            del self.unsent[: self.sock.send(self.unsent)]

    def is_established(self):
        """Reads what has come, and takes the handshake as far as that goes."""
        with suppress(BlockingIOError):
            if not (data := self.sock.recv(1 << 20)):
                raise links.LinkError
            self.unread += data
            self.heard_at = time.monotonic()
        if not self.end.key and len(self.unread) >= links.GREETING_BYTES:
            self.end.meet(self.take(links.GREETING_BYTES))
            if self.peer:
                self.send(links.intro(self.me, self.serves))
        if self.end.key and not self.peer and (record := self.next_record()):
            self.peer, opener_serves = links.read_intro(record)
            self.serves = not opener_serves
        return bool(self.end.key and self.peer)

    def limit(self):
        return FROM_SERVER if self.serves is False else FROM_PULLER

    def next_record(self):
        if len(self.unread) < 4:
            return None
        if (length := int.from_bytes(self.unread[:4])) > self.limit() + TAG_BYTES:
            raise links.LinkError
        return (
            self.end.unseal(self.take(4 + length)[4:]) if len(self.unread) >= 4 + length else None
        )

    def take(self, count):
        taken = bytes(self.unread[:count])
        del self.unread[:count]
        return taken
