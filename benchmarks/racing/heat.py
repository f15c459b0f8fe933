"""One run of one tool: its hosts, its processes, and what is measured."""

import os
import resource
import shutil
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

from benchmarks import memory
from benchmarks.racing import copies, network
from benchmarks.racing.user import hand_over
from support.brokers import wait_for
from support.programs import Program

PATIENCE = 900


@dataclass
class Outcome:
    seconds: float = 0
    processor_seconds: float = 0
    """Of all the tool's processes, its daemons and broker included, once the clock runs."""
    wire_bytes: int = 0
    peak_mib: float = 0
    """Of the largest process that the race waits for."""
    least_bytes: int | None = None
    """α* pieces, if the tool knows them."""
    tcp_share: float | None = None
    """Of a link, for a flow that runs beside the tool."""


class _Contestant(Program):
    def _text(self, number):
        """UFTP prints some bytes that are not text."""
        return os.pread(self._files[number].fileno(), 1 << 26, 0).decode(errors="replace")


class Heat(ExitStack):
    def __init__(self, hosts, mbit, original, scratch, *, damaged, user=None):
        """Without a `user`, everything runs as root."""
        super().__init__()
        self.hosts, self.mbit, self.original, self.scratch = hosts, mbit, original, scratch
        self.folders = [scratch / str(number) / original.name for number in range(len(hosts))]
        self.damaged, self.outcome, self._programs = damaged, Outcome(), []
        self._user, self._names, self._exits = user, {}, {}

    def lay_out(self, *, needs_source):
        """The first host has a whole copy if the tool needs one, or if the others are empty."""
        if needs_source:
            self.folders[0] = self.original
        elif not self.damaged:
            copies.whole(self.original, self.folders[0])
        if self.damaged:
            copies.damaged(self.original, self.folders[needs_source:])
        else:
            for folder in self.folders[1:]:
                folder.mkdir(parents=True)
        if self._user:
            hand_over(self.scratch)

    def start(self, host, *command, **options):
        if self._user:
            (home := self.scratch / f"home-{host.address}").mkdir(exist_ok=True)
            hand_over(home)
            command = self._user.command(home, *command)
        self._programs.append(program := _Contestant(command=host.command(*command), **options))
        self._names[program] = f"{host.address}-{len(self._programs)}"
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
        start = time.monotonic()

        def have_ended():
            peak = memory.peak_mib(next(turns).process)
            self.outcome.peak_mib = max(self.outcome.peak_mib, peak)
            codes = [program.process.poll() for program in programs]
            for program, code in zip(programs, codes, strict=True):
                assert not code, program.stdout + program.stderr
                if code == 0:
                    self._exits.setdefault(program, time.monotonic() - start)
            return None not in codes

        wait_for(have_ended, "the last to exit", PATIENCE)

    @contextmanager
    def timed(self):
        """Afterwards it stops what still runs, and compares every copy with the original."""
        os.sync()  # or the tool would pay for writing the copies that were laid out
        sent = network.wire_bytes(self.hosts)
        earlier = sum(spent_by(program.process.pid) for program in self._programs)
        busy, start = _processor_seconds() + earlier, time.monotonic()
        yield
        self.outcome.seconds = time.monotonic() - start
        for program in self._programs:
            program.process.terminate()
        for program in self._programs:
            program.process.wait(PATIENCE)
        self.outcome.processor_seconds = _processor_seconds() - busy
        self.outcome.wire_bytes = network.wire_bytes(self.hosts) - sent
        for folder in set(self.folders) - {self.original}:
            copies.check(self.original, folder)

    def forget(self, program):
        """It has ended, and its log is not kept, as there may be hundreds."""
        del self._names[program]
        program.close()

    def keep_logs(self, folder):
        """What each process printed, each host's counters, and any profile."""
        folder.mkdir(parents=True, exist_ok=True)
        for program, name in self._names.items():
            end = f"Exited after {self._exits[program]:.2f} s.\n" if program in self._exits else ""
            (folder / f"{name}.log").write_text(program.stderr + program.stdout + end)
        for host in self.hosts:
            counters = host.run("nstat", "--ignore", "--noupdate")
            (folder / f"{host.address}.counters").write_text(counters)
        (folder / "outcome.txt").write_text(f"{self.outcome}\n")
        for profile in self.scratch.glob("profile.*"):
            shutil.copy(profile, folder)


def spent_by(pid):
    """The processor time so far of a process that has not been waited for, and its children's."""
    process = Path("/proc", str(pid))
    ticks = (process / "stat").read_text().rpartition(")")[2].split()[11:15]
    children = " ".join(path.read_text() for path in process.glob("task/*/children")).split()
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") + sum(map(spent_by, children))


def _processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
