"""The multicast socket. Datagrams have a TTL of 1, so they never leave the subnet."""

import asyncio
import ipaddress
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from mergecast.agents.udp_batches import MOST_AT_ONCE, Batch, Writer, reader_for, reads_batches
from mergecast.agents.udp_filters import attach_filter
from mergecast.broker import BrokerAddress
from mergecast.broker.interfaces import own_interfaces, source_towards
from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted
from mergecast.protocol.interface.channel import Channel

_BUFFER_BYTES = 8 * 1024 * 1024
_SMALLEST_BUFFER_BYTES = 256 * 1024
_SO_RCVBUFFORCE = 33  # Linux: past `net.core.rmem_max`, for those who may
_ENOUGH_BYTES = 4 * 1024 * 1024
_LANES = (1, 3, 5, 7, 13)
"""Sockets to make up for a small buffer. With a prime, no rhythm of bursts favours one."""
_MOST_LISTED = 8
_BUFFER_PER_DATAGRAM, _BUFFER_MARGIN = 2304, 4
_BATCH_SIZE, _LONGEST_REST, _SHORTEST_SAMPLE = 384, 0.03, 0.002
_SENDING_WEIGHT = 4  # What we send leaves in one burst, which a switch has to buffer.


class MulticastSocket:
    """Its only queue is the kernel's. What overflows that is lost, and repaired like any loss."""

    def __init__(
        self, lanes: Sequence[socket.socket], senders: Sequence[socket.socket], channel: Channel
    ) -> None:
        self._reader = reader_for(lanes)
        self._writer = Writer(senders[0], (channel.group, channel.port), senders[1:])
        self._wake: Callable[[], None] = lambda: None
        self._is_watched = self._may_rest = False
        buffered = len(lanes) * _buffer_of(lanes[0], socket.SO_RCVBUF) // _BUFFER_PER_DATAGRAM
        self._batch_size = min(_BATCH_SIZE, buffered / _BUFFER_MARGIN)
        self._load = self._load_per_second = self._taken_at = 0.0

    def rest(self, longest: float = 0) -> float:
        """Seconds for which to leave the socket alone. Waking up costs more than a datagram."""
        if not (self._may_rest or self._load):
            return 0
        return min(max(longest, _LONGEST_REST), self._batch_size / max(1, self._load_per_second))

    def watch(self, wake: Callable[[], None]) -> None:
        """Have `wake` called once, when there is something to take."""
        self._wake = wake
        if self._reader.has_more:
            wake()
        elif not self._is_watched:
            self._is_watched = True
            asyncio.get_running_loop().add_reader(self._reader.fileno(), self._on_readable)

    def take(self) -> Batch:
        batch, now = self._reader.read(), time.monotonic()
        self._load += len(batch.payloads)
        # The estimate rises at once and falls slowly, as too long a rest loses datagrams.
        latest = self._load / max(now - self._taken_at, _SHORTEST_SAMPLE)
        self._load_per_second = max(latest, (self._load_per_second + latest) / 2)
        self._may_rest = 0 < len(batch.payloads) < MOST_AT_ONCE  # A full batch leaves more.
        self._load, self._taken_at = 0, now
        return batch

    def send(self, datagrams: Sequence[bytes]) -> None:
        self._load += _SENDING_WEIGHT * len(datagrams)
        self._writer.write(datagrams)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._reader.fileno())
        self._reader.close()

    def _on_readable(self) -> None:
        asyncio.get_running_loop().remove_reader(self._reader.fileno())
        self._is_watched = False
        self._wake()


@contextmanager
def joined(channel: Channel, interface: str) -> Iterator[MulticastSocket]:
    # A socket that is bound to the group hears nothing else. But macOS and the BSDs would give the
    # group as the source of what it sends, and then refuse to send that. So a second one sends.
    with ExitStack() as stack:

        def new_socket() -> socket.socket:
            udp = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            udp.setblocking(False)
            return udp

        try:
            local = ipaddress.IPv4Address(interface).packed
            senders = _senders(new_socket, local)
            lanes = _lanes(new_socket, channel, local, senders[0].getsockname())
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", "that is no IPv4 address")
            raise InputError(
                f"cannot join {channel} on {quoted(interface)}: {cause}; "
                "--interface takes one of this machine's IPv4 addresses"
            ) from None
        opened = MulticastSocket(lanes, senders, channel)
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


def _lanes(
    new_socket: Callable[[], socket.socket], channel: Channel, local: bytes, own: tuple[str, int]
) -> list[socket.socket]:
    """Linux limits the buffer of each socket, to 2 ms of a gigabit link. So several take turns."""
    first = _prepared_to_receive(new_socket())
    count = _sockets_needed(first, socket.SO_RCVBUF) if reads_batches() else 1
    lanes = [first, *(_prepared_to_receive(new_socket()) for _ in range(count - 1))]
    # The first comes last, so that a failure never leaves it with only a part of the datagrams.
    if not all(attach_filter(lanes[n], own, n, count) for n in reversed(range(count))):
        lanes = [first]
    for udp in lanes:
        udp.bind((channel.group, channel.port))
        membership = socket.inet_aton(channel.group) + local
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    return lanes


def _prepared_to_receive(udp: socket.socket) -> socket.socket:
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    _enlarge_buffer(udp, socket.SO_RCVBUF)
    if sys.platform == "linux":
        _enlarge_buffer(udp, _SO_RCVBUFFORCE)
    elif hasattr(socket, "SO_REUSEPORT"):  # how macOS and the BSDs let several agents listen
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    return udp


def _senders(new_socket: Callable[[], socket.socket], local: bytes) -> list[socket.socket]:
    """What waits for our own link counts against the same limit. All have one address and port."""
    first = _prepared_to_send(new_socket(), local)
    first.bind((socket.inet_ntoa(local), 0))
    count = _sockets_needed(first, socket.SO_SNDBUF) if sys.platform == "linux" else 1
    spares = [_prepared_to_send(new_socket(), local) for _ in range(count - 1)]
    for spare in spares:
        for udp in (first, spare):  # Before binding, this could have given us another's port.
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        spare.bind(first.getsockname())
    return [first, *spares]


def _prepared_to_send(udp: socket.socket, local: bytes) -> socket.socket:
    _enlarge_buffer(udp, socket.SO_SNDBUF)
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, local)
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, b"\x01")  # one byte suits them all
    return udp


def _sockets_needed(udp: socket.socket, option: int) -> int:
    size = _buffer_of(udp, option)
    return next((count for count in _LANES if count * size >= _ENOUGH_BYTES), _LANES[-1])


def _buffer_of(udp: socket.socket, option: int) -> int:
    return udp.getsockopt(socket.SOL_SOCKET, option)


def _enlarge_buffer(udp: socket.socket, option: int) -> None:
    """Linux cuts a size down to its limit. Other systems may refuse it, and keep a small one."""
    size = _BUFFER_BYTES
    while size >= _SMALLEST_BUFFER_BYTES:
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, size)
            return
        size //= 2
