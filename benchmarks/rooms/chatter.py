"""How the control messages that one joiner gets during a transfer grow with the room."""

import sys

from benchmarks import table
from benchmarks.racing import network
from benchmarks.rooms import cells, publishes
from benchmarks.rooms.room import RunError, opened
from mergecast.agents.sharing.ticket import Ticket
from support import lan
from support.programs import Program
from support.shares import CAPTURE

SIZES = 10, 20, 40
_MIB, _MBIT = 24, 10
_MIDDLE = 0.25, 0.75
"""The count runs while the joiner's link has received between these shares of the folder's size."""
_TARGETS = {(40, 10): 1.25}


def run(options):
    sizes = sorted(options.sizes or SIZES)
    titles = "Seconds counted", "Messages a second", "KiB a second", f"Over those of {sizes[0]}"
    table.head("MiB", "Start", "Joiners", "Seconds", *titles)
    for mib in options.mib or [_MIB]:
        for start in options.starts:
            rates = {}
            for size in sizes:
                room, tap = _measure(size, mib, start, options)
                figures, rates[size] = [cells.NOTHING] * 3, None
                if tap.seconds:
                    rate, kib = len(tap.lengths) / tap.seconds, sum(tap.lengths) / 1024
                    figures = f"{tap.seconds:.1f}", f"{rate:.2f}", f"{kib / tap.seconds:.2f}"
                    rates[size] = None if room.problem else rate
                growth = cells.ratio(rates[size], rates[sizes[0]], _TARGETS.get((size, sizes[0])))
                table.row(mib, start, size, cells.seconds(room), *figures, growth)
                yield room


def _measure(size, mib, start, options):
    with (
        network.hosts_on("switch", size + 1, _MBIT) as hosts,
        opened(f"chatter-{mib}mib-{start}-{size}", hosts, mib, options) as room,
    ):
        tap = _Tap(room, hosts[-1])
        tap.listen()
        room.share(together=start == "together")
        try:
            room.see_out(room.join_at_once(), tap.watch)
        finally:
            tap.count()
        if not tap.seconds:
            raise RunError("failed: the transfer had no middle to count in")
    return room, tap


class _Tap:
    def __init__(self, room, host):
        self._room, self._host, self._path = room, host, room.scratch / "capture"
        self._capturer, self._marks = None, []
        self.seconds, self.lengths = None, []

    def listen(self):
        command = self._host.command(sys.executable, "-c", CAPTURE, self._path)
        self._capturer = Program(command=command)
        self._room.callback(self._capturer.close)
        self._capturer.wait_for_output("capturing")

    def watch(self):
        if len(self._marks) < len(_MIDDLE):
            share = lan.bytes_received_by(self._capturer.process) / self._room.size
            if share >= _MIDDLE[len(self._marks)]:
                self._marks.append((self._room.now, self._path.stat().st_size))

    def count(self):
        if len(self._marks) < len(_MIDDLE):
            return
        (start, first), (end, last) = self._marks
        port = Ticket.parse(self._room.ticket).port
        found = list(publishes.received(self._path.read_bytes(), self._host.address, port))
        if not found:  # Nobody can join without any, so a rate of zero would be a wrong count.
            raise RunError("failed: the capture shows no message from the broker")
        self.seconds = end - start
        self.lengths = [length for position, length in found if first < position <= last]
