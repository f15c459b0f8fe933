"""Links between two members: what the state machine asks for, and what it is told."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from mergecast.protocol.messages.topics import Address


class PeerLink(NamedTuple):
    """One TCP connection. Pieces go one way on it, whichever end has opened it."""

    peer: Address
    serves: bool
    """Whether this end sends the pieces."""


@dataclass(frozen=True, slots=True)
class Dial:
    """Connect to the first host that answers. `Linked` or `Unlinked` follows."""

    link: PeerLink
    hosts: tuple[str, ...]
    port: int


@dataclass(frozen=True, slots=True)
class Send:
    """Send each as one record, in order."""

    link: PeerLink
    records: list[bytes]
    piece_sizes: Sequence[int] = ()
    """The leading records are pieces of these sizes, before compression."""


@dataclass(frozen=True, slots=True)
class HangUp:
    """Close the link or stop dialing, and discard what is queued. No news follows."""

    link: PeerLink


@dataclass(frozen=True, slots=True)
class Linked:
    link: PeerLink


@dataclass(frozen=True, slots=True)
class Heard:
    link: PeerLink
    record: bytes | None
    """None shows that part of a record has come, which can take long on a slow link."""


@dataclass(frozen=True, slots=True)
class Congested:
    """Whether what was sent is still waiting to leave."""

    link: PeerLink
    is_congested: bool


@dataclass(frozen=True, slots=True)
class Unlinked:
    link: PeerLink


LinkAction: TypeAlias = Dial | Send | HangUp
LinkNews: TypeAlias = Linked | Heard | Congested | Unlinked
