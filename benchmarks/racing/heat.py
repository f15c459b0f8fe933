"""One run of one tool: its hosts, its processes, and what is measured."""

import os
import resource
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import cycle

from benchmarks import memory
from benchmarks.racing import copies, network
from support.brokers import wait_for
from support.programs import Program

PATIENCE = 900


@dataclass
class Outcome:
    seconds: float = 0
    processor_seconds: float = 0
    """Of all the tool's processes, its daemons and broker included."""
    wire_bytes: int = 0
    peak_mib: float = 0
    """Of the largest process that the race waits for."""
    least_bytes: int | None = None
    """α* pieces, if the tool knows them."""


class Heat(ExitStack):
    def __init__(self, hosts, mbit, original, scratch, *, damaged):
        super().__init__()
        self.hosts, self.mbit, self.original, self.scratch = hosts, mbit, original, scratch
        self.folders = [scratch / str(number) / original.name for number in range(len(hosts))]
        self.damaged, self.outcome, self._programs = damaged, Outcome(), []

    def lay_out(self, *, needs_source):
        """The first host has a whole copy if the tool needs one, or if the others are empty."""
        if self.damaged:
            copies.damaged(self.original, self.folders)
            if needs_source:
                self.folders[0] = self.original
        else:
            copies.whole(self.original, self.folders[0])
            for folder in self.folders[1:]:
                folder.mkdir(parents=True)

    def start(self, host, *command, **options):
        self._programs.append(program := Program(command=host.command(*command), **options))
        self.callback(program.close)
        return program

    def start_daemon(self, host, port, *command):
        daemon = self.start(host, *command)

        def is_listening():
            assert daemon.process.poll() is None, daemon.stdout + daemon.stderr
            return f":{port} " in host.run("ss", "-tuln")

        wait_for(is_listening, f"{command[0]} to listen")
        return daemon

    def finish(self, programs):
        """Wait for all to exit. A failure ends the wait, since the rest may hang on it."""

        turns = cycle(programs)  # Looking at one at a time takes less from the contestants.

        def have_ended():
            peak = memory.peak_mib(next(turns).process)
            self.outcome.peak_mib = max(self.outcome.peak_mib, peak)
            codes = [program.process.poll() for program in programs]
            for program, code in zip(programs, codes, strict=True):
                assert not code, program.stdout + program.stderr
            return None not in codes

        wait_for(have_ended, "the last to exit", PATIENCE)

    @contextmanager
    def timed(self):
        """Afterwards it stops what still runs, and compares every copy with the original."""
        os.sync()  # or the tool would pay for writing the copies that were laid out
        sent = network.wire_bytes(self.hosts)
        busy, start = _processor_seconds(), time.monotonic()
        yield
        self.outcome.seconds = time.monotonic() - start
        for program in self._programs:
            program.process.terminate()
        for program in self._programs:
            program.process.wait(PATIENCE)
        self.outcome.processor_seconds = _processor_seconds() - busy
        self.outcome.wire_bytes = network.wire_bytes(self.hosts) - sent
        for folder in self.folders:
            copies.check(self.original, folder)


def _processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
