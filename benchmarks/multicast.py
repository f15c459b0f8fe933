"""Eight hosts on a bridge of shaped links: Mergecast, UFTP and UDPcast. Needs root."""

import argparse
import resource
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from support import lan
from support.brokers import wait_for
from support.lan_repair import GROUP, LanRepair

HOSTS, PIECE = 8, 65536
SHARE_OF_LINK = 0.95
PATIENCE = 600


class Meter:
    """Wire bytes, time, and the processor time of all children that have ended."""

    def __init__(self, repair):
        subprocess.run(["sync"], check=True)
        self._repair = repair
        self._start = self._readings()

    def _readings(self):
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return self._repair.bytes_sent(), time.monotonic(), usage.ru_utime + usage.ru_stime

    def read(self):
        return [now - then for now, then in zip(self._readings(), self._start, strict=True)]


def mergecast(
    repair, kbit, *, multicast=True, loss=0, blocked=False, killed=False, one_source=False
):
    everything = range(repair.layout.piece_count)
    repair.lay_out([everything, *[()] * (HOSTS - 1)] if one_source else repair.random_loss(0.2))
    for host in repair.hosts if loss else ():
        host.lose_multicast(loss)
    if blocked:
        repair.hosts[-1].lose_multicast(1)
    repair.start_broker()
    meter = Meter(repair)
    options = ["--multicast", GROUP, "--rate", f"{kbit / 1000:g}Mbit"] * multicast
    agents = repair.start_agents(lambda _: options)
    if killed:
        agents[-1].wait_for_output("\nrepair ", times=2, timeout=PATIENCE)  # it is half done
        agents.pop().process.kill()
    results = [agent.result(timeout=PATIENCE) for agent in agents]
    readings = meter.read()
    assert repair.are_whole(range(len(agents)))
    assert [each["served_over_mqtt"] for each in results].count(True) == blocked
    return *readings, results[0]["minimum"]


def uftp(repair, kbit):
    source, *receivers = repair.hosts
    for host, folder in zip(receivers, repair.folders[1:], strict=True):
        folder.mkdir()
        daemon = repair.run_on(host, "uftpd", "-d", "-D", folder, "-I", "eth0", "-B", 4 << 20)
        wait_for(lambda h=host: ":1044" in h.run("ss", "-uln"), f"uftpd: {daemon.stderr}")
    meter = Meter(repair)
    settings = ["-I", "eth0", "-R", kbit, "-Y", "none", "-b", 1420, "-r", "0.05"]
    files = sorted(repair.original.iterdir())
    repair.run_on(source, "uftp", *settings, *files).finish(timeout=PATIENCE)
    readings = meter.read()
    assert repair.are_whole(range(1, HOSTS))
    return *readings, None


def udpcast(repair, kbit):
    source, *receivers = repair.hosts
    archive = repair.scratch / "all.tar"  # it sends a single file
    subprocess.run(["tar", "cf", archive, "-C", repair.original, "."], check=True)
    for folder in repair.folders[1:]:
        folder.mkdir()
    meter, shared = Meter(repair), ["--nokbd", "--interface", "eth0"]
    programs = [
        repair.run_on(host, "udp-receiver", *shared, "--pipe", f"tar xf - -C {folder}")
        for host, folder in zip(receivers, repair.folders[1:], strict=True)
    ]
    limits = ["--min-receivers", HOSTS - 1, "--max-bitrate", f"{kbit}k", "--full-duplex"]
    programs.append(repair.run_on(source, "udp-sender", *shared, *limits, "--file", archive))
    for program in programs:
        program.finish(timeout=PATIENCE)
    readings = meter.read()
    assert repair.are_whole(range(1, HOSTS))
    return *readings, None


SCENARIOS = {
    "multicast": mergecast,
    "loss-5": partial(mergecast, loss=0.05),
    "loss-20": partial(mergecast, loss=0.2),
    "blocked": partial(mergecast, blocked=True),
    "killed": partial(mergecast, killed=True),
    "mqtt": partial(mergecast, multicast=False),
    "uftp": uftp,
    "udpcast": udpcast,
    "one-source": partial(mergecast, one_source=True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=256, help="the size of the data")
    parser.add_argument("--mbit", type=int, default=100, help="the rate of each link")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    options = parser.parse_args()
    kbit = round(1000 * SHARE_OF_LINK * options.mbit)
    tools = ("uftp", "udp-sender", "mosquitto", "tc")
    if reason := lan.why_unavailable() or next(
        (f"no {t}" for t in tools if not shutil.which(t)), ""
    ):
        sys.exit(f"cannot run: {reason}")
    print(
        "| Scenario | Wire bytes | Over α* pieces | Time | Processor time |\n" + "| --- " * 5 + "|"
    )
    with TemporaryDirectory() as scratch:
        for name in options.only:
            with (
                lan.bridged_hosts(HOSTS, f"{options.mbit}mbit") as hosts,
                LanRepair(hosts, Path(scratch), options.mib << 20) as repair,
            ):
                for host in hosts:
                    host.run("ip", "route", "add", "224.0.0.0/4", "dev", "eth0")
                sent, seconds, busy, minimum = SCENARIOS[name](repair, kbit)
            for folder in repair.folders:
                shutil.rmtree(folder, ignore_errors=True)
            ratio = f"{sent / (minimum * PIECE):.3f}" if minimum else ""
            print(
                f"| {name} | {sent / 2**20:.1f} MiB | {ratio} | {seconds:.1f} s | {busy:.0f} s |",
                flush=True,
            )


if __name__ == "__main__":
    main()
