"""Mergecast beside UFTP, UDPcast, libtorrent and rsync, on hosts with shaped links. Needs root.

The module of each tool in benchmarks/racing says how it is set up, and what its time includes.
Every copy starts in the page cache, and is compared with the original afterwards.
"""

import argparse
import shlex
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import table
from benchmarks.racing import agents, network, torrent
from benchmarks.racing.heat import Heat
from benchmarks.racing.scenarios import PEERS, SCENARIOS
from mergecast.agents import samples
from support import lan
from support.brokers import MOSQUITTO

MIB = 1024 * 1024


def measure(run, scenario, original):
    shape = scenario.medium, scenario.hosts, scenario.mbit
    with (
        TemporaryDirectory() as scratch,
        network.hosts_on(*shape, offload=scenario.offload) as hosts,
        Heat(hosts, scenario.mbit, original, Path(scratch), damaged=scenario.damaged) as heat,
    ):
        run(heat)
    return heat.outcome


def race(name, scenario, original, options):
    runs = {peer: PEERS[peer].run for peer in scenario.peers}
    for way, faults in scenario.ours.items():
        runs[way] = partial(agents.run, tuning=tuning_of(options, f"{name}-{way}"), **faults)
    yardstick, baseline = next(iter(runs)), None
    for tool in (tool for tool in runs if tool in options.tools):
        outcomes = [measure(runs[tool], scenario, original) for _ in range(options.repeat)]
        outcomes.sort(key=lambda outcome: outcome.seconds)
        median, is_ours = outcomes[len(outcomes) // 2], tool in scenario.ours
        time = f"{median.seconds:.1f} s"
        if options.repeat > 1:
            time += f" ({outcomes[0].seconds:.1f} to {outcomes[-1].seconds:.1f})"
        wire_ratio = time_ratio = ""
        if median.least_bytes:
            ratio = median.wire_bytes / median.least_bytes
            wire_ratio = table.against(ratio, scenario.wire_target, ".3f")
        if tool == yardstick:
            baseline = median.seconds
        elif baseline and is_ours:
            ratio = table.against(median.seconds / baseline, scenario.time_target)
            time_ratio = f"{yardstick}: {ratio}"
        wire, busy = f"{median.wire_bytes / MIB:.1f} MiB", f"{median.processor_seconds:.1f} s"
        peak = f"{median.peak_mib:.0f} MiB" if is_ours else ""
        label = f"Mergecast, {tool}" if is_ours else tool
        table.row(name, label, wire, wire_ratio, time, time_ratio, busy, peak)


def tuning_of(options, name):
    profile, logs = (top and top.absolute() / name for top in (options.profile, options.logs))
    for folder in filter(None, (profile, logs)):
        folder.mkdir(parents=True, exist_ok=True)
    return agents.Tuning(
        options=shlex.split(options.agent_options),
        environment=dict(setting.split("=", 1) for setting in options.env),
        expect=not options.no_expect,
        profile=profile,
        logs=logs or profile,
        profiled_host=options.profiled_host,
    )


def why_unavailable(options):
    if options.profile and sys.version_info >= (3, 12):
        return "--profile needs Python 3.11, in which each thread can have its own profiler"
    programs = {"uftp": "uftpd", "udpcast": "udp-sender", "rsync": "rsync"}
    missing = [
        tool for tool in options.tools if tool in programs and not shutil.which(programs[tool])
    ]
    if "libtorrent" in options.tools and subprocess.call(
        [torrent.PYTHON, "-c", "import libtorrent"]
    ):
        missing.append("python3-libtorrent")
    missing += ["mosquitto"] * (not MOSQUITTO)
    return f"install Debian's {', '.join(missing)}" if missing else lan.why_unavailable()


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add, tools = parser.add_argument, ["multicast", "mqtt", "encrypted", *PEERS]
    add("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS, help="these scenarios")
    add("--tools", nargs="+", choices=tools, default=tools, help="the first three are Mergecast")
    add("--mib", type=int, help="the size of the data, if not the scenario's")
    add("--mbit", type=int, help="the rate of each link, if not the scenario's")
    add("--repeat", type=int, default=1, help="show the run with the median time, and the range")
    add("--agent-options", default="", help="such as --agent-options='--rate 90Mbit'")
    add("--env", nargs="+", default=[], metavar="NAME=VALUE", help="for the agents")
    add("--no-expect", action="store_true", help="let the agents start after a lull")
    add("--logs", type=Path, metavar="DIR", help="keep what the agents printed")
    add("--profile", type=Path, metavar="DIR", help="keep one agent's profile, and all logs")
    add("--profiled-host", type=int, default=1, help="0 has the broker, and any whole copy")
    return parser.parse_args()


def main():
    options = parse()
    if reason := why_unavailable(options):
        sys.exit(f"cannot run: {reason}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # to remove the hosts and copies
    titles = "Wire bytes", "Over α* pieces", "Time", "Over the time of", "Processor time"
    table.head("Scenario", "Tool", *titles, "Peak memory")
    with TemporaryDirectory() as scratch:
        for name in options.only:
            usual = SCENARIOS[name]
            scenario = replace(usual, mib=options.mib or usual.mib, mbit=options.mbit or usual.mbit)
            original = Path(scratch, f"{scenario.mib}-MiB")
            if not original.exists():
                samples.make_up_folder(original, scenario.mib * MIB, seed=1)
            race(name, scenario, original, options)


if __name__ == "__main__":
    main()
