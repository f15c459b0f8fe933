"""This machine's addresses as they are now, and which of them other machines can reach."""

import re
import socket
import struct
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_address
from pathlib import Path
from typing import TypeAlias

import ifaddr

IpAddress: TypeAlias = IPv4Address | IPv6Address

OFFLINE = "this machine is on no network"
NO_NETWORK = f"{OFFLINE}; going on when one comes"

# A bridge for guests looks like one with a network card in it, so only the name tells them apart.
_FOR_GUESTS = re.compile(
    r"docker|br-[0-9a-f]{12}$|podman|cni|flannel|cilium|kube-|virbr|lx[cd]br|incusbr|mpqemubr"
    r"|vboxnet|vmnet|bridge1[0-9][0-9]$|vEthernet|Hyper-V|VirtualBox|VMware"
)
_SIOCGIFFLAGS, _IFF_RUNNING = 0x8913, 0x40
_TEMPORARY, _DUPLICATE, _DEPRECATED, _TENTATIVE = 0x01, 0x08, 0x20, 0x40


@dataclass(frozen=True)
class Interface:
    """One address of one adapter."""

    name: str
    subnet: IPv4Interface | IPv6Interface
    index: int = 0

    @property
    def address(self) -> str:
        return str(self.subnet.ip)

    @property
    def is_ipv4(self) -> bool:
        return self.subnet.version == 4

    @property
    def is_loopback(self) -> bool:
        return self.subnet.ip.is_loopback

    @property
    def is_link_local(self) -> bool:
        """Every adapter gives itself such an IPv6 address, so it does not show a network."""
        return not self.is_ipv4 and self.subnet.ip.is_link_local

    @property
    def is_outward(self) -> bool:
        """Whether it leads to other machines, and not just to our containers or virtual ones."""
        is_near_end = self.name.startswith("veth") and self.is_link_local  # A guest's end has more.
        return not (self.is_loopback or is_near_end or _FOR_GUESTS.match(self.name))

    def is_beside(self, host: str) -> bool:
        address, zone = parse_ip(host), host.partition("%")[2]
        is_elsewhere = zone and zone not in (self.name, str(self.index))
        return address is not None and not is_elsewhere and address in self.subnet.network

    def __str__(self) -> str:
        return f"{self.address} ({self.name})"


@lru_cache(maxsize=4096)
def parse_ip(host: str) -> IpAddress | None:
    """Without its zone. None for a name."""
    try:
        return ip_address(host.partition("%")[0])
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = parse_ip(host)
    return address.is_loopback if address else host == "localhost"


def is_a_host(text: str) -> bool:
    if not (address := parse_ip(text)):
        return False
    is_special = address.is_multicast or address.is_unspecified or address.is_reserved
    return address.is_loopback or not is_special


def with_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def own_interfaces(*, working: bool = True) -> list[Interface]:
    """Those that lead outward come first, led by the one that multicast takes by default."""
    unfit, interfaces = _unfit_ipv6() if working else set(), []
    for adapter in ifaddr.get_adapters():
        for ip in adapter.ips if not working or _is_running(adapter.name) else ():
            subnet = (
                IPv4Interface((ip.ip, ip.network_prefix))
                if isinstance(ip.ip, str)
                else IPv6Interface((ip.ip[0], ip.network_prefix))
            )
            if subnet.ip not in unfit:
                interfaces.append(Interface(adapter.nice_name, subnet, adapter.index or 0))
    default = source_towards("224.0.0.251")

    def rank(each: Interface) -> tuple[bool, ...]:
        kind = not each.is_outward, not each.is_loopback, each.is_link_local, not each.is_ipv4
        return *kind, each.address != default

    return sorted(interfaces, key=rank)


def is_offline(interfaces: list[Interface]) -> bool:
    """Bridges for guests come up before the network does, and do not count."""
    return not any(each.is_outward and not each.is_link_local for each in interfaces)


def is_own(host: str) -> bool:
    """Whether that is an address of this machine, even one that is not listed."""
    source = source_towards(host)
    return bool(source) and (is_loopback(host) or parse_ip(source or "") == parse_ip(host))


def addresses_of(host: str) -> list[str]:
    """This may wait for a name server."""
    try:
        return [str(each[4][0]) for each in socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM)]
    except (OSError, ValueError):
        return []


def source_towards(host: str) -> str | None:
    """Our address on the route to `host`, if there is one."""
    with suppress(OSError, UnicodeError):
        for family, kind, _, _, address in socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM):
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(address)  # It only looks up the route, so any port will do.
                source, _, *scope = probe.getsockname()
                return f"{source}%{scope[1]}" if scope and scope[1] else str(source)
    return None


def _is_running(name: str) -> bool:
    """An adapter that is down or unplugged may keep its addresses."""
    if sys.platform != "linux":
        return True
    import fcntl

    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as any_socket:
        answer = fcntl.ioctl(any_socket, _SIOCGIFFLAGS, struct.pack("16s24x", name.encode()))
        return bool(struct.unpack_from("16xH", answer)[0] & _IFF_RUNNING)
    return True


def _unfit_ipv6() -> set[IpAddress]:
    """Addresses that do not work yet, or will not last. Only Linux tells."""
    try:
        rows = map(str.split, Path("/proc/net/if_inet6").read_text(errors="replace").splitlines())
    except OSError:
        return set()
    unfit = _TEMPORARY | _DUPLICATE | _DEPRECATED | _TENTATIVE
    return {IPv6Address(int(row[0], 16)) for row in rows if int(row[4], 16) & unfit}
