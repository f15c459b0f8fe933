"""A repair with default options, in which one host has a slow link."""

import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass

from support import delay, lan
from support.brokers import MOSQUITTO, wait_for
from support.lan_repair import GROUP, LanRepair
from support.programs import MERGECAST, Program

QUEUE = "300ms"
TROUBLE = ("Traceback", "waiting for the broker at", "does not answer", "of 1 agent")


@contextmanager
def slowed(host, direction, kbit, seconds):
    """Limit the host's link "up" or "down", and delay it by `seconds` each way.

    Both happen outside the host, as at a router, so its own stack sees no queue.
    """
    prefix, _, number = host.namespace.rpartition("-")
    switch, port = lan.Host(f"{prefix}-switch", None), f"port{int(number) - 1}"
    # A device is named for the direction of the frames that it sends into the cable.
    cable = Program(command=switch.command(sys.executable, delay.__file__, seconds, "up", "down"))
    try:
        cable.wait_for_output("ready")
        steps = [
            "link add br1 up type bridge mcast_snooping 0",
            f"link set {port} master br1",
            "link set dev up master br1 up",
            "link set dev down master br0 up",
        ]
        switch.run("ip", "-batch", "-", input="\n".join(steps))
        bucket = ["tbf", "rate", f"{kbit}kbit", "burst", max(3200, kbit), "latency", QUEUE]
        switch.run("tc", "qdisc", "add", "dev", direction, "root", *bucket)
        yield
    finally:
        cable.close()


@dataclass(frozen=True)
class Case:
    """One agent has everything and one has nothing. The broker is on a fast host."""

    slow: str
    """The "sender" has a slow uplink. The "receiver", or a "bystander" that has everything too,
    has a slow downlink."""
    kbit: int
    kib: int
    delay: float = 0.3
    broker: str = "mosquitto"
    multicast: bool = False
    by_digest: bool = False
    piece_kib: int = 64

    def __str__(self):
        words = [self.slow, f"{self.kbit}kbit", f"{1000 * self.delay:g}ms", self.broker]
        words += [f"pieces{self.piece_kib}"] * (self.piece_kib != Case.piece_kib)
        return "-".join(words + ["multicast"] * self.multicast + ["digest"] * self.by_digest)

    @property
    def ideal_seconds(self):
        return self.kib * 1024 * 8 / (self.kbit * 1000)

    def run(self, scratch, patience):
        """Return the seconds from joining to exit. Raise AssertionError at any trouble."""
        roles = {
            "sender": ["receiver", "sender"],
            "receiver": ["sender", "receiver"],
            "bystander": ["sender", "receiver", "bystander"],
        }[self.slow]
        direction = "up" if self.slow == "sender" else "down"
        with (
            lan.bridged_hosts(len(roles)) as hosts,
            slowed(hosts[-1], direction, self.kbit, self.delay),
            LanRepair(hosts, scratch, self.kib * 1024, self.piece_kib * 1024) as repair,
        ):
            everything = range(repair.layout.piece_count)
            repair.lay_out([() if role == "receiver" else everything for role in roles])
            self._start_broker(repair)
            agents = repair.start_agents(lambda number: self._options(repair, roles[number]))
            for agent in agents:  # starting Python says nothing about the link
                agent.wait_for_output("joined")
            start = time.monotonic()
            codes = [_exit_code(agent, start + patience) for agent in agents]
            seconds = time.monotonic() - start
            story = "".join(
                f"\n--- the {role} (exit code {code})\n{agent.stderr}"
                for role, code, agent in zip(roles, codes, agents, strict=True)
            )
            assert codes == [0] * len(roles), f"exit codes {codes} after {seconds:.0f} s{story}"
            assert repair.are_whole(range(len(roles))), f"a copy is not whole{story}"
            assert not any(sign in story for sign in TROUBLE), f"somebody was given up{story}"
            return seconds

    def _options(self, repair, role):
        options = ["--multicast", GROUP] * self.multicast
        if self.by_digest and role == "receiver":
            options += ["--manifest", repair.layout.manifest.digest]
        return options

    def _start_broker(self, repair):
        host = repair.hosts[0]
        if self.broker == "embedded":
            listen = ["--listen", f"{host.address}:1883", "--allow-anonymous"]
            repair.run_on(host, *MERGECAST, "broker", *listen)
        else:  # as it comes, without the settings that we recommend
            path = repair.scratch / "stock.conf"
            path.write_text(f"listener 1883 {host.address}\nallow_anonymous true\n")
            repair.run_on(host, MOSQUITTO, "-c", path)
        wait_for(lambda: time.sleep(0.1) or ":1883" in host.run("ss", "-tln"), "the broker")


def _exit_code(agent, deadline):
    try:
        return agent.process.wait(max(0, deadline - time.monotonic()))
    except subprocess.TimeoutExpired:
        return None
