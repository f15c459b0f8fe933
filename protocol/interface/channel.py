"""What the user chooses for multicast."""

import ipaddress
from dataclasses import dataclass
from typing import Self

from mergecast.protocol.errors import InputError, quoted

DEFAULT_RATE = 200e6
"""For when no rate is given, and some listener gives no receipts to find one by."""
SLOWEST_RATE, FASTEST_RATE = 1e5, 1e11

_RESERVED = ipaddress.IPv4Network("224.0.0.0/24")  # routing protocols and mDNS


@dataclass(frozen=True)
class Channel:
    group: str
    port: int
    rate: float | None
    """Bits per second on the wire, for all senders together. None to find it by receipts."""

    @classmethod
    def parse(cls, text: str, rate: float | None = None) -> Self:
        host, _, port = text.strip().rpartition(":")
        try:
            group = ipaddress.IPv4Address(host)
            is_usable = group.is_multicast and group not in _RESERVED and 0 < int(port) < 65536
        except ValueError:
            is_usable = False
        if not is_usable:
            raise InputError(
                f"multicast needs an IPv4 group and a port, such as 239.255.77.1:7701, "
                f"not {quoted(text)}"
            )
        if rate is not None and not SLOWEST_RATE <= rate <= FASTEST_RATE:
            raise InputError(f"the rate must lie between 100kbit and 100Gbit, not {rate:g} bit/s")
        return cls(str(group), int(port), rate)

    @property
    def advice(self) -> str:
        return f"a firewall may block UDP port {self.port}, or the network may carry no multicast"

    def __str__(self) -> str:
        return f"{self.group}:{self.port}"
