"""One process in a room, with the time and the processor time that it took."""

import os
import time
from contextlib import suppress

from benchmarks import memory
from benchmarks.racing.heat import spent_by


class Member:
    def __init__(self, name, program):
        self.name, self.program, self.process = name, program, program.process
        self.started, self.ended = time.monotonic(), None
        self.code = None
        """It stays None for one that still ran when the room closed."""
        self.processor_seconds = self.peak_mib = 0

    @property
    def output(self):
        return self.program.stderr + self.program.stdout

    @property
    def seconds(self):
        return self.ended - self.started

    def look(self):
        """Notice its exit. Its processor time has to be read before it is waited for."""
        if self.ended is not None:
            return
        unseen = os.WEXITED | os.WNOHANG | os.WNOWAIT
        if self.process.returncode is not None or os.waitid(os.P_PID, self.process.pid, unseen):
            self.ended = time.monotonic()
            self.read_processor_time()
            self.code = self.process.wait()

    def read_memory(self):
        with suppress(OSError):
            self.peak_mib = max(self.peak_mib, memory.peak_mib(self.process))

    def read_processor_time(self):
        while self.process.returncode is None:
            with suppress(FileNotFoundError, ProcessLookupError):  # A thread or child just ended.
                self.processor_seconds = spent_by(self.process.pid)
                return

    def fate(self, zero):
        """Times are counted from `zero`."""
        end = "still ran at the end"
        if self.ended is not None:
            end = f"exited with {self.code} at {self.ended - zero:.2f} s"
        start = f"Started at {self.started - zero:.2f} s"
        return f"{start}, {end}, and took {self.processor_seconds:.2f} s of processor time."
