"""Having Linux choose which of a group's datagrams a socket gets."""

import ctypes
import socket
import struct
import sys
from collections.abc import Sequence

from mergecast.protocol.messages.models import VERSION

_SO_ATTACH_FILTER = 26
_NETWORK_HEADER, _UDP_HEADER_BYTES = -0x100000 & 0xFFFFFFFF, 8
_SEQ, _NONCE = _UDP_HEADER_BYTES + 15, _UDP_HEADER_BYTES + 5
"""Where a plain and an encrypted datagram have four bytes that count up."""

# The instructions of classic BPF.
_LOAD_WORD, _LOAD_HALF, _LOAD_BYTE, _LOAD_LENGTH = 0x20, 0x28, 0x30, 0x80
_SHIFT_RIGHT, _MODULO, _SKIP, _IF_EQUAL, _IF_AT_LEAST, _KEEP = 0x74, 0x94, 0x05, 0x15, 0x35, 0x06


def attach_filter(
    udp: socket.socket, own: Sequence[tuple[str, int]], lane: int, lanes: int
) -> bool:
    """Keep one lane's turn of the datagrams, but none from `own`. Return whether that took.

    Other agents on this host still get what we send.
    """
    if sys.platform != "linux":
        return False
    # Each step has an instruction, the steps to skip if true and if false, and an operand.
    steps = [
        *(step for source in own for step in _dropping(*source)),
        (_LOAD_LENGTH, 0, 0, 0),
        (_IF_AT_LEAST, 0, 5, _SEQ + 4),  # One that is too short must still be counted as a stray.
        (_LOAD_BYTE, 0, 0, _UDP_HEADER_BYTES),
        (_IF_EQUAL, 0, 2, VERSION),
        (_LOAD_WORD, 0, 0, _SEQ),
        (_SKIP, 0, 0, 1),
        (_LOAD_WORD, 0, 0, _NONCE),
        (_SHIFT_RIGHT, 0, 0, 3),
        (_MODULO, 0, 0, lanes),
        (_IF_EQUAL, 0, 1, lane),
        (_KEEP, 0, 0, 0xFFFFFFFF),
        (_KEEP, 0, 0, 0),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    try:
        program = struct.pack("HP", len(steps), ctypes.addressof(code))
        udp.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
    except OSError:
        return False
    return True


def _dropping(address: str, port: int) -> list[tuple[int, int, int, int]]:
    return [
        (_LOAD_HALF, 0, 0, 0),  # The source port.
        (_IF_EQUAL, 0, 3, port),
        (_LOAD_WORD, 0, 0, _NETWORK_HEADER + 12),  # The source address.
        (_IF_EQUAL, 0, 1, int.from_bytes(socket.inet_aton(address))),
        (_KEEP, 0, 0, 0),
    ]
