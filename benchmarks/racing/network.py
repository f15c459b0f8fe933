"""Shaped links between hosts in namespaces: switches, and media that all share."""

import json
from contextlib import contextmanager

from support import lan

MULTICAST_MBIT = 6
"""On Wi-Fi."""

_QUEUE_MS = 100
_OFFLOADED_BYTES = 72 * 1024  # 64 KiB that are handed over at once, with their segments' headers
_BURST_SECONDS = 0.004  # so that a timer that fires late costs the link no time
_SUBNET = "10.77.0.0/24"
_TO_MANY = [f"protocol ip prio 1 u32 match ip dst {to}" for to in ("224.0.0.0/3", "10.77.0.255/32")]
_TO_ANY = "protocol all prio 2 u32 match u32 0 0"
_LEAST_AIRTIME = 0.05  # for unicast, as a station still wins the medium now and then
_NO_MULTICAST = """table bridge cloud {
    chain out {
        type filter hook forward priority 0
        ether type != arp ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00 drop
    }
}
"""


@contextmanager
def hosts_on(medium, count, mbit, *, offload=True, congestion=None):
    """Each host has `mbit` in each direction, or on a switch no limit if it is None. The media:

    - switch: nothing else is shared.
    - unicast: a switch that forwards no multicast or broadcast but ARP, which a cloud answers too.
    - shared: every frame also passes one device of that rate before the bridge copies it, so
      multicast crosses it once.
    - wifi: a shared medium on which multicast is slow, and takes airtime to match.

    With `offload`, segments travel in bundles, as a network card takes them. Splitting them in
    software would make this network the bottleneck, but dropping single datagrams needs it.
    `congestion` names TCP's congestion control, if it is not to be this machine's.
    """
    with lan.bridged_hosts(count) as hosts:
        switch, ports = lan.switch_of(hosts), [f"port{number}" for number in range(count)]
        wire = {"switch": _switch, "unicast": _unicast, "shared": _shared, "wifi": _wifi}[medium]
        wire(switch, ports, mbit)
        lines = [f"link set eth0 gso_max_segs {65535 if offload else 1}"]
        lines += ["route add 224.0.0.0/4 dev eth0"]
        if congestion:
            lines += [f"route change {_SUBNET} dev eth0 congctl {congestion}"]
        for host in hosts:
            _batch(host, "tc", f"qdisc add dev eth0 {_bucket(mbit)}")
            _batch(host, "ip", *lines)
        yield hosts


def _switch(switch, ports, mbit):
    _batch(switch, "tc", *(f"qdisc add dev {port} {_bucket(mbit)}" for port in ports))


def _unicast(switch, ports, mbit):
    _switch(switch, ports, mbit)
    switch.run("nft", "-f", "-", input=_NO_MULTICAST)


def _shared(switch, ports, mbit):
    _batch(switch, "ip", "link add medium up type ifb")
    _batch(switch, "tc", f"qdisc add dev medium {_bucket(mbit)}", *_into_medium(ports))


def _wifi(switch, ports, mbit):
    """Multicast waits in a slow queue of its own. tc cannot charge a frame more than its length,
    so for each one that leaves that queue, copies that go nowhere take its airtime on the medium.
    """
    _batch(
        switch,
        "ip",
        "link add medium up type ifb",
        "link add name slow up type ifb",
        "link add name antenna master br0 up type veth peer name echo",
        "link set echo up",
    )
    copies = " action mirred egress mirror dev medium" * round(mbit / MULTICAST_MBIT)
    most = f"ceil {mbit}mbit burst {_burst(mbit)} cburst {_burst(mbit)} quantum {_OFFLOADED_BYTES}"
    shares = {2: _LEAST_AIRTIME, 3: 1 - _LEAST_AIRTIME}
    lines = [
        f"qdisc add dev slow root tbf rate {MULTICAST_MBIT}mbit burst 4kb latency {_QUEUE_MS}ms",
        "qdisc add dev medium root handle 1: htb default 2",
        f"class add dev medium parent 1: classid 1:1 htb rate {mbit}mbit {most}",
        "qdisc add dev echo ingress",
        *_into_medium(ports),
    ]
    for number, share in shares.items():
        rate, queue = round(1000 * mbit * share), 125 * mbit * _QUEUE_MS + _burst(mbit)
        lines += [f"class add dev medium parent 1:1 classid 1:{number} htb rate {rate}kbit {most}"]
        lines += [f"qdisc add dev medium parent 1:{number} bfifo limit {queue}"]
    for match in _TO_MANY:
        redirect = f"{match} action mirred egress redirect dev slow"
        lines += [f"filter add dev {port} parent ffff: {redirect}" for port in ports]
        lines += [f"filter add dev echo parent ffff: {match}{copies}"]
        lines += [f"filter add dev medium parent 1: {match} flowid 1:3"]
    _batch(switch, "tc", *lines)


def _into_medium(ports):
    redirect = f"{_TO_ANY} action mirred egress redirect dev medium"
    for port in ports:
        yield f"qdisc add dev {port} ingress"
        yield f"filter add dev {port} parent ffff: {redirect}"


def _bucket(mbit):
    if mbit is None:
        return "root pfifo"  # It holds nothing back, but `wire_bytes` reads its counter.
    return f"root tbf rate {mbit}mbit burst {_burst(mbit)} latency {_QUEUE_MS}ms"


def _burst(mbit):
    return max(_OFFLOADED_BYTES, round(mbit * 125_000 * _BURST_SECONDS))


def wire_bytes(hosts):
    """What all have sent. Unlike a device, its queue counts the headers of bundled segments."""
    shown = (host.run("tc", "-s", "-j", "qdisc", "show", "dev", "eth0") for host in hosts)
    return sum(json.loads(text)[0]["bytes"] for text in shown)


def _batch(host, tool, *lines):
    host.run(tool, "-batch", "-", input="\n".join(lines) + "\n")
