"""Mergecast, from the launch of its agents to the last exit.

That includes starting, hashing every copy, negotiating, backups, verifying and fsync. The manifest
is made beforehand, and the broker is running on the first host.
"""

import json
import secrets
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from benchmarks.racing import copies
from benchmarks.racing.heat import PATIENCE
from mergecast.agents import describe
from support.brokers import MOSQUITTO, SHIPPED_CONFIGURATION, wait_for
from support.lan_repair import GROUP
from support.programs import MERGECAST

_PROFILED = [sys.executable, "-P", Path(__file__).with_name("profiled.py")]


@dataclass(frozen=True)
class Tuning:
    """Departures from the defaults, for experiments."""

    options: list[str] = field(default_factory=list)
    environment: dict[str, str] = field(default_factory=dict)
    expect: bool = True
    command: list = field(default_factory=MERGECAST.copy)
    profile: Path | None = None
    """A folder for the profile of one agent."""
    profiled_host: int = 1
    logs: Path | None = None
    """A folder for what every agent printed."""


def run(heat, tuning, *, multicast=True, loss=0, blocked=False, killed=False, encrypted=False):
    manifest = _manifest_of(heat.original)
    (heat.scratch / "manifest.json").write_bytes(manifest.to_bytes())
    heat.lay_out(needs_source=False)
    for host in heat.hosts if loss else ():
        host.lose_multicast(loss)
    if blocked:
        heat.hosts[-1].lose_multicast(1)
    shared = ["--broker", _start_broker(heat), "--swarm", "race", "--json"]
    shared += ["--manifest", heat.scratch / "manifest.json"]
    shared += ["--expect", len(heat.hosts)] * tuning.expect + ["--multicast", GROUP] * multicast
    if encrypted:
        (key := heat.scratch / "key").touch(0o600)
        key.write_text(secrets.token_hex(32))
        shared += ["--key-file", key, "--encrypt"]
    with heat.timed():
        agents = [_start_agent(heat, tuning, n, shared) for n in range(len(heat.hosts))]
        if tuning.logs:  # They matter most when the race fails.
            heat.callback(_keep_logs, tuning.logs, [*agents])
        if killed:
            size = sum(file.size for file in manifest.files)
            _kill_once_received(agents.pop(), size * copies.DAMAGE / 2)
            heat.folders.pop()
        heat.finish(agents)
    results = [json.loads(agent.stdout) for agent in agents]
    if multicast:
        fell_back = sum(result["served_over_mqtt"] for result in results)
        assert fell_back == blocked, f"{fell_back} agents were served over MQTT"
    heat.outcome.least_bytes = results[0]["minimum"] * manifest.piece_size


@cache
def _manifest_of(original):
    return describe(original, version=2)


def _start_broker(heat):
    host, path = heat.hosts[0], heat.scratch / "mosquitto.conf"
    path.write_text(f"listener 1883 {host.address}\nallow_anonymous true\n{SHIPPED_CONFIGURATION}")
    heat.start_daemon(host, 1883, MOSQUITTO, "-c", path)
    return f"mqtt://{host.address}"


def _start_agent(heat, tuning, number, shared):
    is_profiled = tuning.profile and number == tuning.profiled_host
    command = [*_PROFILED, tuning.profile] if is_profiled else tuning.command
    options = [*shared, "--id", number, "--dir", heat.folders[number], *tuning.options]
    return heat.start(heat.hosts[number], *command, "agent", *options, env=tuning.environment)


def _keep_logs(folder, agents):
    for number, agent in enumerate(agents):
        (folder / f"agent-{number}.log").write_text(agent.stderr + agent.stdout)


def _kill_once_received(agent, count):
    def has_received():
        assert agent.process.poll() is None, f"it ended too soon to be killed:\n{agent.stderr}"
        devices = Path(f"/proc/{agent.process.pid}/net/dev").read_text()
        return int(devices.partition("eth0:")[2].split()[0]) >= count

    agent.wait_for_output("joined", timeout=PATIENCE)  # By then it is in its own namespace.
    wait_for(has_received, "an agent to be half done", PATIENCE)
    agent.process.kill()
