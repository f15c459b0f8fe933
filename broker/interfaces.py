"""This machine's IPv4 addresses, and which of them other machines can reach."""

import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Interface, IPv4Network

import ifaddr

# A bridge for guests looks like one with a network card in it, so only the name tells them apart.
_FOR_GUESTS = re.compile(
    r"docker|br-[0-9a-f]{12}$|podman|cni|flannel|cilium|kube-|veth|virbr|lx[cd]br|incusbr|mpqemubr"
    r"|vboxnet|vmnet|bridge1[0-9][0-9]$|vEthernet|Hyper-V|VirtualBox|VMware"
)


@dataclass(frozen=True)
class Interface:
    name: str
    subnet: IPv4Interface

    @property
    def address(self) -> str:
        return str(self.subnet.ip)

    @property
    def is_loopback(self) -> bool:
        return self.subnet.is_loopback

    @property
    def is_outward(self) -> bool:
        """Whether it leads to other machines, and not just to our containers or virtual ones."""
        return not self.is_loopback and not _FOR_GUESTS.match(self.name)

    def is_beside(self, host: str) -> bool:
        return IPv4Address(host) in self.subnet.network

    def __str__(self) -> str:
        return f"{self.address} ({self.name})"


def own_interfaces() -> list[Interface]:
    """Those that lead outward come first, led by the one that multicast takes by default."""
    interfaces = [
        Interface(adapter.nice_name, IPv4Interface((ip.ip, ip.network_prefix)))
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
        if isinstance(ip.ip, str)
    ]
    default = source_towards("224.0.0.251")
    return sorted(
        interfaces,
        key=lambda each: (not each.is_outward, not each.is_loopback, each.address != default),
    )


def own_subnets() -> tuple[IPv4Network, ...]:
    return tuple(each.subnet.network for each in own_interfaces())


def source_towards(host: str) -> str | None:
    """Our address on the route to `host`, if there is one."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))  # only looks up the route, so any port will do
        return str(probe.getsockname()[0])
    return None
