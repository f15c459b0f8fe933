"""What a first copy and an update cost a room on the wire, beside `rsync -az` to one machine.

The files are Python's own library. It needs root to make the hosts, but `share`, `join` and rsync
run as an ordinary user, with no options of their own. Each copy is compared with the original.
"""

import argparse
import os
import random
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks import table
from benchmarks.race import positive
from benchmarks.racing import network, sharing, user
from benchmarks.racing.heat import Heat
from support import lan
from support.programs import MERGECAST
from support.shares import ticket_of

MIB = 1024 * 1024
RSYNC_PORT, _FILES_EDITED = 8873, 30


class Cost(NamedTuple):
    mib: float
    seconds: float


class Lab(Heat):
    """The first host has the folder, and the last one is rsync's."""

    def __init__(self, hosts, scratch):
        original = scratch / "data"
        super().__init__(hosts, None, original, scratch, damaged=False, user=user.User(scratch))
        self.lay_out(needs_source=True)
        settings = scratch / "rsyncd.conf"
        plain = "use chroot = no\nmunge symlinks = no\nlog file = /dev/null\n"
        settings.write_text(f"{plain}[data]\npath = {original}\n")
        daemon = "rsync", "--daemon", "--no-detach", f"--port={RSYNC_PORT}", f"--config={settings}"
        self.start_daemon(hosts[0], RSYNC_PORT, *daemon)

    def pass_on(self):
        """Bring all copies up to date, and return our cost and rsync's."""
        user.hand_over(self.original)
        source, *joiners, other = self.hosts
        sharer = self.start(source, *MERGECAST, "share", self.original)
        ticket, pairs = ticket_of(sharer), zip(joiners, self.folders[1:], strict=False)
        ours = self._cost([(host, *MERGECAST, "join", ticket, folder) for host, folder in pairs])
        sharer.process.terminate()
        sharer.process.wait()
        url = f"rsync://{source.address}:{RSYNC_PORT}/data/"
        theirs = self._cost([(other, "rsync", "-az", url, self.folders[-1])])
        for folder in self.folders[1:]:
            compare = "diff", "-rq", "--no-dereference", "--exclude=.mergecast"
            subprocess.run([*compare, self.original, folder], check=True)
        return ours, theirs

    def forget_joins(self):
        """The copies are then like any that were made by other means."""
        for folder in self.folders[1:-1]:
            shutil.rmtree(folder / ".mergecast")

    def _cost(self, commands):
        os.sync()
        sent, start = network.wire_bytes(self.hosts), time.monotonic()
        self.finish([self.start(*command) for command in commands])
        return Cost((network.wire_bytes(self.hosts) - sent) / MIB, time.monotonic() - start)


def library(lab, joiners):
    """Each step gives a case's name, and its target in MiB from rsync's cost."""
    yield "A first copy of the library", lambda rsync: 1.5 * rsync.mib
    yield "Nothing changed", lambda _: 0.1 * joiners
    sources = sorted(lab.original.rglob("*.py"))
    for path in random.Random(1).sample(sources, _FILES_EDITED):
        lines = path.read_bytes().splitlines(keepends=True)
        lines.insert(len(lines) // 2, b"# This line is new.\n")
        path.write_bytes(b"".join(lines))
    yield f"{_FILES_EDITED} source files edited", lambda _: 1


def archive(lab, _joiners):
    yield "A first copy of a tar", lambda rsync: 1.5 * rsync.mib
    _write_tar(lab.original, [Path(__file__)])
    yield "A file added at its start", lambda _: 1
    _write_tar(lab.original, [Path(table.__file__), Path(__file__)])
    lab.forget_joins()
    yield "The same, to copies that were never joined", lambda _: 1


def _copy_library(folder):
    ignored = shutil.ignore_patterns("site-packages", "dist-packages", "__pycache__")
    shutil.copytree(sysconfig.get_path("stdlib"), folder, symlinks=True, ignore=ignored)


def _write_tar(folder, first=()):
    folder.mkdir(exist_ok=True)
    top = Path(sysconfig.get_path("stdlib"))
    sources = sorted(p for p in top.rglob("*.py") if not any("-packages" in n for n in p.parts))
    with tarfile.open(folder / "sources.tar", "w") as tar:
        for path in (*first, *sources):
            tar.add(path, path.name if path in first else path.relative_to(top))
    # rsync passes over a file whose size and second are the same.
    os.utime(folder / "sources.tar", (len(first), 1_700_000_000 + len(first)))


def _measure(story, make, options, results):
    hosts_on = network.hosts_on("switch", options.joiners + 2, options.mbit)
    with TemporaryDirectory() as folder, hosts_on as hosts:
        make(Path(folder, "data"))
        with Lab(hosts, Path(folder)) as lab:
            for name, target in story(lab, options.joiners):
                files = [path for path in lab.original.rglob("*") if path.is_file()]
                size = f"{len(files):,}, {sum(path.stat().st_size for path in files) / MIB:.0f} MiB"
                results.setdefault((name, size), (target, []))[1].append(lab.pass_on())
            if options.logs:
                lab.keep_logs(options.logs / story.__name__)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--joiners", type=positive, default=3)
    parser.add_argument("--mbit", type=positive, default=100, help="of each host's link")
    parser.add_argument("--runs", type=positive, default=3)
    parser.add_argument("--logs", type=Path, metavar="DIR", help="keep what each process printed")
    options, results = parser.parse_args(), {}
    if reason := lan.why_unavailable() or (not shutil.which("rsync") and "install rsync"):
        sys.exit(f"cannot run: {reason}")
    sharing.compile_as_pip_does()
    for _ in range(options.runs):
        _measure(library, _copy_library, options, results)
        _measure(archive, _write_tar, options, results)
    titles = "MiB from all hosts", "Worst", "Seconds", "rsync's MiB", "rsync's seconds"
    table.head("Case", "Files", *titles)
    for (name, size), (target, runs) in results.items():
        ours, theirs = (
            Cost(*map(median, zip(*each, strict=True))) for each in zip(*runs, strict=True)
        )
        most, worst = round(target(theirs), 2), max(cost.mib for cost, _ in runs)
        costs = table.against(ours.mib, most), table.against(worst, most), f"{ours.seconds:.1f}"
        table.row(name, size, *costs, f"{theirs.mib:.2f}", f"{theirs.seconds:.1f}")


if __name__ == "__main__":
    main()
