"""Which of this machine's addresses a member uses."""

from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import Self

from mergecast.broker.embedded import is_loopback
from mergecast.broker.interfaces import own_interfaces, source_towards
from mergecast.protocol import InputError
from mergecast.protocol.errors import listed, quoted
from mergecast.protocol.limits import MAX_HOSTS

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Network:
    hosts: tuple[str, ...]
    """Our addresses, the likeliest to be reached first."""
    listen_on: str

    @classmethod
    def choose(cls, interface: str | None) -> Self:
        own = own_interfaces()
        if interface is not None:
            if interface not in (each.address for each in own):
                raise InputError(
                    f"--interface takes one of this machine's IPv4 addresses, not "
                    f"{quoted(interface)}: it has {listed([str(each) for each in own])}"
                )
            return cls((interface,), interface)
        usable = [e for e in own if e.is_outward] or [e for e in own if not e.is_loopback]
        hosts = tuple(dict.fromkeys(each.address for each in usable))[:MAX_HOSTS]
        return cls(hosts, "0.0.0.0") if hosts else cls((LOOPBACK,), LOOPBACK)

    @classmethod
    def towards(cls, broker: str, interface: str | None) -> Self:
        """For a member that was given its broker: the address that leads there, unless told."""
        host = None if interface else source_towards(broker)
        return cls((host,), host) if host else cls.choose(interface)

    @property
    def is_confined(self) -> bool:
        return is_loopback(self.listen_on)

    def may_contact(self, host: str) -> bool:
        """Addresses come from tickets, peers and mDNS. Loopback and the network never mix."""
        try:
            address = IPv4Address(host)
        except ValueError:
            return False
        is_of_a_host = not (address.is_multicast or address.is_unspecified or address.is_reserved)
        return is_of_a_host and address.is_loopback == self.is_confined

    def facing(self, host: str) -> str:
        """Our address on the way to a broker, which is the one to multicast from."""
        source = source_towards(host) if len(self.hosts) > 1 else None
        return source if source and source in self.hosts else self.hosts[0]
