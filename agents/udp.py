"""The multicast socket. Datagrams have a TTL of 1, so they never leave the subnet."""

import asyncio
import ipaddress
import socket
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import ifaddr

from mergecast.broker import BrokerAddress
from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted
from mergecast.protocol.multicast.channel import Channel

_BUFFER_BYTES = 8 * 1024 * 1024
_SO_RCVBUFFORCE = 33  # Linux: past `net.core.rmem_max`, for those who may
_MOST_AT_ONCE = 1024
_LARGEST_DATAGRAM = 2048


class MulticastSocket:
    """Its only queue is the kernel's. What overflows that is lost, and repaired like any loss."""

    def __init__(self, udp: socket.socket, channel: Channel) -> None:
        self._udp = udp
        self._destination = (channel.group, channel.port)
        self._wake: Callable[[], None] = lambda: None
        self._resuming: asyncio.TimerHandle | None = None
        self._is_readable = False
        # Datagrams are read in batches, by resting for as long as the buffer safely lasts.
        buffer_bits = 8 * udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._rest = min(0.02, buffer_bits / (channel.rate or 1e9) / 8)

    def watch(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._resume()

    def take(self) -> list[bytes]:
        datagrams: list[bytes] = []
        with suppress(OSError):
            while len(datagrams) < _MOST_AT_ONCE:
                datagrams.append(self._udp.recv(_LARGEST_DATAGRAM))
        if self._is_readable:
            self._is_readable = False
            rest = self._rest if len(datagrams) < _MOST_AT_ONCE else 0
            self._resuming = asyncio.get_running_loop().call_later(rest, self._resume)
        return datagrams

    def send(self, datagrams: Iterable[bytes]) -> None:
        for datagram in datagrams:
            with suppress(OSError):  # a full queue, a firewall or a link that is down: a loss
                self._udp.sendto(datagram, self._destination)

    def close(self) -> None:
        if self._resuming:
            self._resuming.cancel()
        asyncio.get_running_loop().remove_reader(self._udp)

    def _resume(self) -> None:
        asyncio.get_running_loop().add_reader(self._udp, self._on_readable)

    def _on_readable(self) -> None:
        asyncio.get_running_loop().remove_reader(self._udp)
        self._is_readable = True
        self._wake()


@contextmanager
def joined(channel: Channel, interface: str) -> Iterator[MulticastSocket]:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        try:
            local = ipaddress.IPv4Address(interface).packed
            udp.setblocking(False)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            _enlarge_buffers(udp)
            udp.bind((channel.group, channel.port))
            membership = socket.inet_aton(channel.group) + local
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, local)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", "that is no IPv4 address")
            raise InputError(
                f"cannot join {channel} on {quoted(interface)}: {cause}; "
                "--interface takes one of this machine's IPv4 addresses"
            ) from None
        opened = MulticastSocket(udp, channel)
        try:
            yield opened
        finally:
            opened.close()


def likely_interface(broker: BrokerAddress, channel: Channel) -> str:
    """The address that leads to the broker, or else to the group, or else the only one there is."""
    for destination in ((broker.host, broker.port), (channel.group, channel.port)):
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect(destination)  # only looks up the route
            if _is_outward(address := probe.getsockname()[0]):
                return str(address)
    own = [ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips]
    outward = [address for address in own if isinstance(address, str) and _is_outward(address)]
    if len(outward) != 1:
        raise InputError("cannot tell which network to multicast on: give --interface ADDRESS")
    return outward[0]


def _is_outward(address: str) -> bool:
    return not address.startswith(("127.", "0."))


def _enlarge_buffers(udp: socket.socket) -> None:
    forced = [_SO_RCVBUFFORCE] if sys.platform == "linux" else []
    for option in (socket.SO_SNDBUF, socket.SO_RCVBUF, *forced):
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
