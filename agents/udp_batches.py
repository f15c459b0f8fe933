"""Moving many datagrams with one system call, where Linux allows it.

Beyond the calls themselves, each one gives up the interpreter's lock, and getting that back from
a thread that is coding costs more than the datagram.
"""

import ctypes
import errno
import mmap
import socket
import struct
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

MOST_AT_ONCE = 1024

_SLOT_BYTES = 2048
_MOST_SEGMENTS = 44  # They must fit 64 KiB together.
_UDP_SEGMENT, _SO_TIMESTAMP, _SO_ATTACH_FILTER = 103, 29, 26
_NETWORK_HEADER = -0x100000 & 0xFFFFFFFF

# `struct mmsghdr` with its one `struct iovec`, and a control message that holds a `struct timeval`.
_HEADER = np.dtype(
    {
        "names": ["vector", "vectors", "control", "control_bytes", "length"],
        "formats": ["u8", "u8", "u8", "u8", "u4"],
        "offsets": [16, 24, 32, 40, 56],
        "itemsize": 64,
    }
)
_STAMP = np.dtype([("header", "V16"), ("seconds", "i8"), ("microseconds", "i8")])


class Batch(NamedTuple):
    payloads: list[bytes]
    arrived_at: list[float] | None
    """As `time.monotonic` gives it, if the system says."""


class Reader:
    def __init__(self, udp: socket.socket) -> None:
        self._udp = udp

    def read(self) -> Batch:
        payloads: list[bytes] = []
        with suppress(OSError):
            while len(payloads) < MOST_AT_ONCE:
                payloads.append(self._udp.recv(_SLOT_BYTES))
        return Batch(payloads, None)


class _LinuxReader(Reader):
    def __init__(self, udp: socket.socket) -> None:
        super().__init__(udp)
        self._receive = ctypes.CDLL(None).recvmmsg
        udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._slots = mmap.mmap(-1, MOST_AT_ONCE * _SLOT_BYTES)
        self._headers, self._stamps = (
            np.zeros(MOST_AT_ONCE, _HEADER),
            np.zeros(MOST_AT_ONCE, _STAMP),
        )
        numbers = np.arange(MOST_AT_ONCE)
        self._starts = numbers * _SLOT_BYTES
        self._vectors = np.full((MOST_AT_ONCE, 2), _SLOT_BYTES, np.uint64)
        self._vectors[:, 0] = np.frombuffer(self._slots, np.uint8).ctypes.data + self._starts
        self._headers["vector"] = self._vectors.ctypes.data + numbers * self._vectors.strides[0]
        self._headers["control"] = self._stamps.ctypes.data + numbers * _STAMP.itemsize
        self._headers["vectors"], self._headers["control_bytes"] = 1, _STAMP.itemsize
        self._address = ctypes.c_void_p(self._headers.ctypes.data)

    def read(self) -> Batch:
        count = self._receive(self._udp.fileno(), self._address, MOST_AT_ONCE, 0, None)
        if count <= 0:
            return Batch([], None)
        headers, stamps, starts = self._headers[:count], self._stamps[:count], self._starts[:count]
        headers["control_bytes"] = _STAMP.itemsize
        spans = map(slice, starts.tolist(), (starts + headers["length"]).tolist())
        times = stamps["seconds"] + stamps["microseconds"] / 1e6 + (time.monotonic() - time.time())
        return Batch(list(map(self._slots.__getitem__, spans)), times.tolist())


def reader_for(udp: socket.socket) -> Reader:
    if sys.platform == "linux" and sys.maxsize > 2**32:
        with suppress(OSError, AttributeError):
            return _LinuxReader(udp)
    return Reader(udp)


class Writer:
    """A full queue, a firewall or a link that is down is a loss like any other."""

    def __init__(self, udp: socket.socket, destination: tuple[str, int]) -> None:
        self._udp, self._destination = udp, destination
        self._can_segment = sys.platform == "linux" and _knows_segments(udp)

    def write(self, payloads: Sequence[bytes]) -> None:
        for size, group in groupby(payloads, key=len):
            run = list(group)
            for start in range(0, len(run), _MOST_SEGMENTS):
                self._write_run(run[start : start + _MOST_SEGMENTS], size)

    def _write_run(self, run: list[bytes], size: int) -> None:
        if self._can_segment and len(run) > 1:
            try:
                option = (socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size))
                self._udp.sendmsg(run, [option], 0, self._destination)
            except OSError as error:  # A small MTU, or a device without checksums.
                self._can_segment = error.errno not in (errno.EINVAL, errno.EIO, errno.EMSGSIZE)
            if self._can_segment:
                return
        for payload in run:
            with suppress(OSError):
                self._udp.sendto(payload, self._destination)


def _knows_segments(udp: socket.socket) -> bool:
    """Linux before 4.18 ignores the request to segment, and would send a run as one datagram."""
    try:
        udp.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
    except OSError:
        return False
    return True


def ignore_own(udp: socket.socket, address: bytes, port: int) -> None:
    """Have the kernel drop what we send ourselves. Other agents on this host still get it."""
    if sys.platform != "linux":
        return
    load_half, load_word, jump_if_equal, accept_bytes = 0x28, 0x20, 0x15, 0x06
    steps = [
        (load_half, 0, 0, 0),  # The source port.
        (jump_if_equal, 0, 3, port),
        (load_word, 0, 0, _NETWORK_HEADER + 12),  # The source address.
        (jump_if_equal, 0, 1, int.from_bytes(address)),
        (accept_bytes, 0, 0, 0),
        (accept_bytes, 0, 0, 0xFFFF),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    with suppress(OSError):
        program = struct.pack("HP", len(steps), ctypes.addressof(code))
        udp.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
