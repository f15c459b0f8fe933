"""Hosts in network namespaces on a bridge. The bridge has its own, so nothing leaves or touches
the real network."""

import json
import os
import secrets
import shutil
import subprocess
from contextlib import contextmanager


def why_unavailable():
    if os.geteuid() or not shutil.which("ip") or not shutil.which("nft"):
        return "network namespaces need root, iproute2 and nftables"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "this system does not allow network namespaces"
    return None


class Host:
    def __init__(self, namespace, address):
        self.namespace, self.address = namespace, address

    def command(self, *words):
        return ["ip", "netns", "exec", self.namespace, *map(str, words)]

    def run(self, *words, **options):
        done = subprocess.run(self.command(*words), capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def drop(self, match):
        """Have nftables drop the incoming packets that match."""
        chain = f"chain in {{ type filter hook prerouting priority 0; {match} drop; }}"
        self.run("nft", "-f", "-", input=f"table ip faults {{ {chain}; }}\n")

    def lose_multicast(self, share):
        by_chance = f"numgen random mod 1000 <= {round(1000 * share) - 1}"
        self.drop(f"ip daddr 224.0.0.0/4 meta l4proto udp {by_chance}")

    def bytes_sent(self):
        return int(self.run("cat", "/sys/class/net/eth0/statistics/tx_bytes"))

    def count_incoming(self, **matches):
        """On a switch: count what enters the bridge, by kind, from the IP header on."""
        counters = "".join(f"counter {name} {{ }}; " for name in matches)
        rules = "".join(f"{match} counter name {name}; " for name, match in matches.items())
        chain = f"chain in {{ type filter hook prerouting priority 0; {rules}}}"
        self.run("nft", "-f", "-", input=f"table bridge counts {{ {counters}{chain}; }}\n")

    def counted_bytes(self):
        listed = json.loads(self.run("nft", "-j", "list", "counters"))["nftables"]
        counters = (each["counter"] for each in listed if "counter" in each)
        return {counter["name"]: counter["bytes"] for counter in counters}


def _ip(*words):
    subprocess.run(["ip", *words], check=True)


@contextmanager
def bridged_hosts(count, link_rate=None):
    """`link_rate`, such as "100mbit", limits each host's link in both directions."""
    prefix = f"mergecast-{secrets.token_hex(3)}"
    switch = f"{prefix}-switch"
    hosts = [Host(f"{prefix}-{n}", f"10.77.0.{n}") for n in range(1, count + 1)]
    try:
        _ip("netns", "add", switch)
        _ip("-n", switch, "link", "add", "br0", "up", "type", "bridge", "mcast_snooping", "0")
        for number, host in enumerate(hosts):
            _ip("netns", "add", host.namespace)
            far_end = ("peer", "name", "eth0", "netns", host.namespace)
            _ip("-n", switch, "link", "add", f"port{number}", "type", "veth", *far_end)
            _ip("-n", switch, "link", "set", f"port{number}", "master", "br0", "up")
            _ip(
                "-n",
                host.namespace,
                "address",
                "add",
                f"{host.address}/24",
                "brd",
                "+",
                "dev",
                "eth0",
            )
            # Without this, TCP hands over 64 KiB at once, and the counters miss most headers.
            _ip("-n", host.namespace, "link", "set", "eth0", "gso_max_segs", "1")
            for end, device in (
                ((switch, f"port{number}"), (host.namespace, "eth0")) if link_rate else ()
            ):
                bucket = ["tbf", "rate", link_rate, "burst", "64kb", "latency", "100ms"]
                subprocess.run(
                    ["tc", "-n", end, "qdisc", "add", "dev", device, "root", *bucket], check=True
                )
            for device in ("lo", "eth0"):
                _ip("-n", host.namespace, "link", "set", device, "up")
        yield hosts
    finally:
        for namespace in [switch, *(host.namespace for host in hosts)]:
            subprocess.run(["ip", "netns", "delete", namespace], capture_output=True)


def switch_of(hosts):
    """The namespace of the bridge, in which host number n hangs on the device `port<n>`."""
    return Host(f"{hosts[0].namespace.rpartition('-')[0]}-switch", address=None)
