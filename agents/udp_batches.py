"""Moving many datagrams with one system call, where Linux allows it.

Beyond the calls themselves, each one gives up the interpreter's lock, and getting that back from
a thread that is coding costs more than the datagram.
"""

import ctypes
import errno
import mmap
import select
import socket
import struct
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_AT_ONCE = 1024

_LONGEST_DATAGRAM = 2048
_SLOTS, _SLOT_BYTES = 128, 68 * 1024  # A slot takes a bundle of datagrams.
_MOST_SEGMENTS = 44  # They must fit 64 KiB together.
_UDP_SEGMENT, _UDP_GRO, _SO_TIMESTAMPNS = 103, 104, 35

# `struct mmsghdr` with its one `struct iovec`, and the two control messages that come with it.
_HEADER = np.dtype(
    {
        "names": ["vector", "vectors", "control", "control_bytes", "length"],
        "formats": ["u8", "u8", "u8", "u8", "u4"],
        "offsets": [16, 24, 32, 40, 56],
        "itemsize": 64,
    }
)
_CONTROL = np.dtype(
    {
        "names": ["seconds", "nanoseconds", "segment_bytes"],
        "formats": ["i8", "i8", "i4"],
        "offsets": [16, 24, 48],
        "itemsize": 56,
    }
)


class DatagramBatch(NamedTuple):
    payloads: list[bytes]
    arrived_at: list[float] | None
    """As `time.monotonic` gives it, if the system says."""


class Reader:
    def __init__(self, udp: socket.socket) -> None:
        self._udp = udp

    @property
    def has_more(self) -> bool:
        """Whether datagrams wait here, of which the system's descriptor knows nothing."""
        return False

    def fileno(self) -> int:
        return self._udp.fileno()

    def read(self) -> DatagramBatch:
        payloads: list[bytes] = []
        with suppress(OSError):
            while len(payloads) < MOST_AT_ONCE:
                payloads.append(self._udp.recv(_LONGEST_DATAGRAM))
        return DatagramBatch(payloads, None)

    def close(self) -> None:
        pass


class _LinuxReader(Reader):
    def __init__(self, udp: socket.socket) -> None:
        super().__init__(udp)
        self._receive = ctypes.PyDLL(None).recvmmsg  # It never waits, so it can keep the lock.
        self._slots = mmap.mmap(-1, _SLOTS * _SLOT_BYTES, mmap.MAP_PRIVATE)
        self._headers, self._controls = np.zeros(_SLOTS, _HEADER), np.zeros(_SLOTS, _CONTROL)
        numbers = np.arange(_SLOTS)
        self._starts = numbers * _SLOT_BYTES
        self._vectors = np.full((_SLOTS, 2), _SLOT_BYTES, np.uint64)
        self._vectors[:, 0] = np.frombuffer(self._slots, np.uint8).ctypes.data + self._starts
        self._headers["vector"] = self._vectors.ctypes.data + numbers * self._vectors.strides[0]
        self._headers["control"] = self._controls.ctypes.data + numbers * _CONTROL.itemsize
        self._headers["vectors"], self._headers["control_bytes"] = 1, _CONTROL.itemsize
        self._addresses = [
            ctypes.c_void_p(self._headers.ctypes.data + n * _HEADER.itemsize) for n in range(_SLOTS)
        ]
        self._filled = 0
        self._payloads: list[bytes] = []
        self._stamps: NDArray[np.int64] = np.zeros(0, np.int64)
        _ask_for_stamps_and_bundles(udp)

    def read(self) -> DatagramBatch:
        self._drain(self._udp)
        self._unpack()
        return self._hand_over(len(self._payloads))

    def _drain(self, udp: socket.socket) -> None:
        """It stops after a batch, or a flood would keep us here."""
        enough = len(self._payloads) + MOST_AT_ONCE
        while len(self._payloads) < enough:
            free, address = _SLOTS - self._filled, self._addresses[self._filled]
            self._filled += max(0, self._receive(udp.fileno(), address, free, 0, None))
            if self._filled < _SLOTS:
                return
            self._unpack()

    def _unpack(self) -> None:
        """Empty the slots, and cut each bundle into its datagrams."""
        filled, self._filled = self._filled, 0
        if not filled:
            return
        headers, controls = self._headers[:filled], self._controls[:filled]
        lengths, starts = headers["length"].astype(np.int64), self._starts[:filled]
        sizes = np.where(controls["segment_bytes"], controls["segment_bytes"], lengths).clip(1)
        counts = (-(-lengths // sizes)).clip(1)
        slot = np.repeat(np.arange(filled), counts)
        begins = starts[slot] + sizes[slot] * (
            np.arange(len(slot)) - (counts.cumsum() - counts)[slot]
        )
        ends = np.minimum(begins + sizes[slot], (starts + lengths)[slot])
        self._payloads += map(self._slots.__getitem__, map(slice, begins.tolist(), ends.tolist()))
        stamps = controls["seconds"] * 10**9 + controls["nanoseconds"]
        self._stamps = np.concatenate([self._stamps, stamps[slot]])
        headers["control_bytes"], controls["segment_bytes"] = _CONTROL.itemsize, 0

    def _hand_over(self, count: int) -> DatagramBatch:
        times = self._stamps[:count] / 1e9 + (time.monotonic() - time.time())
        batch = DatagramBatch(self._payloads[:count], times.tolist())
        self._payloads, self._stamps = self._payloads[count:], self._stamps[count:]
        return batch


class _LaneReader(_LinuxReader):
    """Reads sockets that take turns at the datagrams, and gives those in the order of arrival."""

    def __init__(self, lanes: Sequence[socket.socket]) -> None:
        super().__init__(lanes[0])
        self._lanes, self._any = lanes, select.epoll()
        for lane in lanes:
            _ask_for_stamps_and_bundles(lane)
            self._any.register(lane, select.EPOLLIN)

    @property
    def has_more(self) -> bool:
        return bool(self._payloads)

    def fileno(self) -> int:
        return self._any.fileno()

    def read(self) -> DatagramBatch:
        """A datagram may reach a lane that we have just passed, and would be taken for lost.

        So a second sweep collects what is older than the newest of the first. The rest waits.
        """
        self._sweep()
        if not self._payloads:
            return DatagramBatch([], None)
        newest = self._stamps.max()
        self._sweep()
        order = self._stamps.argsort(kind="stable")
        self._payloads = list(map(self._payloads.__getitem__, order.tolist()))
        self._stamps = self._stamps[order]
        return self._hand_over(int(self._stamps.searchsorted(newest, "right")))

    def close(self) -> None:
        self._any.close()

    def _sweep(self) -> None:
        for lane in self._lanes:
            self._drain(lane)
        self._unpack()


def _ask_for_stamps_and_bundles(udp: socket.socket) -> None:
    udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    with suppress(OSError):  # Linux before 5.0 gives them one by one.
        udp.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)


def reads_batches() -> bool:
    """Only then can there be more than one lane."""
    return (
        sys.platform == "linux" and sys.maxsize > 2**32 and hasattr(ctypes.PyDLL(None), "recvmmsg")
    )


def reader_for(lanes: Sequence[socket.socket]) -> Reader:
    if len(lanes) > 1:
        return _LaneReader(lanes)
    if reads_batches():
        with suppress(OSError):
            return _LinuxReader(lanes[0])
    return Reader(lanes[0])


class Writer:
    """A full queue, a firewall or a link that is down is a loss like any other."""

    def __init__(
        self, udp: socket.socket, destination: tuple[str, int], spares: Sequence[socket.socket] = ()
    ) -> None:
        """When one socket's buffer is full, the next of the `spares` takes over."""
        self._sockets, self._destination = deque([udp, *spares]), destination
        self._can_segment = sys.platform == "linux" and _knows_segments(udp)

    def write(self, payloads: Sequence[bytes]) -> None:
        for size, group in groupby(payloads, key=len):
            series = list(group)
            for start in range(0, len(series), _MOST_SEGMENTS):
                self._write_series(series[start : start + _MOST_SEGMENTS], size)

    def _write_series(self, series: list[bytes], size: int) -> None:
        if self._can_segment and len(series) > 1:
            try:
                option = (socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size))
                self._offer(methodcaller("sendmsg", series, [option], 0, self._destination))
            except OSError as error:  # A small MTU, or a device without checksums.
                self._can_segment = error.errno not in (errno.EINVAL, errno.EIO, errno.EMSGSIZE)
            if self._can_segment:
                return
        for payload in series:
            with suppress(OSError):
                self._offer(methodcaller("sendto", payload, self._destination))

    def _offer(self, send: Callable[[socket.socket], object]) -> None:
        try:
            send(self._sockets[0])
        except BlockingIOError:
            self._sockets.rotate(-1)  # The one that has had longest to drain comes next.
            send(self._sockets[0])


def _knows_segments(udp: socket.socket) -> bool:
    """Linux before 4.18 ignores the request to segment, and would send a series as one datagram."""
    try:
        udp.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
    except OSError:
        return False
    return True
