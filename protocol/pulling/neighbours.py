"""The other members, as pulls see them."""

from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import NamedTuple, Self, TypeAlias

from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.messages.models import NO_ROLE, ZSTD, Direct, Hello, Role

Subnets: TypeAlias = Sequence[IPv4Network | IPv6Network]


class Neighbour(NamedTuple):
    offer: Direct | None
    """None if it takes no part in pulls."""
    lacks: int | None
    """In pieces. None while it fetches the manifest or hashes."""
    has: int
    """What it has announced for a view. That is nothing while it pulls."""
    channel: str | None
    role: Role = NO_ROLE
    is_far: bool = False
    """It is behind a router."""
    unwanted: int = 0
    """The pieces and files that it does not keep."""
    decompresses: bool = False

    @classmethod
    def of(cls, hello: Hello, layout: Layout, subnets: Subnets) -> Self:
        lacks = hello.offer.lacks if hello.offer and hello.is_pulling else None
        if hello.stage == "ready":
            lacks = layout.lacking(hello.bitmap, hello.skipped).bit_count()
        hosts = hello.offer.hosts if hello.offer else ()
        is_far = bool(subnets and hosts) and not any(_is_in(subnets, host) for host in hosts)
        terms = hello.role, is_far, hello.skipped & ~layout.packs, ZSTD in hello.features
        return cls(hello.offer, lacks, hello.bitmap, hello.multicast, *terms)

    @property
    def is_pulling(self) -> bool:
        return bool(self.offer and self.offer.pulling)

    @property
    def is_lossy(self) -> bool:
        """It has turned to a broadcast of its own, which the others should keep out of."""
        return bool(self.offer and self.offer.is_lossy and self.lacks)

    @property
    def has_all(self) -> bool:
        return self.lacks == 0 and not self.unwanted

    @property
    def serves(self) -> bool:
        return self.offer is not None and self.lacks is not None


def _is_in(subnets: Subnets, host: str) -> bool:
    with suppress(ValueError):
        address = ip_address(host)
        return address.is_link_local or address.is_loopback or any(address in e for e in subnets)
    return False
