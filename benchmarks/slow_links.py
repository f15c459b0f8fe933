"""Repairs with default options over one slow link, against the link's ideal time. Needs root."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from support import lan
from support.brokers import MOSQUITTO
from support.slow_links import Case


def matrix(seconds):
    """Each case has as much data as its link carries in `seconds`."""
    for kbit in (250, 1000, 10_000):
        kib = 256 * max(1, round(kbit * 1000 * seconds / 8 / 2**18))  # four files of whole pieces
        for slow, broker, multicast in product(
            ("receiver", "sender", "bystander"), ("mosquitto", "embedded"), (False, True)
        ):
            yield Case(slow, kbit, kib, broker=broker, multicast=multicast)
        for slow in ("receiver", "sender"):
            yield Case(slow, kbit, kib, by_digest=True)
    for slow in ("receiver", "sender"):
        yield Case(slow, 250, 1024, piece_kib=1024)
    yield Case("receiver", 10_000, 40 * 1024, delay=0)


def measure(case):
    with TemporaryDirectory() as scratch:
        try:
            seconds = case.run(Path(scratch), patience=60 + 4 * case.ideal_seconds)
        except AssertionError as error:
            print(f"{case}: {error}", file=sys.stderr, flush=True)
            figures = None
        else:
            figures = f"{seconds:.1f} s | {seconds / case.ideal_seconds:.2f}"
    print(f"| {case} | {case.kib / 1024:.1f} MiB | {figures or 'failed | '} |", flush=True)
    return bool(figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=40, help="the ideal time of each case")
    parser.add_argument("--at-once", type=int, default=8, help="cases that run side by side")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    options = parser.parse_args()
    if reason := lan.why_unavailable() or (not MOSQUITTO and "no mosquitto"):
        sys.exit(f"cannot run: {reason}")
    cases = [c for c in matrix(options.seconds) if any(part in str(c) for part in options.only)]
    print("| Case | Data | Time | Over the ideal |\n" + "| --- " * 4 + "|")
    with ThreadPoolExecutor(options.at_once) as pool:
        sys.exit(not all([*pool.map(measure, cases)]))


if __name__ == "__main__":
    main()
