"""What can be wrong with one member of a share: its link, its disk or its process."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from support import lan


def slow_link(hosts, number, rate):
    """In both directions. The rate is such as "2mbit"."""
    lan.limit_rate(hosts[number].namespace, "eth0", rate)
    lan.limit_rate(lan.switch_of(hosts).namespace, f"port{number}", rate)


def lose_packets(host, share):
    """Of all that come to it. The senders must not offload, or whole bundles would be lost."""
    host.drop(f'iifname "eth0" numgen random mod 1000 < {round(1000 * share)}')


class Disk:
    """A bad disk under `folder`, for a process that is started behind `prefix`. It needs `cc`.

    Reading the first `slow_bytes` takes `slow_seconds`. The process must be able to write to
    `scratch`, which lies outside the folder.
    """

    def __init__(self, folder, scratch, *, slow_bytes=0, slow_seconds=0):
        self._hang, self._felt = scratch / "disk-hangs", scratch / "disk-felt"
        paths = {"FOLDER": f"{folder.resolve()}/", "HANG": self._hang, "FELT": self._felt}
        settings = [f"-D{name}={json.dumps(str(path))}" for name, path in paths.items()]
        settings += [f"-DSLOW_BYTES={slow_bytes}", f"-DSLOW_SECONDS={slow_seconds}"]
        source, library = Path(__file__).with_name("troubled_disk.c"), scratch / "disk.so"
        build = ["cc", "-shared", "-fPIC", "-pthread", "-O2", *settings, "-o", library, source]
        subprocess.run(build, check=True)
        # The shell keeps whatever else is preloaded.
        self.prefix = ["sh", "-c", 'LD_PRELOAD="$LD_PRELOAD $0" exec "$@"', library]

    @contextmanager
    def hanging(self):
        self._hang.touch()
        try:
            yield
        finally:
            self._hang.unlink()

    @property
    def was_felt(self):
        """Whether it has held up a call. It would not if the process used other calls."""
        return self._felt.exists()


@contextmanager
def stopped(program):
    program.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        program.process.send_signal(signal.SIGCONT)


class Restarts:
    """Kills a program that has run for `seconds`, and has `start` return the next."""

    def __init__(self, program, start, seconds):
        self.program, self.count = program, 0
        self._start, self._seconds, self._since = start, seconds, time.monotonic()

    def step(self):
        """To be called while waiting. A program that has ended by itself is left so."""
        process = self.program.process
        if time.monotonic() - self._since < self._seconds or process.poll() is not None:
            return
        os.kill(process.pid, signal.SIGKILL)
        # Its locks must be free, but its owner may still want its status and processor time.
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        self.program, self._since = self._start(), time.monotonic()
        self.count += 1
