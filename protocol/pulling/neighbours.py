"""The other members, as pulls see them."""

from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple, Self

from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.messages.models import NO_ROLE, Direct, Hello, Role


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

    @classmethod
    def of(cls, hello: Hello, layout: Layout, subnets: Sequence[IPv4Network]) -> Self:
        lacks = hello.offer.lacks if hello.offer and hello.is_pulling else None
        if hello.stage == "ready":
            lacks = (layout.pieces & ~hello.bitmap).bit_count()
        hosts = hello.offer.hosts if hello.offer else ()
        is_far = bool(subnets and hosts) and not any(_is_in(subnets, host) for host in hosts)
        return cls(hello.offer, lacks, hello.bitmap, hello.multicast, hello.role, is_far)

    @property
    def is_pulling(self) -> bool:
        return bool(self.offer and self.offer.pulling)

    @property
    def serves(self) -> bool:
        return self.offer is not None and self.lacks is not None


def _is_in(subnets: Sequence[IPv4Network], host: str) -> bool:
    with suppress(ValueError):
        return any(IPv4Address(host) in subnet for subnet in subnets)
    return False
