"""One run of a sharer and its joiners, which is measured whether or not it ends well."""

import fcntl
import math
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.racing import copies, network, user
from benchmarks.racing.heat import Heat
from benchmarks.rooms.member import Member
from mergecast.agents import samples
from support.brokers import wait_for
from support.programs import MERGECAST
from support.shares import ticket_of

MIB = 1024 * 1024
_GRACE_SECONDS = 5


class RunError(Exception):
    """Its text is short enough for a table."""


class Room(Heat):
    """The first host shares. The clock starts with the first joiner."""

    def __init__(self, hosts, original, scratch, limit):
        super().__init__(
            hosts, None, original, scratch, damaged=False, user=user.User(original.parent)
        )
        self.size = sum(file.stat().st_size for file in original.iterdir())
        self.limit, self.members, self.problem = limit, [], None
        self.sharer = self.ticket = None
        self._restart_clock()

    @property
    def now(self):
        return time.monotonic() - self.zero

    def share(self, *, together=False):
        options = ["--expect", len(self.hosts), "--together"] if together else []
        self.sharer = self._launch(0, *MERGECAST, "share", self.original, *options)
        try:
            self.ticket = ticket_of(self.sharer.program)
        except AssertionError as error:
            raise RunError("failed: the sharer printed no ticket") from error
        os.sync()  # or the joiners would pay for writing what was laid out
        self._restart_clock()

    def join(self, number, prefix=()):
        return self._launch(number, *prefix, *MERGECAST, "join", self.ticket, self.folders[number])

    def join_at_once(self, prefixes=None):
        """All wait behind a lock, since the first would otherwise slow the launch of the last."""
        with (gate := self.scratch / "gate").open("w") as lock:
            user.hand_over(gate)
            fcntl.flock(lock, fcntl.LOCK_EX)
            behind = ["flock", "--shared", "--no-fork", gate]
            joiners = [
                self.join(number, [*behind, *(prefixes or {}).get(number, ())])
                for number in range(1, len(self.hosts))
            ]
            for joiner in joiners:
                name = Path(f"/proc/{joiner.process.pid}/comm")
                wait_for(lambda name=name: name.read_text() == "flock\n", "a joiner's launch")
            self._restart_clock()
        for joiner in joiners:
            joiner.started = self.zero
        return joiners

    def wait(self, condition, meanwhile=lambda: None):
        """Whether the condition came true within the limit."""

        def is_over():
            for member in self.members:
                member.look()
            meanwhile()
            return condition() or self.now > self.limit

        wait_for(is_over, "the room", math.inf)
        return condition()

    def see_out(self, joiners, meanwhile=lambda: None):
        """Wait for them to exit well. The last exit is the room's time."""

        def failed():
            return next((each for each in (self.sharer, *joiners) if each.code), None)

        self.wait(lambda: failed() or all(each.code == 0 for each in joiners), meanwhile)
        if member := failed():
            raise RunError(f"failed: {member.name} exited with {member.code} at {self.now:.0f} s")
        if (done := sum(each.code == 0 for each in joiners)) < len(joiners):
            raise RunError(f"unfinished: {done} of {len(joiners)} in {self.limit} s")
        self.outcome.seconds = max(each.ended for each in joiners) - self.zero

    def end(self):
        """Take the totals, and stop what still runs."""
        for member in self.members:
            member.look()
            member.read_processor_time()
        spent = sum(member.processor_seconds for member in self.members)
        self.outcome.processor_seconds = spent - self._spent_before
        for member in self.members:
            if member is not self.sharer:
                member.process.kill()
        if self.sharer:
            self.sharer.process.terminate()  # so that it takes its broker with it
            with suppress(subprocess.TimeoutExpired):
                self.sharer.process.wait(_GRACE_SECONDS)
        self.outcome.wire_bytes = network.wire_bytes(self.hosts)

    def check_copies(self):
        """Of all that exited well, also in a room that others did not finish."""
        claimed = {member.name for member in self.members if member.code == 0}
        for host, folder in zip(self.hosts[1:], self.folders[1:], strict=True):
            if host.address in claimed:
                try:
                    copies.check(self.original, folder)
                except (AssertionError, FileNotFoundError) as error:
                    raise RunError(f"failed: the copy of {host.address} is wrong") from error

    def keep_logs(self, folder):
        super().keep_logs(folder)
        for member in self.members:
            with (folder / f"{self._names[member.program]}.log").open("a") as log:
                print(member.fate(self.zero), file=log)

    def _launch(self, number, *command):
        host = self.hosts[number]
        self.members.append(member := Member(host.address, self.start(host, *command)))
        return member

    def _restart_clock(self):
        for member in self.members:
            member.read_processor_time()
        self._spent_before = sum(member.processor_seconds for member in self.members)
        self.zero = time.monotonic()


@contextmanager
def opened(name, hosts, mib, options):
    """A failure ends the block and becomes the room's `problem`, so that other cases go on."""
    with TemporaryDirectory() as folder:
        samples.make_up_folder(original := Path(folder, "data"), mib * MIB, seed=1)
        (scratch := Path(folder, "copies")).mkdir()
        user.hand_over(Path(folder))
        with Room(hosts, original, scratch, options.limit) as room:
            room.lay_out(needs_source=True)
            try:
                with _noting(room, name):
                    yield room
            finally:
                room.end()
                if options.logs:
                    room.keep_logs(options.logs / name)
            with _noting(room, name):
                room.check_copies()


@contextmanager
def _noting(room, name):
    try:
        yield
    except (RunError, AssertionError) as error:
        room.problem = str(error) if isinstance(error, RunError) else "failed"
        print(f"{name}: {error}", error.__cause__ or "", file=sys.stderr)
