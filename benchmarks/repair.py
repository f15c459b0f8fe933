"""Whole repairs on loopback: pieces sent against the minimum, memory, and how time grows."""

import argparse
import asyncio
import os
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import memory, table
from benchmarks.racing import copies
from mergecast.agents import describe, repair, samples
from mergecast.agents.local import run_swarm
from mergecast.protocol.limits import MAX_PACKETS
from support.brokers import running_mosquitto, wait_for
from support.programs import Program

MIB = 1024 * 1024
PATIENCE = 3600

# The size, the agents, the piece size if it is not the default, and the target for memory in MiB.
SIZES = {
    "100MiB": (100 * MIB, 4, None, None),
    "1GiB": (1024 * MIB, 4, None, 250),
    "10GiB": (10 * 1024 * MIB, 2, None, None),  # With two agents it needs 32 GiB of disk.
    "most-pieces": (MAX_PACKETS * 1024, 4, 1024, None),
}


@contextmanager
def damaged_copies(size, agents, share, seed, piece_size=None):
    """The manifest and the copies' folders. On leaving, every copy must equal the original."""
    with TemporaryDirectory() as name:
        original, folders = Path(name, "original"), [Path(name, str(n)) for n in range(agents)]
        samples.make_up_folder(original, size, seed)
        manifest = describe(original, version=2, piece_size=piece_size)
        copies.damaged(original, folders, share, manifest.piece_size, seed)
        yield manifest, folders
        for folder in folders:
            copies.check(original, folder)


def sent_and_minimum(broker, *scenario):
    with damaged_copies(*scenario) as (manifest, folders):
        own = {folder.name: {"manifest": manifest, "folder": folder} for folder in folders}
        options = {"swarm": None, "processes": False, "timeout": 300, "on_event": None}
        results = asyncio.run(run_swarm(repair, own, broker=broker, **options))
    return sum(result.pieces_sent for result in results), results[0].minimum


def pieces_sent(broker, runs):
    table.head("What", "Measured")
    outcomes = [
        sent_and_minimum(broker, 200 * 1024, 3 + s % 6, 0.1 * (1 + s % 5), s, 1024)
        for s in range(runs)
    ]
    exact = sum(sent == minimum for sent, minimum in outcomes)
    what = "200 pieces, 3 to 8 agents, 10 to 50% damage: runs that send exactly α* pieces"
    table.row(what, f"{exact} of {runs} (target 99%)")
    sent, minimum = sent_and_minimum(broker, 256 * MIB, 16, 0.1, 1)
    ratio = table.against(sent / minimum, 1.02, ".3f")
    table.row("16 agents, 256 MiB, 10% damage: pieces sent over α*", f"{sent} / {minimum}, {ratio}")


def in_processes(broker, size, count, piece_size, target):
    with (
        damaged_copies(size, count, 0.1, 1, piece_size) as (manifest, folders),
        ExitStack() as stack,
    ):
        (path := folders[0].with_name("manifest.json")).write_bytes(manifest.to_bytes())
        shared = ["agent", "--broker", broker, "--swarm", "s", "--expect", count]
        os.sync()
        start, peak = time.monotonic(), 0
        agents = [Program(*shared, "--manifest", path, "--id", f.name, "--dir", f) for f in folders]
        for agent in agents:
            stack.callback(agent.close)

        def have_ended():
            nonlocal peak
            peak = max(peak, *(memory.peak_mib(agent.process) for agent in agents))
            return all(agent.process.poll() is not None for agent in agents)

        wait_for(have_ended, "the last agent to exit", PATIENCE)
        seconds = time.monotonic() - start
        for agent in agents:
            agent.finish()
    pieces = f"{size // manifest.piece_size:,} of {manifest.piece_size // 1024} KiB"
    table.row(
        f"{size // MIB:,} MiB",
        pieces,
        count,
        f"{seconds:.1f} s",
        table.against(peak, target, ".0f"),
    )
    return seconds


def main():
    parser, parts = argparse.ArgumentParser(description=__doc__), ["sent", *SIZES]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--runs", type=int, default=200, help="how many small repairs")
    options = parser.parse_args()
    with running_mosquitto() as broker:
        if "sent" in options.only:
            pieces_sent(broker, options.runs)
        if sizes := [name for name in options.only if name in SIZES]:
            table.head("Size", "Pieces", "Agents", "Time", "Peak MiB of an agent")
        seconds = {name: in_processes(broker, *SIZES[name]) for name in sizes}
    if seconds.keys() >= {"100MiB", "1GiB"}:
        growth = table.against(seconds["1GiB"] / seconds["100MiB"], 12, ".1f")
        print(f"\nFrom 100 MiB to 1 GiB, time grows by a factor of {growth}.")


if __name__ == "__main__":
    main()
