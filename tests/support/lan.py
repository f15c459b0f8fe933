"""Hosts in network namespaces on a bridge. The bridge has its own, so nothing leaves or touches
the real network."""

import json
import os
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path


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

    def ip(self, *commands):
        self.run("ip", "-batch", "-", input="".join(f"{each}\n" for each in commands))

    def move_to(self, address):
        """None leaves it without an address. Those with a colon are IPv6."""
        self.ip("address flush dev eth0 scope global")
        if address:
            self.ip(f"address add {address}/{'64 nodad' if ':' in address else 24} dev eth0")
        self.address = address

    def firewall(self, *accepted, verdict="drop"):
        """Let in only answers, and the packets that match."""
        rules = ["iif lo", "ct state established,related", *accepted]
        lines = "".join(f"{rule} accept; " for rule in rules)
        chain = f"chain in {{ type filter hook input priority 0; {lines}{verdict}; }}"
        self.run("nft", "-f", "-", input=f"table ip firewall {{ {chain}; }}\n")

    def lose_multicast(self, share):
        by_chance = f"numgen random mod 1000 <= {round(1000 * share) - 1}"
        self.drop(f"ip daddr 224.0.0.0/4 meta l4proto udp {by_chance}")

    def bytes_sent(self, device="eth0"):
        return int(self.run("cat", f"/sys/class/net/{device}/statistics/tx_bytes"))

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


class Router(Host):
    DEVICES = "eth0", "eth1"

    def bytes_crossed(self):
        """In both directions together."""
        return sum(map(self.bytes_sent, self.DEVICES))


def _ip(*words):
    subprocess.run(["ip", *words], check=True)


def limit_rate(namespace, device, rate):
    """Of what the device sends. It takes the place of any earlier limit."""
    bucket = ["root", "tbf", "rate", rate, "burst", "64kb", "latency", "100ms"]
    subprocess.run(["tc", "-n", namespace, "qdisc", "replace", "dev", device, *bucket], check=True)


@contextmanager
def bridged_hosts(count, link_rate=None, subnet="10.77.0"):
    """`link_rate`, such as "100mbit", limits each host's link in both directions."""
    prefix = f"mergecast-{secrets.token_hex(3)}"
    switch = f"{prefix}-switch"
    hosts = [Host(f"{prefix}-{n}", f"{subnet}.{n}") for n in range(1, count + 1)]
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
                limit_rate(end, device, link_rate)
            for device in ("lo", "eth0"):
                _ip("-n", host.namespace, "link", "set", device, "up")
        yield hosts
    finally:
        for namespace in [switch, *(host.namespace for host in hosts)]:
            subprocess.run(["ip", "netns", "delete", namespace], capture_output=True)


@contextmanager
def routed_hosts(near_count, far_count, router_rate):
    """Two subnets with a bridge each, and a router between them that forwards no multicast.

    It yields the near hosts, the far hosts and the router. Only the router's rate is limited.
    """
    far_subnet = "10.77.1"
    with (
        bridged_hosts(near_count + 1) as (*near, last),
        bridged_hosts(far_count, subnet=far_subnet) as far,
    ):
        router, far_gateway = Router(last.namespace, last.address), f"{far_subnet}.254"
        far_end = ("peer", "name", "eth1", "netns", router.namespace)
        switch_of(far).run("ip", "link", "add", "uplink", "type", "veth", *far_end)
        switch_of(far).run("ip", "link", "set", "uplink", "master", "br0", "up")
        router.run("ip", "address", "add", f"{far_gateway}/24", "brd", "+", "dev", "eth1")
        router.run("ip", "link", "set", "eth1", "gso_max_segs", "1", "up")
        router.run("tee", "/proc/sys/net/ipv4/ip_forward", input="1")
        for device in Router.DEVICES:
            limit_rate(router.namespace, device, router_rate)
        for hosts, gateway in ((near, router.address), (far, far_gateway)):
            for host in hosts:
                host.run("ip", "route", "add", "default", "via", gateway)
        yield near, far, router


def bytes_received_by(process):
    """By the host on which it runs. This starts no process, so it may be asked all the time."""
    devices = Path(f"/proc/{process.pid}/net/dev").read_text()
    return int(devices.partition("eth0:")[2].split()[0])


def switch_of(hosts):
    """The namespace of the bridge, in which host number n hangs on the device `port<n>`."""
    return Host(f"{hosts[0].namespace.rpartition('-')[0]}-switch", address=None)
