"""How soon a small change reaches a room that follows, and what an idle follower costs.

It needs root to make the hosts, but all commands run as an ordinary user, with no options but for
the names. The baseline is `rsync -a` to every machine at once, after the same change.
"""

import argparse
import os
import random
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import table
from benchmarks.race import positive
from benchmarks.racing import network, sharing
from benchmarks.racing.heat import PATIENCE, spent_by
from benchmarks.updates import RSYNC_PORT, Lab
from support import lan
from support.programs import MERGECAST
from support.shares import ticket_of

_MOST_SECONDS, _MOST_PERCENT, _MOST_MIB = 3, 0.5, 90
_SETTLING_TIME = 5


class Room(Lab):
    def open(self):
        self._changes = 0
        ticket = ticket_of(self.start(self.hosts[0], *MERGECAST, "publish", self.original))
        self.followers = [
            self.start(host, *MERGECAST, "join", ticket, folder, "--follow", "--id", host.address)
            for host, folder in zip(self.hosts[1:], self.folders[1:], strict=True)
        ]
        self.wait_for(1)

    def wait_for(self, version):
        for follower in self.followers:
            follower.wait_for_output(f"is at version {version},", timeout=PATIENCE)

    def change(self):
        """The seconds from starting `publish` until all have said that the version is in."""
        self._changes += 1
        path = self.original / _name(self._changes)
        path.write_bytes(b"change %d\n%b" % (self._changes, path.read_bytes()))
        start = time.monotonic()
        command = self.start(self.hosts[0], *MERGECAST, "publish", self.original)
        self.wait_for(self._changes + 1)
        seconds = time.monotonic() - start
        command.finish()
        self.forget(command)
        copies = (folder / _name(self._changes) for folder in self.folders[1:])
        assert {each.read_bytes() for each in copies} == {path.read_bytes()}
        return seconds

    def by_rsync(self):
        url, start = f"rsync://{self.hosts[0].address}:{RSYNC_PORT}/data/", time.monotonic()
        pairs = zip(self.hosts[1:], self.folders[1:], strict=True)
        self.finish(
            [self.start(host, "rsync", "-a", url, f"{folder}-rsync") for host, folder in pairs]
        )
        return time.monotonic() - start

    def idle(self, seconds):
        """The largest share of a core in percent, and the most memory in MiB."""
        time.sleep(_SETTLING_TIME)
        pids = [each.process.pid for each in self.followers]
        before = list(map(spent_by, pids))
        time.sleep(seconds)
        spent = max(spent_by(pid) - earlier for pid, earlier in zip(pids, before, strict=True))
        pages = max(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids)
        return 100 * spent / seconds, pages * os.sysconf("SC_PAGESIZE") / 2**20


def _name(number):
    return f"{number % 100:02}/file-{number}.txt"


def _make_files(folder, count):
    chance = random.Random(1)
    for number in range(count):
        (path := folder / _name(number)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(chance.randbytes(chance.randrange(50, 2000)).hex())


def _in_a_room(options, followers, measure):
    with TemporaryDirectory() as folder, network.hosts_on("switch", followers + 1, 100) as hosts:
        _make_files(Path(folder, "data"), options.files)
        with Room(hosts, Path(folder)) as room:
            try:
                room.open()
                measure(room, options)
            finally:
                if options.logs:
                    room.keep_logs(options.logs / measure.__name__)


def speed(room, options):
    room.by_rsync()
    runs = []
    for _ in range(options.runs):
        os.sync()
        time.sleep(_SETTLING_TIME)
        runs.append((room.change(), room.by_rsync()))
    ours, theirs = zip(*runs, strict=True)
    table.head("Followers", "Seconds", "Worst", "rsync's seconds", "Ratio")
    times = (table.against(each, _MOST_SECONDS) for each in (median(ours), max(ours)))
    ratio = median(ours) / median(theirs)
    table.row(len(room.followers), *times, f"{median(theirs):.2f}", f"{ratio:.2f}")


def rest(room, options):
    table.head("After version", "Percent of a core", "MiB")
    for version, changes in ((1, 0), (options.versions, options.versions - 1)):
        for _ in range(changes):
            room.change()
        percent, mib = room.idle(options.idle)
        table.row(
            version, table.against(percent, _MOST_PERCENT), table.against(mib, _MOST_MIB, ".0f")
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", choices=["speed", "rest"])
    add("--files", type=positive, default=10_000)
    add("--followers", type=positive, default=16, help="for the speed; the rest takes two")
    add("--runs", type=positive, default=5)
    add("--versions", type=positive, default=200)
    add("--idle", type=positive, default=60, metavar="S")
    add("--logs", type=Path, metavar="DIR", help="keep what each process printed")
    options = parser.parse_args()
    if reason := lan.why_unavailable():
        sys.exit(f"cannot run: {reason}")
    sharing.compile_as_pip_does()
    for followers, measure in ((options.followers, speed), (2, rest)):
        if options.only in (None, measure.__name__):
            _in_a_room(options, followers, measure)


if __name__ == "__main__":
    main()
