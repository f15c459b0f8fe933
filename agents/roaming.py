"""Keeping a member's announced addresses, and its multicast, where the other members are."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from mergecast.agents.network import LOOPBACK, Network
from mergecast.agents.udp import MulticastSocket
from mergecast.broker.interfaces import Interface, is_own, source_towards
from mergecast.protocol import InputError
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.events import Event, Notice
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.messages.models import GROUPS, Hello
from mergecast.protocol.session.session import Session

MOST_MULTICAST_NETWORKS = 8

_RETRY_PAUSE = 2.0


class Roaming:
    """A sharer multicasts on each network that has members, and any other member on one."""

    def __init__(
        self, network: Network, settings: Settings, udp: MulticastSocket | None, port: int | None
    ) -> None:
        """The `port` is for links. Raises `InputError` if it can neither multicast nor pull."""
        self.network, self._udp, self._port = network, udp, port
        self._is_source = settings.is_source
        self._near: list[Interface] = []
        self._source = network.source
        self._seen: object = None
        self._has_changed = self._has_a_choice = False
        self._retry_at = math.inf
        self._was_online = False
        self._wake: Callable[[], None] = lambda: None
        self._offline_since: float | None = None
        self.settings = self._moved(settings)
        if udp and not settings.offer:
            udp.use(self._multicast_addresses())

    def watch(self, wake: Callable[[], None]) -> None:
        self._wake, self._has_changed = wake, True
        self.network.watchers.append(self._on_change)

    def stop(self) -> None:
        """The network may outlast many sessions."""
        if self._on_change in self.network.watchers:
            self.network.watchers.remove(self._on_change)

    def _on_change(self) -> None:
        self._has_changed = True
        self._wake()

    def catch_up(self, session: Session, tell: Callable[[Event], object]) -> bool:
        """Return whether the address is gone from which the broker was reached."""
        network, has_changed, self._has_changed = self.network, self._has_changed, False
        self._wait_out(session)
        if has_changed:
            self._has_a_choice = sum(not each.is_link_local for each in network.interfaces) != 1
        seen = (session.revision, session.visitor) if self._has_a_choice else None
        if not has_changed and seen == self._seen and time.monotonic() < self._retry_at:
            return False
        self._seen, self._near = seen, self._where_the_members_are(session)
        self._join_group(tell)
        if (settings := self._moved(self.settings)) != self.settings:
            self.settings = settings
            session.move(settings, time.monotonic())
        source, self._source = self._source, network.source
        return bool(source and source != network.source and not is_own(source))

    @property
    def has_lost_the_network(self) -> bool:
        return self._offline_since is not None

    def _wait_out(self, session: Session) -> None:
        """One that has never had a network is at work on its own machine, and has lost nothing."""
        now = time.monotonic()
        if not self.network.is_offline:
            self._was_online, self._offline_since = True, None
        elif self._was_online:
            self._offline_since = self._offline_since or now
            if now < self._offline_since + self.network.patience:
                session.restart_timeout(now)

    def _join_group(self, tell: Callable[[Event], object]) -> None:
        try:
            if self._udp:
                self._udp.use(self._multicast_addresses())
            self._retry_at = math.inf
        except InputError as error:
            if self._retry_at == math.inf:
                tell(Notice(f"{error}; going on without multicast"))
            self._retry_at = time.monotonic() + _RETRY_PAUSE

    def _moved(self, settings: Settings) -> Settings:
        own = self.network.hosts(self._near)
        hosts, port = self.network.as_announced(own, self._port) if self._port else (own, None)
        return replace(
            settings,
            hosts=own if settings.hosts else (),
            link_hosts=hosts,
            link_port=port,
            subnets=tuple(e.subnet.network for e in self.network.interfaces if not e.is_link_local),
        )

    def _where_the_members_are(self, session: Session) -> list[Interface]:
        """While nobody is there, it stays where the last ones were."""
        network, others = self.network, session.announcements
        others.pop(session.me, None)
        counts = Counter(each for hello in others.values() for each in self._beside(hello))
        counts.update(filter(None, [network.beside(session.visitor or "")]))
        ranked = sorted(counts, key=lambda each: (each not in self._near, -counts[each]))
        if self._is_source:
            return ranked or [each for each in self._near if each in network.interfaces]
        return [network.facing] if network.facing in counts and network.facing else ranked[:1]

    def _beside(self, hello: Hello) -> Iterator[Interface]:
        """A member multicasts from its first address. Earlier releases list theirs in any order."""
        hosts = hello.offer.hosts if hello.offer else hello.hosts
        for interface in filter(None, map(self.network.beside, hosts)):
            yield interface
            if self._is_source and GROUPS in hello.features:
                return

    def _multicast_addresses(self) -> Sequence[str]:
        assert self.settings.channel
        own = self.network.interfaces
        usual = self._near or likely_interfaces(self.network, self.settings.channel)[:1]
        # An adapter may have several addresses, and its members would get everything twice.
        by_adapter = {each.name: _ipv4_of(each, own) for each in reversed(usual)}
        return list(filter(None, by_adapter.values()))[-MOST_MULTICAST_NETWORKS:] or [LOOPBACK]


def likely_interfaces(network: Network, channel: Channel) -> list[Interface]:
    """For multicast: the one that leads to the broker or to the group, or else all that have IPv4.

    Bridges for containers and virtual machines count only if there is no other network: a broker on
    this machine is often reached through one, and no other machine hears what is sent there.
    """
    own = [each for each in network.interfaces if each.is_ipv4]
    candidates = [each for each in own if each.is_outward] or own
    facing = network.facing and _ipv4_of(network.facing, own)
    routed = (facing, source_towards(channel.group))
    chosen = [each for source in routed for each in candidates if each.address == source]
    return chosen[:1] or candidates


def check_choice(network: Network, channel: Channel, tell: Callable[[Event], object]) -> None:
    """For an agent, whose peers may not say where they are."""
    candidates = likely_interfaces(network, channel)
    if len({each.name for each in candidates}) > 1:
        raise InputError(
            "cannot tell which network to multicast on: give --interface ADDRESS "
            f"(this machine has {', '.join(map(str, candidates[:MOST_MULTICAST_NETWORKS]))})"
        )
    if not (candidates or network.is_offline):
        tell(Notice("multicast needs IPv4, which this machine lacks; the data takes other ways"))


def _ipv4_of(interface: Interface, own: Sequence[Interface]) -> str | None:
    same = (each for each in (interface, *own) if each.name == interface.name and each.is_ipv4)
    return next((each.address for each in same), None)
