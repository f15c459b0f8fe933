"""The other members, as pulls see them."""

from typing import NamedTuple, Self

from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.messages.models import Direct, Hello


class Neighbour(NamedTuple):
    offer: Direct | None
    """None if it takes no part in pulls."""
    lacks: int | None
    """In pieces. None while it fetches the manifest or hashes."""
    has: int
    """What it has announced for a view. That is nothing while it pulls."""
    channel: str | None

    @classmethod
    def of(cls, hello: Hello, layout: Layout) -> Self:
        lacks = hello.offer.lacks if hello.offer and hello.is_pulling else None
        if hello.stage == "ready":
            lacks = (layout.pieces & ~hello.bitmap).bit_count()
        return cls(hello.offer, lacks, hello.bitmap, hello.multicast)

    @property
    def is_pulling(self) -> bool:
        return bool(self.offer and self.offer.pulling)

    @property
    def serves(self) -> bool:
        return self.offer is not None and self.lacks is not None
