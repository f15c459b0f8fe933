"""The multicast socket. Datagrams have a TTL of 1, so they never leave the subnet."""

import asyncio
import errno
import ipaddress
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress

from mergecast.agents.udp_batches import (
    MOST_AT_ONCE,
    DatagramBatch,
    Reader,
    Writer,
    reader_for,
    reads_batches,
)
from mergecast.agents.udp_filters import attach_filter
from mergecast.protocol import InputError
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.channel import Channel

_BUFFER_BYTES = 8 * 1024 * 1024
_SMALLEST_BUFFER_BYTES = 256 * 1024
_SO_RCVBUFFORCE = 33  # Linux: past `net.core.rmem_max`, for those who may
_ENOUGH_BYTES = 4 * 1024 * 1024
_LANES = (1, 3, 5, 7, 13)
"""Sockets to make up for a small buffer. With a prime, no rhythm of bursts favours one."""
_BUFFER_PER_DATAGRAM, _BUFFER_MARGIN = 2304, 4
_BATCH_SIZE, _LONGEST_REST, _SHORTEST_SAMPLE = 384, 0.03, 0.002
_SENDING_WEIGHT = 4  # What we send leaves in one burst, which a switch has to buffer.


class MulticastSocket:
    """Its only queue is the kernel's. What overflows that is lost, and repaired like any loss."""

    def __init__(self, channel: Channel, source_port: int = 0) -> None:
        """It is on no network until `use` is called."""
        self._channel, self._source_port = channel, source_port
        self._addresses: set[str] = set()
        self._sockets = ExitStack()
        self._reader: Reader | None = None
        self._writers: list[Writer] = []
        self._wake: Callable[[], None] = lambda: None
        self._is_watched = self._may_rest = False
        self._batch_size: float = _BATCH_SIZE
        self._load = self._load_per_second = self._taken_at = 0.0

    def use(self, addresses: Sequence[str]) -> None:
        """Send and listen on the networks of these addresses of ours, and on no other."""
        if set(addresses) == self._addresses:
            return
        self.close()
        try:
            self._open(addresses)
        except (OSError, ValueError) as error:
            self.close()
            cause = getattr(error, "strerror", "that is no IPv4 address")
            if getattr(error, "errno", None) in (None, errno.EADDRNOTAVAIL, errno.ENODEV):
                cause += "; --interface takes one of this machine's IPv4 addresses"
            where = f"{self._channel} on {listed(list(addresses))}"
            raise InputError(f"cannot join {where}: {cause}") from None

    def _open(self, addresses: Sequence[str]) -> None:
        """A socket that is bound to the group hears nothing else. But macOS and the BSDs would give
        the group as the source of what it sends, and then refuse to send that. So others send."""
        channel, own = self._channel, []
        for address in addresses:
            local = ipaddress.IPv4Address(address).packed
            first, *spares = _senders(self._new_socket, local, self._source_port)
            self._writers.append(Writer(first, (channel.group, channel.port), spares))
            own.append(first.getsockname())
        lanes = _lanes(self._new_socket, channel, own)
        self._reader, self._addresses = reader_for(lanes), set(addresses)
        buffered = len(lanes) * _buffer_of(lanes[0], socket.SO_RCVBUF) // _BUFFER_PER_DATAGRAM
        self._batch_size = min(_BATCH_SIZE, buffered / _BUFFER_MARGIN)

    def _new_socket(self) -> socket.socket:
        udp = self._sockets.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        udp.setblocking(False)
        return udp

    def rest(self, longest: float = 0) -> float:
        """Seconds for which to leave the socket alone. Waking up costs more than a datagram."""
        if not (self._may_rest or self._load):
            return 0
        return min(max(longest, _LONGEST_REST), self._batch_size / max(1, self._load_per_second))

    def watch(self, wake: Callable[[], None]) -> None:
        """Have `wake` called once, when there is something to take."""
        self._wake = wake
        if self._reader and self._reader.has_more:
            wake()
        elif self._reader and not self._is_watched:
            self._is_watched = True
            asyncio.get_running_loop().add_reader(self._reader.fileno(), self._on_readable)

    def take(self) -> DatagramBatch:
        batch, now = (
            self._reader.read() if self._reader else DatagramBatch([], None),
            time.monotonic(),
        )
        self._load += len(batch.payloads)
        # The estimate rises at once and falls slowly, as too long a rest loses datagrams.
        latest = self._load / max(now - self._taken_at, _SHORTEST_SAMPLE)
        self._load_per_second = max(latest, (self._load_per_second + latest) / 2)
        self._may_rest = 0 < len(batch.payloads) < MOST_AT_ONCE  # A full batch leaves more.
        self._load, self._taken_at = 0, now
        return batch

    def send(self, datagrams: Sequence[bytes]) -> None:
        self._load += _SENDING_WEIGHT * len(datagrams)
        for writer in self._writers:
            writer.write(datagrams)

    def close(self) -> None:
        self._unwatch()
        if self._reader:
            self._reader.close()
        self._sockets.close()
        self._reader, self._writers, self._addresses = None, [], set()

    def _unwatch(self) -> None:
        if self._is_watched and self._reader:
            asyncio.get_running_loop().remove_reader(self._reader.fileno())
        self._is_watched = False

    def _on_readable(self) -> None:
        self._unwatch()
        self._wake()


@contextmanager
def joined(channel: Channel, interface: str) -> Iterator[MulticastSocket]:
    with closing(MulticastSocket(channel)) as udp:
        udp.use([interface])
        yield udp


def _lanes(
    new_socket: Callable[[], socket.socket], channel: Channel, own: Sequence[tuple[str, int]]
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
        for address, _ in own:
            membership = socket.inet_aton(channel.group) + socket.inet_aton(address)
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


def _senders(
    new_socket: Callable[[], socket.socket], local: bytes, port: int
) -> list[socket.socket]:
    """What waits for our own link counts against the same limit. All have one address and port."""
    first = _prepared_to_send(new_socket(), local)
    first.bind((socket.inet_ntoa(local), port))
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
