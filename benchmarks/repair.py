"""Whole repairs: pieces sent against the minimum, memory, and how time grows with size."""

import asyncio
import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mergecast.agents import describe, repair, samples
from mergecast.agents.local import run_swarm
from mergecast.protocol.folders.layout import Layout
from support.brokers import running_mosquitto

MIB = 1024 * 1024

# Runs the command line, and reports its peak memory and the processor time of its main parts.
INSTRUMENTED = """
import collections, functools, json, sys, time
from mergecast.agents.disk.store import FolderStore
from mergecast.cli.main import run
from mergecast.protocol.coding import kernel, linear
from mergecast.protocol.folders.layout import Extent
from mergecast.protocol.session.session import Session

spent = collections.Counter({"start-up": time.process_time()})
def timed(owner, name, part):
    plain = getattr(owner, name)
    def wrapper(*arguments):
        start = time.thread_time()
        try:
            return plain(*arguments)
        finally:
            spent[part] += time.thread_time() - start
    setattr(owner, name, wrapper)
timed(kernel, "multiply", "coding kernel")
timed(Extent, "matches", "SHA-256")
for name in ("read", "write", "finish"):
    timed(FolderStore, name, "disk")
for name in ("advance", "receive"):
    timed(Session, name, "negotiation and state machine")
code = run(sys.argv[1:])
spent["MQTT and the rest"] = time.process_time() - spent.total()
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps({"peak": peak / 1024, "spent": spent}))
sys.exit(code)
"""


@contextmanager
def damaged_copies(size, agents, loss, seed, piece_size=65536):
    """The manifest and the copies' folders. On leaving, every copy must equal the original."""
    with TemporaryDirectory() as name:
        original, copies = Path(name, "original"), [Path(name, str(n)) for n in range(agents)]
        samples.make_up_folder(original, size, seed)
        layout = Layout(describe(original, piece_size=piece_size))
        kept = samples.surviving_pieces(layout.piece_count, agents, loss, seed)
        for copy, pieces in zip(copies, kept, strict=True):
            samples.copy_pieces(layout, original, copy, pieces)
        Path(name, "manifest.json").write_bytes(layout.manifest.to_bytes())
        yield layout.manifest, copies
        assert not any(samples.differing_files(layout.manifest, original, copy) for copy in copies)


def sent_and_minimum(broker, *scenario):
    with damaged_copies(*scenario) as (manifest, copies):
        own = {copy.name: {"manifest": manifest, "folder": copy} for copy in copies}
        options = {"swarm": None, "processes": False, "timeout": 300, "on_event": None}
        results = asyncio.run(run_swarm(repair, own, broker=broker, **options))
    return sum(result.pieces_sent for result in results), results[0].minimum


def pieces_sent(broker):
    runs = 200
    outcomes = [
        sent_and_minimum(broker, 200 * 1024, 3 + s % 6, 0.1 * (1 + s % 5), s, 1024)
        for s in range(runs)
    ]
    exact = sum(sent == minimum for sent, minimum in outcomes)
    print(f"One generation: exactly the minimum was sent in {exact} of {runs} runs", flush=True)
    sent, minimum = sent_and_minimum(broker, 256 * MIB, 16, 0.1, 1)
    print(
        f"16 agents, 256 MiB, 10% loss: {sent} sent, minimum {minimum}, ratio {sent / minimum:.3f}"
    )


def four_processes(broker, size):
    with damaged_copies(size, 4, 0.1, 1) as (_, copies):
        subprocess.run(["sync"], check=True)
        shared = ["agent", "--broker", str(broker), "--swarm", "s", "--expect", "4", "--json"]
        shared += ["--manifest", copies[0].with_name("manifest.json")]
        start = time.perf_counter()
        processes = [
            subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-c",
                    INSTRUMENTED,
                    *shared,
                    "--id",
                    copy.name,
                    "--dir",
                    copy,
                ],
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            for copy in copies
        ]
        reports = [json.loads(process.communicate()[0].splitlines()[-1]) for process in processes]
        seconds = time.perf_counter() - start
        assert not any(process.returncode for process in processes)
    peak = max(report["peak"] for report in reports)
    print(f"| {size // MIB} MiB | {seconds:.1f} s | {peak:.0f} MiB |", flush=True)
    return seconds, sum((Counter(report["spent"]) for report in reports), Counter())


def main():
    with running_mosquitto() as broker:
        pieces_sent(broker)
        print("\n| Size | Time | Peak memory of an agent |\n| --- | --- | --- |")
        small, _ = four_processes(broker, 100 * MIB)
        large, spent = four_processes(broker, 1024 * MIB)
    print(f"\nTime grows {large / small:.1f}-fold.\n\n| Part | Processor time |\n| --- | --- |")
    for part, seconds in spent.most_common():
        print(f"| {part} | {seconds / spent.total():.0%} |")


if __name__ == "__main__":
    main()
