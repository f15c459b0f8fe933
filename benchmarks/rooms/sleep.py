"""How soon a transfer is back at full speed when the sharer has slept for 45 s."""

import os
import signal
import subprocess
from collections import deque
from contextlib import contextmanager

from benchmarks import table
from benchmarks.racing import network
from benchmarks.rooms import cells
from benchmarks.rooms.room import RunError, opened
from support import lan

SIZES = (3,)
_MIB, _MBIT = 192, 100
_ASLEEP, _WINDOW, _FULL = 45, 1.0, 0.8
"""Speed is what the first joiner's link brings in a window. It is full at this share of before."""


def run(options):
    titles = "Mbit/s before", "Seconds until it is full again", "Speed from then on, over before"
    table.head("MiB", "Start", "Joiners", "Seconds", *titles)
    for mib in options.mib or [_MIB]:
        for size in options.sizes or SIZES:
            for start in options.starts:
                room, figures = _measure(size, mib, start, options)
                table.row(mib, start, size, cells.seconds(room), *figures)
                yield room


class _Meter:
    def __init__(self, room, joiner):
        self._room, self._joiner, self._readings = room, joiner, deque()
        self.received = self.speed = 0

    def read(self):
        if self._joiner.code is not None:
            raise RunError(f"failed: a joiner exited too soon, with {self._joiner.code}")
        now, self.received = self._room.now, lan.bytes_received_by(self._joiner.process)
        self._readings.append((now, self.received))
        while now - self._readings[0][0] > _WINDOW:
            self._readings.popleft()
        self.speed = (self.received - self._readings[0][1]) / _WINDOW

    def wait(self, condition):
        """Return the time, and the bytes received by then."""
        if not self._room.wait(condition, self.read):
            raise RunError(f"unfinished in {self._room.limit} s")
        return self._room.now, self.received


@contextmanager
def _asleep(hosts):
    """Its processes stand still, and the switch passes nothing to it."""
    listed = subprocess.check_output(["ip", "netns", "pids", hosts[0].namespace])
    processes, switch = list(map(int, listed.split())), lan.switch_of(hosts)
    switch.ip("link set port0 nomaster")
    try:
        for process in processes:
            os.kill(process, signal.SIGSTOP)
        yield
    finally:
        switch.ip("link set port0 master br0")
        for process in processes:
            os.kill(process, signal.SIGCONT)


def _measure(size, mib, start, options):
    figures = [cells.NOTHING] * 3
    with (
        network.hosts_on("switch", size + 1, _MBIT) as hosts,
        opened(f"sleep-{mib}mib-{start}-{size}", hosts, mib, options) as room,
    ):
        room.share(together=start == "together")
        joiners = room.join_at_once()
        meter = _Meter(room, joiners[0])
        slept_at, _ = meter.wait(lambda: meter.received > room.size / 4)
        before = meter.speed
        with _asleep(hosts):
            woke_at, _ = meter.wait(lambda: room.now > slept_at + _ASLEEP)
        full_at, then = meter.wait(lambda: meter.speed >= _FULL * before)
        ended_at, later = meter.wait(lambda: meter.received > then + room.size / 3)
        after = (later - then) / (ended_at - full_at)
        figures = [f"{8e-6 * before:.0f}", f"{full_at - woke_at:.1f}", f"{after / before:.2f}"]
        room.see_out(joiners)
    return room, figures
