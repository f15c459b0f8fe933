"""What the user chooses for an agent, and the timers that follow from it."""

import math
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network

from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.folders.manifest import Manifest
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.limits import MAX_HOSTS, MAX_LINK_HOSTS, MAX_MEMBERS
from mergecast.protocol.messages.models import Direct
from mergecast.protocol.names import checked_name
from mergecast.protocol.planning.preferences import price_of

DEFAULT_TIMEOUT = 120.0
DEFAULT_PEER_TIMEOUT = 10.0

VIAS = ("auto", "broadcast", "direct")

QUIET = 2.0
"""Without `expect`, the first view starts when the roster has not changed for this long."""


def crowding(members: int) -> float:
    """Seconds to allow for a probe by each member, which costs members² deliveries."""
    return members**2 / 2500


def news_pause(members: int) -> float:
    """Seconds for which one that pulls lets a crowd's news gather."""
    return min(members**2 / 10_000, members / 100)


def slowdown(members: int) -> float:
    """How many times longer a member of a large room waits, so that its work stays the same."""
    return max(1, members / 16)


@dataclass(frozen=True, kw_only=True)
class Settings:
    swarm: str
    id: str
    expect: int | None = None
    timeout: float = DEFAULT_TIMEOUT
    """Seconds without headway after which the agent gives up."""
    peer_timeout: float = DEFAULT_PEER_TIMEOUT
    """Seconds for which a peer may leave probes unanswered."""
    stay: bool = False
    """Remain after concluding, for agents that come later."""
    patient: bool = False
    """While pieces are missing that nobody here has, wait for newcomers until the timeout."""
    keeps: bool = False
    """Once it is whole, tell the others that it stays, so that none need wait for another."""
    is_source: bool = False
    """It keeps its seat beside other keepers."""
    is_original: bool = False
    """The manifest was made from its folder, so what it lacks has been changed since."""
    together: int = 0
    """Hold the start until so many members are there."""
    is_restart: bool = False
    """A run before this one ended a moment ago, so this one may not last either."""
    rejoins: bool = False
    """The folder has been a copy before."""
    earlier_manifest: bytes = field(default=b"", repr=False)
    """The text of the manifest that it had then, which need not be fetched again."""
    earlier_parsed: Manifest | None = field(default=None, repr=False)
    """That same manifest, if it is at hand."""
    key: bytes | None = field(default=None, repr=False)
    encrypt: bool = False
    cost: float = 1
    fair: bool = False
    channel: Channel | None = None
    hosts: tuple[str, ...] = ()
    """Our addresses, if this agent will run a broker there when the swarm has lost its own."""
    via: str = "broadcast"
    """One of `VIAS`."""
    link_hosts: tuple[str, ...] = ()
    link_port: int | None = None
    """Where this agent accepts links from other members, if it does."""
    subnets: tuple[IPv4Network | IPv6Network, ...] = ()
    """Those that this machine is on. Members elsewhere are behind a router."""

    def __post_init__(self) -> None:
        checked_name(self.swarm, "swarm name")
        checked_name(self.id)
        price_of(self.cost)
        if self.key is not None and not (isinstance(self.key, bytes) and self.key):
            raise InputError("a key must be bytes, and not empty")
        if self.encrypt and not self.key:
            raise InputError("encryption needs a key: give --key-file or MERGECAST_KEY")
        if self.via not in VIAS:
            raise InputError(f"--via takes auto, broadcast or direct, not {quoted(self.via)}")
        if self.via == "direct" and self.channel and self.channel.rate:
            raise InputError("--rate limits a broadcast, so it rules out --via direct")
        if self.expect is not None and not 1 <= self.expect <= MAX_MEMBERS:
            raise InputError(f"a swarm has 1 to {MAX_MEMBERS} agents, not {self.expect:,}")
        for name, seconds in (("timeout", self.timeout), ("peer timeout", self.peer_timeout)):
            if not 0 < seconds < math.inf:
                raise InputError(f"the {name} must be a positive number of seconds, not {seconds}")

    @property
    def offer(self) -> Direct | None:
        """None if it takes no part in pulls. They would not keep to a rate that the user gave."""
        if self.via == "broadcast" or (self.channel and self.channel.rate):
            return None
        hosts = self.link_hosts[:MAX_LINK_HOSTS]
        return Direct(hosts=hosts, port=self.link_port, via=self.via, rejoins=self.rejoins)

    @property
    def terms(self) -> dict[str, object]:
        """The fields of an announcement that do not depend on the folder."""
        multicast = self.channel and str(self.channel)
        return {
            "cost": price_of(self.cost),
            "fair": bool(self.fair),
            "multicast": multicast,
            "hosts": tuple(host for host in self.hosts if ":" not in host)[:MAX_HOSTS],
        }

    def retry(self, members: int) -> float:
        """Seconds between probes."""
        return min(1.0, self.peer_timeout / 5) + crowding(members)

    def settle(self, members: int) -> float:
        """Seconds for which a changed roster must hold still before a new view starts."""
        return self.retry(members) / 2

    def headroom(self, members: int) -> float:
        """Seconds for which data may wait in queues. In a crowd, receipts themselves take long."""
        return self.retry(members) + members**2 / 300

    def patience(self, members: int) -> int:
        """Probes that a peer may leave unanswered."""
        return max(3, round(self.peer_timeout / self.retry(members)))
