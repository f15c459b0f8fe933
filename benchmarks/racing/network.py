"""Shaped links between hosts in namespaces: a switch, or one medium that all share."""

import json
from contextlib import contextmanager

from support import lan

_QUEUE = "100ms"
_OFFLOADED_BYTES = 72 * 1024  # 64 KiB that are handed over at once, with their segments' headers
_BURST_SECONDS = 0.004  # so that a timer that fires late costs the link no time


@contextmanager
def hosts_on(medium, count, mbit, *, offload=True):
    """On a switch, each host has `mbit` in each direction. On a shared medium, every frame also
    passes one device of that rate before the bridge copies it, so multicast crosses it once.

    With `offload`, segments travel in bundles, as a network card takes them. Splitting them in
    software would make this network the bottleneck, but dropping single datagrams needs it.
    """
    burst = max(_OFFLOADED_BYTES, round(mbit * 125_000 * _BURST_SECONDS))
    bucket = f"root tbf rate {mbit}mbit burst {burst} latency {_QUEUE}"
    with lan.bridged_hosts(count) as hosts:
        switch, ports = lan.switch_of(hosts), [f"port{number}" for number in range(count)]
        if medium == "shared":
            switch.run("ip", "link", "add", "medium", "up", "type", "ifb")
            redirect = "u32 match u32 0 0 action mirred egress redirect dev medium"
            lines = [f"qdisc add dev medium {bucket}"]
            lines += [f"qdisc add dev {port} ingress" for port in ports]
            lines += [f"filter add dev {port} parent ffff: {redirect}" for port in ports]
        else:
            lines = [f"qdisc add dev {port} {bucket}" for port in ports]
        _batch(switch, "tc", *lines)
        for host in hosts:
            _batch(host, "tc", f"qdisc add dev eth0 {bucket}")
            segments = f"link set eth0 gso_max_segs {65535 if offload else 1}"
            _batch(host, "ip", segments, "route add 224.0.0.0/4 dev eth0")
        yield hosts


def wire_bytes(hosts):
    """What all have sent. Unlike a device, its queue counts the headers of bundled segments."""
    shown = (host.run("tc", "-s", "-j", "qdisc", "show", "dev", "eth0") for host in hosts)
    return sum(json.loads(text)[0]["bytes"] for text in shown)


def _batch(host, tool, *lines):
    host.run(tool, "-batch", "-", input="\n".join(lines) + "\n")
