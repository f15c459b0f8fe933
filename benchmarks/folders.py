"""Whether a repair's cost follows the damage, and how it grows with the number of files."""

import argparse
import json
import os
import random
import secrets
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

from support.brokers import MOSQUITTO, running_mosquitto
from support.programs import MERGECAST

MIB = 1024 * 1024
BAD_BYTES = 4
MOST_TIME_RATIO, MOST_BACKUP, MOST_GROWTH, MOST_MIB = 2, 4 * MIB, 12, 365
LOCAL = ["--interface", "127.0.0.1"]
RSYNC = ["rsync", "-I", "--inplace", "--no-whole-file", "--fsync"]


class Cost(NamedTuple):
    seconds: float
    peak_mib: float
    """Of the largest process. Linux counts ours as its start, so this one is kept small."""


def cost_of(*commands):
    """Of running these side by side, from the first one's start to the last one's end."""
    os.sync()  # Nobody pays for writing out what the preparation left in memory.
    with TemporaryFile() as log:
        start, peak = time.perf_counter(), 0
        processes = [subprocess.Popen(each, stdout=log, stderr=log) for each in commands]
        for process in processes:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode, peak = os.waitstatus_to_exitcode(status), max(peak, usage.ru_maxrss)
        seconds = time.perf_counter() - start
        log.seek(0)
        assert not any(each.returncode for each in processes), log.read().decode()[-2000:]
    return Cost(seconds, peak / 1024)


def describe(scratch):
    options = ["--manifest-version", "2", "-o", scratch / "manifest"]
    return cost_of([*MERGECAST, "manifest", scratch / "original", *options])


def repair(broker, scratch):
    shared = [*MERGECAST, "agent", "--broker", str(broker), "--swarm", secrets.token_hex(4)]
    shared += ["--expect", "2", "--manifest", scratch / "manifest"]
    cost = cost_of(
        *([*shared, "--id", id_, "--dir", scratch / id_] for id_ in ("original", "copy"))
    )
    check_copy(scratch)
    return cost


def check_copy(scratch):
    compare = ["rsync", "-rlptn", "--checksum", "--itemize-changes", "--exclude", "/.mergecast"]
    differences = subprocess.check_output([*compare, f"{scratch}/original/", f"{scratch}/copy/"])
    assert not differences, differences[:2000]


@contextmanager
def shared(scratch):
    """Gives a function that joins the share. Its memory is the joiner's or the sharer's."""
    command = [*MERGECAST, "share", scratch / "original", "--json", *LOCAL]
    env = {**os.environ, "XDG_STATE_HOME": str(scratch / "state")}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=env
    ) as sharer:

        def join():
            seconds, peak_mib = cost_of([*MERGECAST, "join", ticket, scratch / "copy", *LOCAL])
            check_copy(scratch)
            status = Path(f"/proc/{sharer.pid}/status").read_text()
            return Cost(seconds, max(peak_mib, int(status.split("VmHWM:")[1].split()[0]) / 1024))

        try:
            ticket = json.loads(sharer.stdout.readline())["ticket"]
            yield join
        finally:
            sharer.terminate()


def spoil(path, size, *, keep_time=False):
    """Each byte lies in another piece, which is the worst case."""
    status = path.stat()
    with path.open("r+b") as file:
        for number in range(BAD_BYTES):
            offset = size * (2 * number + 1) // (2 * BAD_BYTES)
            (byte,) = os.pread(file.fileno(), 1, offset)
            os.pwrite(file.fileno(), bytes([byte ^ 0xFF]), offset)
    if keep_time:
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def bad_bytes(broker, scratch, mib, rounds):
    original, copy, chance = scratch / "original/image", scratch / "copy/image", random.Random(1)
    original.parent.mkdir()
    with original.open("wb") as file:
        file.writelines(chance.randbytes(MIB) for _ in range(mib))
    shutil.copytree(original.parent, copy.parent)
    print(f"{BAD_BYTES} bad bytes in {mib:,} MiB, whose manifest takes", end=" ")
    print(f"{describe(scratch).seconds:.1f} s to make.\n")
    print("| Command | rsync | Mergecast | Median ratio | Worst | Largest backup |")
    print("| --- " * 6 + "|", flush=True)
    race = partial(race_rsync, original, copy, rounds)
    is_met = race("agent", partial(repair, broker, scratch))
    with shared(scratch) as join:
        is_met &= race("join, the time put back", join, keep_time=True)
        is_met &= race("join, another time", join)
    print(
        f"\nTargets: a ratio of {MOST_TIME_RATIO}, and a backup under {MOST_BACKUP // MIB} MiB.\n"
    )
    return is_met


def race_rsync(original, copy, rounds, label, mend, *, keep_time=False):
    theirs, ours, backups, status = [], [], [], original.stat()
    for _ in range(rounds):
        spoil(copy, status.st_size)
        theirs.append(cost_of([*RSYNC, original, copy]).seconds)
        subprocess.run(["cmp", original, copy], check=True)
        os.utime(copy, ns=(status.st_atime_ns, status.st_mtime_ns))
        spoil(copy, status.st_size, keep_time=keep_time)
        ours.append(mend().seconds)
        own_folder = copy.with_name(".mergecast")
        backups.append(sum(path.lstat().st_blocks * 512 for path in own_folder.rglob("*")))
        shutil.rmtree(own_folder)
    ratios, median = [a / b for a, b in zip(ours, theirs, strict=True)], statistics.median
    row = (
        f"{median(theirs):.2f} s | {median(ours):.2f} s | {median(ratios):.2f} | {max(ratios):.2f}"
    )
    print(f"| {label} | {row} | {max(backups) / MIB:.2f} MiB |", flush=True)
    return median(ratios) <= MOST_TIME_RATIO and max(backups) < MOST_BACKUP


def small_files(broker, count):
    """Half lie in one folder, and the rest in folders of 50. All differ, so all must travel."""
    chance = random.Random(count)
    with TemporaryDirectory() as name:
        scratch = Path(name)
        for number in range(count):
            folder = scratch / "original" / ("flat" if number % 2 else str(number // 100))
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{number}.txt").write_bytes(chance.randbytes(chance.randint(100, 2000)))
        costs = {
            "manifest": describe(scratch),
            "agent, to an empty folder": repair(broker, scratch),
        }
        shutil.rmtree(scratch / "copy")
        with shared(scratch) as join:
            return costs | {"share and join": join()}


def growth(broker, count):
    few, many = small_files(broker, count // 10), small_files(broker, count)
    print(f"| Small files | {count // 10:,} | {count:,} | Growth (target {MOST_GROWTH}) |")
    print("| --- " * 4 + "|")
    factors = []
    for step in few:
        units = [("time", "s"), ("peak memory", "MiB")]
        for (what, unit), small, large in zip(units, few[step], many[step], strict=True):
            factors.append(large / small)
            print(
                f"| {step}: {what} | {small:.1f} {unit} | {large:.1f} {unit} | {factors[-1]:.1f} |"
            )
    peak = max(cost.peak_mib for cost in many.values())
    print(f"\nThe largest process took {peak:.0f} MiB (target {MOST_MIB} at 169,000 files).")
    return max(factors) <= MOST_GROWTH and peak <= MOST_MIB


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="the size of the damaged file")
    parser.add_argument("--rounds", type=int, default=5, help="how often each tool repairs it")
    parser.add_argument("--files", type=int, default=169_000, help="compared with a tenth of them")
    options = parser.parse_args()
    if not (MOSQUITTO and shutil.which("rsync")):
        sys.exit("cannot run: it needs mosquitto and rsync")
    with running_mosquitto() as broker:
        with TemporaryDirectory() as scratch:
            follows_damage = bad_bytes(broker, Path(scratch), options.mib, options.rounds)
        is_linear = growth(broker, options.files)
    sys.exit(0 if follows_damage and is_linear else "\nA target was missed.")


if __name__ == "__main__":
    main()
