"""What compression costs in time where it cannot help: on random data, and on a link without limit.

One host shares, and one joins. The baseline is the same joiner without the feature `zstd`. The two
take turns, and the ratio is that of their median times.
"""

import argparse
import random
import shutil
import sys
import sysconfig
from itertools import cycle
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import table
from benchmarks.race import positive
from benchmarks.racing import network, sharing, user
from benchmarks.racing.heat import Heat
from support import lan
from support.programs import MERGECAST
from support.shares import ticket_of

MIB = 1024 * 1024
_TARGET = 1.05
_WITHOUT = """
import runpy
from mergecast.protocol.transfer import folder
folder.FEATURES = tuple(name for name in folder.FEATURES if name != "zstd")
runpy.run_module("mergecast.cli", run_name="__main__")
"""


def noise(file, size):
    chance = random.Random(1)
    while file.tell() < size:
        file.write(chance.randbytes(MIB))


def text(file, size):
    """Python's own sources. They repeat, but never at the same place in a piece."""
    sources = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    for number, source in enumerate(cycle(sources)):
        if file.tell() >= size:
            return
        file.write(b"# %d\n%b" % (number, source.read_bytes()))


def _run(hosts, scratch, command, via):
    original = scratch / "data"
    with Heat(hosts, None, original, scratch, damaged=False, user=user.User(scratch)) as heat:
        heat.lay_out(needs_source=True)
        ticket = ticket_of(heat.start(hosts[0], *MERGECAST, "share", original))
        with heat.timed():
            options = ["--via", via] if via != "auto" else []
            heat.finish([heat.start(hosts[1], *command, "join", ticket, heat.folders[1], *options)])
    shutil.rmtree(heat.folders[1].parent)
    return heat.outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=positive, default=512)
    parser.add_argument("--runs", type=positive, default=5)
    parser.add_argument(
        "--via", nargs="+", choices=["auto", "broadcast"], default=["auto", "broadcast"]
    )
    options = parser.parse_args()
    if reason := lan.why_unavailable():
        sys.exit(f"cannot run: {reason}")
    sharing.compile_as_pip_does()
    commands = MERGECAST, [sys.executable, "-P", "-c", _WITHOUT]
    table.head(
        "Data", "--via", "Seconds (worst)", "Without (worst)", "Ratio", "MiB sent", "Without"
    )
    for make in (noise, text):
        with TemporaryDirectory() as folder, network.hosts_on("switch", 2, None) as hosts:
            (original := Path(folder, "data")).mkdir()
            with (original / "file").open("wb") as file:
                make(file, options.mib * MIB)
            for via in options.via:
                runs = [
                    [_run(hosts, Path(folder), c, via) for c in commands]
                    for _ in range(options.runs)
                ]
                _show(make.__name__, via, *zip(*runs, strict=True))


def _show(data, via, *sides):
    times = [[outcome.seconds for outcome in side] for side in sides]
    ratio = table.against(median(times[0]) / median(times[1]), _TARGET)
    sent = (f"{median(outcome.wire_bytes for outcome in side) / MIB:.0f}" for side in sides)
    table.row(data, via, *(f"{median(each):.2f} ({max(each):.2f})" for each in times), ratio, *sent)


if __name__ == "__main__":
    main()
