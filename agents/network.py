"""Which of this machine's addresses and ports a member uses, as they change."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Self

from mergecast.agents.network_options import Forwarding, checked_interface, checked_port
from mergecast.broker.interface_news import on_changes
from mergecast.broker.interfaces import (
    NO_NETWORK,
    OFFLINE,
    Interface,
    addresses_of,
    is_a_host,
    is_loopback,
    is_offline,
    is_own,
    own_interfaces,
    parse_ip,
    source_towards,
)
from mergecast.broker.tasks import in_background
from mergecast.protocol.interface.events import Event, Notice
from mergecast.protocol.limits import MAX_LINK_HOSTS

LOOPBACK, ANY = "127.0.0.1", "0.0.0.0"

_SETTLING_TIME = 0.3
"""Seconds. Changes come in runs, such as an old address going and the new one coming."""
_MOST_CACHED = 8192


class Network:
    def __init__(
        self, interface: str | None = None, port: int | None = None, advertise: str | None = None
    ) -> None:
        """The arguments are the user's options. An `interface` may be yet to come, as at boot."""
        self.advertised = None if advertise is None else Forwarding.parse(advertise)
        self.port = self.advertised and self.advertised.port
        """The port that the user has fixed."""
        if port is not None:
            self.port = checked_port(port, "--port")
        self.interfaces: list[Interface] = []
        """Those that may be used, the likeliest to be reached first."""
        self.watchers: list[Callable[[], None]] = []
        """Each is called when the addresses, or the way to the broker, have changed."""
        self.patience = 0.0
        """Seconds without a network that do not count towards the member's timeout."""
        self.source: str | None = None
        """Our address on the way to the broker."""
        self._broker: list[str] = []
        """Its addresses."""
        self._unresolved: str | None = None
        self._must_look = asyncio.Event()
        self._beside: dict[str, Interface | None] = {}
        self._only = None if interface is None else checked_interface(interface)
        self.listen_on = self._only or ANY
        self._take(own_interfaces())

    def keep_links_local(self) -> None:
        """Unless the user has said where others are to call."""
        if not (self._only or self.advertised or self.port):
            self.listen_on = LOOPBACK

    @property
    def is_confined(self) -> bool:
        return is_loopback(self.listen_on)

    @property
    def is_offline(self) -> bool:
        return not self.interfaces if self._only else is_offline(self.interfaces)

    @property
    def local(self) -> str:
        """The address at which this machine reaches what the member listens on."""
        return LOOPBACK if self.listen_on == ANY else self.listen_on

    @property
    def facing(self) -> Interface | None:
        """The one that leads to the broker."""
        return self.beside(self.source) if self.source else None

    def hosts(self, first: Iterable[Interface] = ()) -> tuple[str, ...]:
        """Our own addresses that are worth telling, led by these."""
        if self.listen_on != ANY:
            return (self.listen_on,)
        lasting = [each for each in self.interfaces if not each.is_link_local]
        usable = [each for each in lasting if each.is_outward]
        if not usable:
            usable = lasting + [each for each in self.interfaces if each.is_outward]
        ordered = (*first, *filter(None, [self.facing]), *usable)
        hosts = [each.address for each in ordered] + [LOOPBACK] * self.is_offline
        return tuple(dict.fromkeys(hosts))[:MAX_LINK_HOSTS]

    def as_announced(self, hosts: tuple[str, ...], port: int) -> tuple[tuple[str, ...], int]:
        """With the advertised address. There is one port for all, so another leaves it alone."""
        if not self.advertised:
            return hosts, port
        host, outer = self.advertised.host, self.advertised.port or port
        return tuple(dict.fromkeys((host, *(hosts if outer == port else ())))), outer

    def beside(self, host: str) -> Interface | None:
        """Our interface on the subnet of that host."""
        if host not in self._beside:
            if len(self._beside) >= _MOST_CACHED:
                self._beside.clear()
            candidates = (each for each in self.interfaces if each.is_beside(host))
            self._beside[host] = max(candidates, key=lambda e: e.address == host, default=None)
        return self._beside[host]

    def is_ours(self, host: str) -> bool:
        """Whether others reach this member there."""
        advertised = self.advertised and self.advertised.host
        return host == advertised or host in self.hosts() or is_own(host)

    def routes(self, host: str) -> list[str]:
        """How to dial an address from a ticket, a peer or mDNS, if at all.

        Others cannot send us to our loopback while we are on a network, nor ever away from it.
        """
        if not (address := parse_ip(host)) or not is_a_host(host):
            return []
        if address.is_loopback or self.is_confined:
            return [host] if address.is_loopback and (self.is_confined or self.is_offline) else []
        if address.version == 4 or not address.is_link_local or "%" in host:
            return [host]
        return [f"{host}%{e.name}" for e in self.interfaces if e.is_link_local and e.is_outward]

    def note_broker(self, host: str) -> None:
        """A name is looked up once for each call."""
        self._unresolved = host
        self._must_look.set()

    async def face(self, broker: str) -> None:
        """Like `note_broker`, but `facing` is right when this returns."""
        self._unresolved = broker
        await self._look()

    @asynccontextmanager
    async def followed(self, tell: Callable[[Event], object]) -> AsyncIterator[Self]:
        """Keep up with the machine for the length of the block."""
        async with on_changes(self._must_look.set):
            await self._look()
            if self.is_offline:
                tell(Notice(self._waiting))
            async with in_background(self._follow(tell, was_offline=self.is_offline)):
                yield self

    @property
    def lack(self) -> str:
        """What is wrong while it is offline."""
        return f"{OFFLINE} with the address {self._only}" if self._only else OFFLINE

    @property
    def _waiting(self) -> str:
        return f"{self.lack}; going on when that comes" if self._only else NO_NETWORK

    async def _follow(self, tell: Callable[[Event], object], *, was_offline: bool) -> None:
        while True:
            await self._must_look.wait()
            await asyncio.sleep(_SETTLING_TIME)
            self._must_look.clear()
            await self._look()
            if self.is_offline != was_offline:
                back = f"this machine is on a network now, at {self.hosts()[0]}"
                tell(Notice(back if was_offline else self._waiting))
            was_offline = self.is_offline

    async def _look(self) -> None:
        if host := self._unresolved:
            self._unresolved = None
            self._broker = [host] if parse_ip(host) else await asyncio.to_thread(addresses_of, host)
        before = self.interfaces, self.source
        self.source = next(filter(None, map(source_towards, self._broker)), None)
        with suppress(OSError):  # The system may be out of descriptors for a moment.
            self._take(own_interfaces())
        if (self.interfaces, self.source) != before:
            self._beside.clear()
            for watcher in self.watchers:
                watcher()

    def _take(self, own: list[Interface]) -> None:
        only = self._only
        self.interfaces = [e for e in own if (e.address == only if only else not e.is_loopback)]
