"""The multicast socket on a mock of the rules in which macOS and the BSDs differ from Linux."""

import errno
import ipaddress
import socket
from contextlib import AbstractContextManager
from types import SimpleNamespace

import pytest

from mergecast.agents import udp, udp_batches, udp_filters
from mergecast.protocol.interface.channel import Channel

CHANNEL, HERE = Channel.parse("239.255.77.1:7701"), "10.77.0.1"
LARGEST_BUFFER = 7 << 20
RECEIVE_BUFFER = (socket.SOL_SOCKET, socket.SO_RCVBUF)


class BsdSocket(AbstractContextManager):
    def __init__(self, everyone):
        self.everyone, self.options, self.address, self.queue = everyone, {}, ("0.0.0.0", 0), []
        everyone.append(self)

    def __exit__(self, *_):
        self.everyone.remove(self)

    def setblocking(self, _):
        pass

    def setsockopt(self, level, option, value):
        if (level, option) == RECEIVE_BUFFER and value > LARGEST_BUFFER:
            raise OSError(errno.ENOBUFS, "No buffer space available")
        if (level, option) == (socket.IPPROTO_IP, socket.IP_MULTICAST_TTL) and value != b"\x01":
            raise OSError(errno.EINVAL, "The TTL is a u_char")
        self.options[level, option] = value

    def getsockopt(self, level, option):
        return self.options.get((level, option), 41600)

    def bind(self, address):
        shares = self.options.get((socket.SOL_SOCKET, socket.SO_REUSEPORT))
        if address[1] and not shares and any(other.address == address for other in self.everyone):
            raise OSError(errno.EADDRINUSE, "Address already in use")
        self.address = address

    def getsockname(self):
        return self.address

    def sendto(self, datagram, destination):
        if ipaddress.ip_address(self.address[0]).is_multicast:
            raise OSError(errno.EADDRNOTAVAIL, "Can't assign requested address")
        interface = self.options[socket.IPPROTO_IP, socket.IP_MULTICAST_IF]
        membership = socket.inet_aton(destination[0]) + interface
        for other in self.everyone:
            if other.address == destination and membership in other.options.values():
                other.queue.append(datagram)

    def recv(self, _):
        if not self.queue:
            raise BlockingIOError
        return self.queue.pop(0)


@pytest.fixture
def sockets(monkeypatch):
    everyone = []
    module = SimpleNamespace(**vars(socket) | {"socket": lambda *_: BsdSocket(everyone)})
    monkeypatch.setattr(udp, "socket", module)
    for each in (udp, udp_batches, udp_filters):
        monkeypatch.setattr(each, "sys", SimpleNamespace(platform="darwin"))
    return everyone


def test_two_agents_on_one_machine_hear_each_other(sockets):
    with udp.joined(CHANNEL, HERE) as first, udp.joined(CHANNEL, HERE) as second:
        first.send([b"one"])
        second.send([b"two"])
        assert first.take().payloads == second.take().payloads == [b"one", b"two"]
    assert not sockets


def test_a_buffer_that_is_refused_is_asked_for_in_a_smaller_size(sockets):
    with udp.joined(CHANNEL, HERE):
        (receiver,) = (each for each in sockets if each.address[1] == CHANNEL.port)
        assert receiver.getsockopt(*RECEIVE_BUFFER) > LARGEST_BUFFER / 2
