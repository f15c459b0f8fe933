"""Where a share's broker may be, and whose turn it is to start one."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import IPv4Address
from typing import NamedTuple

from mergecast.agents.network import Network
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address

MOST_PLACES = 64


class Place(NamedTuple):
    host: str
    port: int


class Places:
    """All members rank them alike: the sharer's first, and then by address and port."""

    def __init__(self, network: Network, port: int, sharers_hosts: Iterable[str]) -> None:
        self.port = port
        self._network = network
        self._known: dict[Place, None] = {}
        self._sharers = {Place(host, port) for host in sharers_hosts if network.may_contact(host)}
        self._members: dict[str, tuple[str, ...]] = {}

    def rank(self, place: Place) -> tuple[bool, IPv4Address, int]:
        return place not in self._sharers, IPv4Address(place.host), place.port

    def ranked(self) -> list[Place]:
        return sorted(self._sharers | self._known.keys(), key=self.rank)

    def add(self, host: str, port: int, is_sharers: bool = False) -> None:
        """Places outlast their members, which may be running a broker beyond a broken link."""
        if not self._network.may_contact(host):
            return
        place = Place(host, port)
        if is_sharers and len(self._sharers) < MOST_PLACES:
            self._sharers.add(place)
        self._remember(place)

    def _remember(self, place: Place) -> None:
        self._known.pop(place, None)
        self._known[place] = None
        if len(self._known) > MOST_PLACES:
            del self._known[next(iter(self._known))]

    def note_members(self, announcements: Mapping[Address, Hello]) -> None:
        members = {
            address.id: hosts
            for address, hello in announcements.items()
            if (hosts := _usable(self._network, hello.hosts))
        }
        has_newcomers, self._members = members.keys() - self._members.keys(), members
        if has_newcomers:
            # Those whose turn comes first are added last, and so are never the ones forgotten.
            for hosts in sorted(members.values(), key=_first_address)[MOST_PLACES::-1]:
                for host in hosts:
                    self._remember(Place(host, self.port))

    def turn_of(self, id_: str, lost: Place | None) -> int:
        """How many members come before this one. The machine whose broker was lost comes last."""
        members = self._members | {id_: self._network.hosts}

        def order(member: str) -> tuple[bool, IPv4Address, str]:
            hosts = members[member]
            return bool(lost and lost.host in hosts), _first_address(hosts), member

        return sorted(members, key=order).index(id_)


@lru_cache(maxsize=MAX_MEMBERS)
def _usable(network: Network, hosts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(filter(network.may_contact, hosts))


@lru_cache(maxsize=MAX_MEMBERS)
def _first_address(hosts: tuple[str, ...]) -> IPv4Address:
    return min(map(IPv4Address, hosts))
