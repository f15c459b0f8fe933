"""All of an agent's links: accepting, dialing, reading and closing them."""

import socket
import sys
import time
from contextlib import suppress
from ipaddress import IPv4Address

from ..links import LinkError, Terms
from .connection import Connection
from .link_ends import Puller, Server, WrongPieceError

MOST_LINKS = {False: 16, True: 64}
MOST_PENDING, HANDSHAKE, REDIAL = 64, 5.0, 1.0


def address_towards(host):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.connect((host, 1))  # This only looks up the route, and sends nothing.
        return sock.getsockname()[0]


class Switchboard:
    """A link is named by its peer and by whether this end serves."""

    def __init__(self, link, manifest):
        self.link, self.manifest = link, manifest
        self.listener = socket.create_server((address_towards(link.url.hostname), 0))
        self.listener.setblocking(False)
        self.host, self.port = self.listener.getsockname()
        self.pending, self.ends, self.dialed_at, self.liars = [], {}, {}, set()

    def terms(self, acceptor):
        return Terms(self.link.swarm, self.manifest, *acceptor, self.link.key)

    def of_kind(self, serves):
        return {peer: end for (peer, role), end in self.ends.items() if role == serves}

    def has_room(self, serves):
        return len(self.of_kind(serves)) < MOST_LINKS[serves]

    def may_dial(self, host):
        try:
            return IPv4Address(host).is_loopback == IPv4Address(self.host).is_loopback
        except ValueError:
            return False

    def dial(self, peer, serves, offer):
        """It tries one of the hosts each time, and does nothing too soon after the last try."""
        name, now = (peer, serves), time.monotonic()
        is_busy = name in self.ends or any((c.peer, c.serves) == name for c in self.pending)
        tries = self.dialed_at.setdefault(name, [])
        if is_busy or not self.has_room(serves) or (tries and now - tries[-1] < REDIAL):
            return
        tries.append(now)
        if offer["port"] and (hosts := list(filter(self.may_dial, offer["hosts"]))):
            connection = Connection(socket.socket(), self.terms(peer), self.link.me, peer, serves)
            connection.sock.connect_ex((hosts[(len(tries) - 1) % len(hosts)], offer["port"]))
            self.pending.append(connection)

    def is_unreached(self, peer):
        return len(self.dialed_at.get((peer, False), ())) > 1 or any(
            c.peer == peer and not c.serves and time.monotonic() - c.opened_at > REDIAL
            for c in self.pending
        )

    def poll(self, folder, is_welcome):
        with suppress(OSError):
            sock, _ = self.listener.accept()
            self.pending.append(Connection(sock, self.terms(self.link.me), self.link.me))
        for connection in list(self.pending):
            try:
                self.shake_hands(connection, folder, is_welcome)
            except (OSError, LinkError):
                self.pending.remove(connection)
                connection.sock.close()
        for name, end in list(self.ends.items()):
            try:
                self.read(name, end, is_welcome)
            except WrongPieceError:
                self.distrust(name[0])
            except (OSError, LinkError):
                self.close(name)

    def shake_hands(self, connection, folder, is_welcome):
        is_old = time.monotonic() - connection.opened_at > HANDSHAKE
        if is_old or connection in self.pending[:-MOST_PENDING]:
            raise LinkError
        connection.flush()
        if connection.is_established():
            name = connection.peer, connection.serves
            if not is_welcome(*name) or not (name in self.ends or self.has_room(name[1])):
                raise LinkError
            if name in self.ends and not (connection.serves or connection.end.is_opener):
                raise LinkError  # The calls have crossed, and both ends keep the puller's.
            self.close(name)
            self.pending.remove(connection)
            self.ends[name] = (Server if connection.serves else Puller)(connection, folder)

    def read(self, name, end, is_welcome):
        if not is_welcome(*name):
            raise LinkError
        end.connection.is_established()
        while record := end.connection.next_record():
            end.take(record)

    def flush(self):
        for name, end in list(self.ends.items()):
            try:
                end.connection.flush()
            except OSError:
                self.close(name)

    def distrust(self, peer):  # [X10]
        print(f"{peer[0]} sent a piece with a wrong hash", file=sys.stderr)
        self.liars.add(peer)
        self.close((peer, False))

    def close(self, name):
        if end := self.ends.pop(name, None):
            end.connection.sock.close()
