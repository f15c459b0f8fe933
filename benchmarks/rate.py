"""Whether multicast finds its own rate, and leaves room for TCP. Needs root.

One host has a folder, and the others nothing. They hang on a switch, and the folder is as large as
a link carries in --seconds. Times are those of benchmarks.racing.agents, so they include starting.
"""

import argparse
import signal
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks import table
from benchmarks.racing import agents, network
from benchmarks.racing.heat import Heat
from mergecast.agents import samples
from support import lan, stock_buffers
from support.brokers import MOSQUITTO

MIB = 1024 * 1024
FIXED_SHARES = (0.85, 0.95, 1.0)
MOST_TIME_RATIO, MOST_WITH_STOCK_BUFFERS = 1.2, 1.3
TCP_CONTROLS = ("cubic", "bbr")
FASTEST_WITH_COMPANY = 100
"""Above this many Mbit/s, a second receiver or a TCP flow would measure the processor."""

_FLOW = [sys.executable, "-I", Path(__file__).parent / "racing" / "tcp_flow.py"]
_FLOW_PORT = 5201
_WIRE_PER_TCP_BYTE = 1514 / 1448


class Reading(NamedTuple):
    at: float
    tcp_bytes: float
    multicast_bytes: float


@contextmanager
def heat_and_bystander(mbit, original):
    count = 3 if mbit <= FASTEST_WITH_COMPANY else 2
    with (
        TemporaryDirectory() as scratch,
        network.hosts_on("switch", count + 1, mbit) as (*hosts, bystander),
        Heat(hosts, mbit, original, Path(scratch), damaged=False) as heat,
    ):
        yield heat, bystander


def alone(mbit, original, **tuning):
    with heat_and_bystander(mbit, original) as (heat, _):
        agents.run(heat, agents.Tuning(**tuning))
    return heat.outcome.seconds


def beside_tcp(mbit, original, control):
    """The flow is there first. It meets the datagrams in the switch's queue to one receiver."""
    with heat_and_bystander(mbit, original) as (heat, bystander):
        host = heat.hosts[-1]
        end = host.address, _FLOW_PORT
        sink = heat.start_daemon(host, _FLOW_PORT, *_FLOW, "receive", *end)
        heat.start(bystander, *_FLOW, "send", *end, control)
        sink.wait_for_output("\n", times=10)  # By then it has filled the queue.
        agents.run(heat, agents.Tuning())
        readings = [Reading(*map(float, line.split())) for line in sink.stdout.splitlines()]
    return heat.outcome.seconds, tcp_share(readings, mbit)


def tcp_share(readings, mbit):
    """Of the link, while the middle 80% of the datagrams came. Before and after, it has it all."""
    total = readings[-1].multicast_bytes
    first, last = (
        next(each for each in readings if each.multicast_bytes >= part * total)
        for part in (0.1, 0.9)
    )
    assert last.at > first.at, "the transfer was too short to measure: raise --seconds"
    carried = (last.tcp_bytes - first.tcp_bytes) * _WIRE_PER_TCP_BYTE
    return carried / (last.at - first.at) / (mbit * 125_000)


def compare(mbit, seconds):
    size = round(mbit * 125_000 * seconds)
    with TemporaryDirectory() as scratch:
        samples.make_up_folder(original := Path(scratch, "data"), size, seed=1)
        rates = (f"{mbit * each:g}Mbit" for each in FIXED_SHARES)
        fixed = [alone(mbit, original, options=["--rate", rate]) for rate in rates]
        found, stock = alone(mbit, original), alone(mbit, original, command=stock_buffers.COMMAND)
        shared = [""] * len(TCP_CONTROLS)
        if mbit <= FASTEST_WITH_COMPANY:
            runs = (beside_tcp(mbit, original, control) for control in TCP_CONTROLS)
            shared = [f"{slowed:.1f} s, {share:.0%}" for slowed, share in runs]
    times = (f"{each:.1f} s" for each in (*fixed, found))
    ratio = table.against(found / min(fixed), MOST_TIME_RATIO)
    cramped = table.against(stock / found, MOST_WITH_STOCK_BUFFERS)
    table.row(f"{mbit:,} Mbit/s", f"{size / MIB:.0f} MiB", *times, ratio, cramped, *shared)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--mbit", type=int, nargs="+", default=[10, 100, 1000], help="the rates of the links")
    add("--seconds", type=float, default=8, help="how long a link needs for the folder")
    options = parser.parse_args()
    if reason := lan.why_unavailable() if MOSQUITTO else "install Debian's mosquitto":
        sys.exit(f"cannot run: {reason}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # to remove the hosts and copies
    fixed = (f"`--rate` at {share:.0%}" for share in FIXED_SHARES)
    beside = (f"Beside {control}, and its share" for control in TCP_CONTROLS)
    table.head("Link", "Folder", *fixed, "No `--rate`", "Over the best", "Stock buffers", *beside)
    for mbit in options.mbit:
        compare(mbit, options.seconds)


if __name__ == "__main__":
    main()
