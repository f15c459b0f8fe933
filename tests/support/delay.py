"""A long cable: `delay.py SECONDS TAP TAP` makes two devices and passes frames between them, late.

It stands in for netem, which not every kernel has.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

_TUNSETIFF, _TAP_WITHOUT_PACKET_INFO = 0x400454CA, 0x1002


def _open_tap(name):
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_PACKET_INFO))
    return tap


def relay(seconds, names):
    one, other = map(_open_tap, names)
    far_end, under_way = {one: other, other: one}, deque()
    print("ready", flush=True)
    while True:
        # Waking at most once a millisecond keeps many cables cheap.
        time.sleep(0.001)
        wait = max(0, under_way[0][0] - time.monotonic()) if under_way else None
        for tap in select.select(far_end, [], [], wait)[0]:
            with suppress(BlockingIOError):
                while frame := os.read(tap, 65536):
                    under_way.append((time.monotonic() + seconds, far_end[tap], frame))
        while under_way and under_way[0][0] <= time.monotonic():
            with suppress(OSError):  # the device is not up yet
                os.write(*under_way.popleft()[1:])


if __name__ == "__main__":
    relay(float(sys.argv[1]), sys.argv[2:])
