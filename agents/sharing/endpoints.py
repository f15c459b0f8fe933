"""Where a share's broker may be, and whose turn it is to start one."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from mergecast.agents.network import Network
from mergecast.broker.interfaces import is_a_host, is_loopback, parse_ip
from mergecast.protocol.limits import MAX_HOSTS, MAX_MEMBERS
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address

MOST_ENDPOINTS = 64

_Order: TypeAlias = tuple[int, int]


class Endpoint(NamedTuple):
    host: str
    port: int


class Endpoints:
    """All members rank them alike: the sharer's first, and then by address and port."""

    def __init__(
        self, network: Network, port: int, sharers_hosts: Iterable[str], hints: Iterable[str] = ()
    ) -> None:
        self.port = port
        self._network = network
        self._known: dict[Endpoint, None] = {}
        self._sharers = {Endpoint(host, port): None for host in sharers_hosts if is_a_host(host)}
        self._members: dict[str, tuple[str, ...]] = {}
        for host in hints:
            self.add(host, port)

    def ranked(self) -> list[Endpoint]:
        """As they can be dialed from where this machine is now."""
        return self._dialable(sorted(self._sharers | self._known, key=self._rank))

    def before(self, port: int) -> list[Endpoint]:
        """Those that outrank a broker here. Our address may be one that the sharer once had."""
        network = self._network
        best = min((True, _order(host), port) for host in network.hosts())
        known = self._sharers | self._known
        others = (each for each in known if each.port != port or not network.is_ours(each.host))
        return self._dialable(endpoint for endpoint in others if self._rank(endpoint) < best)

    def add(self, host: str, port: int, is_sharers: bool = False) -> None:
        """Endpoints outlast their members, which may be running a broker beyond a broken link."""
        if is_a_host(host):
            _remember(self._sharers if is_sharers else self._known, Endpoint(host, port))

    def note_members(self, announcements: Mapping[Address, Hello]) -> None:
        """Only the addresses for links can be IPv6."""
        self.note_hosts(
            (address.id, hello.hosts + (hello.offer.hosts if hello.offer else ()))
            for address, hello in announcements.items()
        )

    def note_hosts(self, by_member: Iterable[tuple[str, tuple[str, ...]]]) -> None:
        members = {id_: hosts for id_, given in by_member if (hosts := _usable(given))}
        has_news, self._members = members.items() - self._members.items(), members
        if has_news:
            # Those whose turn comes first are added last, and so are never the ones forgotten.
            for hosts in sorted(members.values(), key=_lowest)[MOST_ENDPOINTS::-1]:
                for host in hosts:
                    _remember(self._known, Endpoint(host, self.port))

    def turn_of(self, id_: str, lost: Endpoint | None) -> int:
        """How many members come before this one. The machine whose broker was lost comes last."""
        own = self._network.hosts()
        members = {id_: own} | self._members
        there = set(own if is_loopback(lost.host) else [lost.host]) if lost else set()

        def order(member: str) -> tuple[bool, _Order, str]:
            return not there.isdisjoint(members[member]), _lowest(members[member]), member

        return sorted(members, key=order).index(id_)

    def _rank(self, endpoint: Endpoint) -> tuple[bool, _Order, int]:
        return endpoint not in self._sharers, _order(endpoint.host), endpoint.port

    def _dialable(self, endpoints: Iterable[Endpoint]) -> list[Endpoint]:
        return [
            Endpoint(route, port)
            for host, port in endpoints
            for route in self._network.routes(host)
        ]


def _remember(endpoints: dict[Endpoint, None], endpoint: Endpoint) -> None:
    endpoints.pop(endpoint, None)
    endpoints[endpoint] = None
    if len(endpoints) > MOST_ENDPOINTS:
        del endpoints[next(iter(endpoints))]


@lru_cache(maxsize=MAX_MEMBERS)
def _usable(hosts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(is_a_host, hosts)))[:MAX_HOSTS]


def _order(host: str) -> _Order:
    address = parse_ip(host)
    assert address
    return address.version, int(address)


@lru_cache(maxsize=MAX_MEMBERS)
def _lowest(hosts: tuple[str, ...]) -> _Order:
    return min(map(_order, hosts))
