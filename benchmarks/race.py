"""`mergecast share` and `join` beside libtorrent and UFTP, on hosts with shaped links.

It needs root to make the hosts, but every contestant runs as an ordinary user with the stock limits
on socket buffers. The module of each tool in benchmarks/racing says what its time includes. Every
copy starts in the page cache, and is compared with the original afterwards.
"""

import argparse
import shutil
import signal
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from benchmarks import table
from benchmarks.racing import beside_tcp, network, report, sharing, torrent, uftp, user
from benchmarks.racing.cases import CASES, LARGE_BUFFERS, LIBTORRENT, UFTP
from benchmarks.racing.heat import Heat
from mergecast.agents import samples
from support import lan

MIB = 1024 * 1024


def measure(run, case, original, options, logs, *, receive_limit=user.STOCK_BUFFER):
    """None if the run fails, so that the other cases still get their turn."""
    shape = case.medium, options.hosts + case.has_flow, case.mbit
    runner, damaged = user.User(original.parent, receive_limit), case.joiners == "damaged"
    with (
        TemporaryDirectory() as scratch,
        network.hosts_on(*shape, congestion=case.congestion) as hosts,
    ):
        members = hosts[: options.hosts]
        with Heat(
            members, case.mbit, original, Path(scratch), damaged=damaged, user=runner
        ) as heat:
            flow = beside_tcp.flowing(heat, hosts[-1], case.congestion)
            try:
                with flow if case.has_flow else nullcontext():
                    run(heat)
            except (AssertionError, FileNotFoundError, subprocess.TimeoutExpired) as failure:
                print(f"{logs.name} failed: {failure}", file=sys.stderr)
                return None
            finally:
                heat.keep_logs(logs)
    return heat.outcome


def race(name, case, original, options):
    ours = partial(sharing.run, via=case.via, profile=options.profile)
    others = {
        LIBTORRENT: partial(measure, torrent.run),
        UFTP: partial(measure, uftp.run),
        LARGE_BUFFERS: partial(measure, ours, receive_limit=user.LARGE_BUFFER),
    }
    sides = {"ours": partial(measure, ours)}
    if case.other and not options.only_ours:
        sides["other"] = others[case.other]
    outcomes = {"ours": [], "other": []}
    for number in range(1, options.runs + 1):  # They take turns, as the machine's speed drifts.
        for side, run in sides.items():
            logs = options.logs / f"{name}-{side}-{number}"
            outcomes[side].append(run(case, original, options, logs))
    table.row(*report.cells(name, case, *outcomes.values()))
    return all(None not in side for side in outcomes.values())


def chosen_cases(options):
    for name in options.only:
        case = CASES[name]
        via = options.via or (case.via if sharing.has_via() else None)
        if case.via and not case.has_flow and not sharing.has_via():
            continue  # It would repeat the case without the option.
        yield name, replace(case, via=via, mbit=options.mbit or case.mbit)


def why_unavailable(options):
    if options.profile and sys.version_info >= (3, 12):
        return "--profile needs Python 3.11, in which each thread can have its own profiler"
    if options.via and not sharing.has_via():
        return "this version of `mergecast join` has no --via"
    others = set() if options.only_ours else {CASES[name].other for name in options.only}
    if LARGE_BUFFERS in others and user.largest_buffer() < user.LARGE_BUFFER:
        return f"the cases on buffers need a net.core.rmem_max of {user.LARGE_BUFFER}"
    missing = ["gcc"] * (not shutil.which("cc"))
    missing += ["uftp"] * (UFTP in others and not shutil.which("uftpd"))
    if LIBTORRENT in others and subprocess.call([torrent.PYTHON, "-c", "import libtorrent"]):
        missing.append("python3-libtorrent")
    return f"install Debian's {', '.join(missing)}" if missing else lan.why_unavailable()


def positive(text):
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=CASES, default=CASES, metavar="CASE", help=", ".join(CASES))
    add("--runs", type=positive, default=3, help="of each tool in each case")
    add("--mib", type=positive, default=256, help="the size of the data")
    add("--hosts", type=positive, default=8, help="the sharer included")
    add("--mbit", type=positive, help="the rate of each link, if not the case's")
    add("--only-ours", action="store_true", help="leave out the other side")
    add("--via", choices=["auto", "broadcast", "direct"], help="for `share` and `join`")
    add("--logs", type=Path, metavar="DIR", help="for what all printed, if not a new folder")
    add("--profile", action="store_true", help="keep the first joiner's profile with the logs")
    return parser.parse_args()


def main():
    options = parse()
    if reason := why_unavailable(options):
        sys.exit(f"cannot run: {reason}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # to remove the hosts and copies
    options.logs = options.logs or Path(mkdtemp(prefix="mergecast-race-"))
    print(f"Hosts: {options.hosts}. MiB: {options.mib}. Runs of each: {options.runs}.")
    print(f"What each member printed is in {options.logs}")
    if user.capabilities():
        print("The user keeps the right to read any file, as only root may read this Python.")
    sharing.compile_as_pip_does()
    with TemporaryDirectory() as scratch:
        samples.make_up_folder(original := Path(scratch, "data"), options.mib * MIB, seed=1)
        user.hand_over(Path(scratch))
        report.head()
        ended_well = [race(name, case, original, options) for name, case in chosen_cases(options)]
    sys.exit(0 if all(ended_well) else "some runs failed")


if __name__ == "__main__":
    main()
