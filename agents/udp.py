"""The multicast socket. Datagrams have a TTL of 1, so they never leave the subnet."""

import asyncio
import ipaddress
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from mergecast.agents.udp_batches import MOST_AT_ONCE, Batch, Writer, ignore_own, reader_for
from mergecast.broker import BrokerAddress
from mergecast.broker.interfaces import own_interfaces, source_towards
from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted
from mergecast.protocol.interface.channel import Channel

_BUFFER_BYTES = 8 * 1024 * 1024
_SMALLEST_BUFFER_BYTES = 256 * 1024
_SO_RCVBUFFORCE = 33  # Linux: past `net.core.rmem_max`, for those who may
_MOST_LISTED = 8


class MulticastSocket:
    """Its only queue is the kernel's. What overflows that is lost, and repaired like any loss."""

    def __init__(self, udp: socket.socket, sender: socket.socket, channel: Channel) -> None:
        self._udp, self._reader = udp, reader_for(udp)
        self._writer = Writer(sender, (channel.group, channel.port))
        self._wake: Callable[[], None] = lambda: None
        self._resuming: asyncio.TimerHandle | None = None
        self._is_readable = False
        # Datagrams are read in batches, by resting for as long as the buffer safely lasts.
        buffer_bits = 8 * udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._rest = min(0.02, buffer_bits / (channel.rate or 1e9) / 8)

    def watch(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._resume()

    def take(self) -> Batch:
        batch = self._reader.read()
        if self._is_readable:
            self._is_readable = False
            rest = self._rest if len(batch.payloads) < MOST_AT_ONCE else 0
            self._resuming = asyncio.get_running_loop().call_later(rest, self._resume)
        return batch

    def send(self, datagrams: Sequence[bytes]) -> None:
        self._writer.write(datagrams)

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
    # A socket that is bound to the group hears nothing else. But macOS and the BSDs would give the
    # group as the source of what it sends, and then refuse to send that. So a second one sends.
    with (
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        try:
            local = ipaddress.IPv4Address(interface).packed
            _prepare_to_receive(udp, channel, local)
            _prepare_to_send(sender, local)
            ignore_own(udp, local, sender.getsockname()[1])
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", "that is no IPv4 address")
            raise InputError(
                f"cannot join {channel} on {quoted(interface)}: {cause}; "
                "--interface takes one of this machine's IPv4 addresses"
            ) from None
        opened = MulticastSocket(udp, sender, channel)
        try:
            yield opened
        finally:
            opened.close()


def likely_interface(broker: BrokerAddress, channel: Channel) -> str:
    """The address that leads to the broker, or else to the group, or else the only one there is.

    Bridges for containers and virtual machines count only if there is no other network: a broker on
    this machine is often reached through one, and no other machine hears what is sent there.
    """
    own = [each for each in own_interfaces() if not each.is_loopback]
    candidates = [each for each in own if each.is_outward] or own
    addresses = [each.address for each in candidates]
    for destination in (broker.host, channel.group):
        if (source := source_towards(destination)) and source in addresses:
            return source
    if len({each.name for each in candidates}) != 1:
        choices = ", ".join(map(str, candidates[:_MOST_LISTED])) or "none but loopback"
        raise InputError(
            "cannot tell which network to multicast on: give --interface ADDRESS "
            f"(this machine has {choices})"
        )
    return addresses[0]


def _prepare_to_receive(udp: socket.socket, channel: Channel, local: bytes) -> None:
    udp.setblocking(False)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    _enlarge_buffer(udp, socket.SO_RCVBUF)
    if sys.platform == "linux":
        _enlarge_buffer(udp, _SO_RCVBUFFORCE)
    elif hasattr(socket, "SO_REUSEPORT"):  # how macOS and the BSDs let several agents listen
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    udp.bind((channel.group, channel.port))
    membership = socket.inet_aton(channel.group) + local
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)


def _prepare_to_send(udp: socket.socket, local: bytes) -> None:
    udp.setblocking(False)
    _enlarge_buffer(udp, socket.SO_SNDBUF)
    udp.bind((socket.inet_ntoa(local), 0))
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, local)
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, b"\x01")  # one byte suits them all


def _enlarge_buffer(udp: socket.socket, option: int) -> None:
    """Linux cuts a size down to its limit. Other systems may refuse it, and keep a small one."""
    size = _BUFFER_BYTES
    while size >= _SMALLEST_BUFFER_BYTES:
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, size)
            return
        size //= 2
