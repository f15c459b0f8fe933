"""The demo with many agents, beside the same command of the release."""

import argparse
import json
import time

from benchmarks import table
from support import release


def demo(install, arguments):
    """The time of the whole command, with making and checking the copies, and its totals."""
    start = time.monotonic()
    totals = json.loads(release.output_of(*install.command, "demo", *arguments, "--json"))
    assert totals["complete"]
    return time.monotonic() - start, totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", default="48")
    parser.add_argument("--size", default="32MiB")
    parser.add_argument("--alone", action="store_true", help="leave out the release")
    options = parser.parse_args()
    if not options.alone and (reason := release.why_unavailable()):
        parser.exit(1, f"cannot run: {reason}\n")
    arguments = ["--agents", options.agents, "--size", options.size, "--loss", "0.1"]
    table.head("Code", "Pieces sent / α*", "Control publishes", "Time", "Over the release's")
    baseline = None
    if not options.alone:
        baseline, totals = demo(release.released(), arguments)
        _show(release.COMMIT, totals, None, baseline, "")
    seconds, totals = demo(release.TODAY, arguments)
    _show("today", totals, 999, seconds, table.against(seconds / baseline, 0.2) if baseline else "")


def _show(name, totals, most_publishes, seconds, ratio):
    publishes = table.against(totals["control_messages"], most_publishes, ",")
    sent = f"{totals['pieces_sent']} / {totals['minimum']}"
    table.row(name, sent, publishes, f"{seconds:.1f} s", ratio)


if __name__ == "__main__":
    main()
