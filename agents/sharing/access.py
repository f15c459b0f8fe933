"""From a ticket to the swarm: its broker, its multicast, and the digest of its manifest."""

import math
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace

from mergecast.agents.api import Brokers, broker_addresses
from mergecast.agents.driver import EventHandler
from mergecast.agents.network import LOOPBACK, Network
from mergecast.agents.sharing import absence
from mergecast.agents.sharing.endpoints import Endpoints
from mergecast.agents.sharing.meeting import Meeting
from mergecast.agents.sharing.scout import Scout
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.broker import BrokerAddress
from mergecast.broker.interfaces import is_loopback
from mergecast.broker.knocking import Answer
from mergecast.broker.link import Finder
from mergecast.protocol import InputError
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.messages.models import GROUPS, Hello

PATIENCE = {
    Answer.OTHER_LOGIN: 3.0,
    Answer.CLOSED: 8.0,
    Answer.SILENCE: 25.0,
    Answer.NO_ROUTE: 25.0,
}
"""Seconds to search, by how the sharer's address answers. Members that have lost the sharer need
that long to notice it, and to advertise a broker of their own."""

PATIENCE_AT_A_BROKER = 35.0
"""Where nothing is retained, an idle sharer of an earlier release is heard only every 30 s."""

PATIENCE_OFFLINE = 600.0
PATIENCE_AT_BOOT = 120.0
"""When the network has only just come here, it may be yet to come to the sharer."""

_WAIT_FOR_THE_REST = 0.3


@dataclass(frozen=True)
class Access:
    ticket: Ticket
    network: Network
    brokers: Sequence[BrokerAddress] | Finder
    meeting: Meeting
    """It is idle if the share uses an existing broker."""
    digest: str
    channel: Channel


def network_for(
    ticket: Ticket, interface: str | None, port: int | None = None, advertise: str | None = None
) -> Network:
    """A ticket that was made for loopback keeps its joiners there."""
    if interface is None and ticket.hosts and all(map(is_loopback, ticket.hosts)):
        interface = ticket.hosts[0] if ":" in ticket.hosts[0] else LOOPBACK
    return Network(interface, port, advertise)


def check_broker(ticket: Ticket, broker: Brokers | None) -> None:
    if not (broker or ticket.hosts):
        raise InputError("this ticket's share uses an existing broker: name it with --broker URL")


@asynccontextmanager
async def reach(
    ticket: Ticket,
    broker: Brokers | None,
    network: Network,
    timeout: float | None,
    tell: EventHandler,
    hints: Iterable[str] = (),
    *,
    may_ask: bool = False,
) -> AsyncIterator[Access]:
    """Find the share, or say in one line why not. `hints` are other hosts that may have it.

    Unless it `may_ask` the members to announce themselves, it publishes nothing.
    """
    check_broker(ticket, broker)
    endpoints = Endpoints(network, ticket.port, ticket.hosts, hints)
    async with network.followed(tell), Meeting(ticket.secret, network, endpoints, tell) as meeting:
        brokers = broker_addresses(broker) if broker else meeting.find
        search = SearchTime(ticket, network, None if broker else meeting, timeout)
        async with Scout(ticket, brokers, asks=may_ask and bool(broker)) as scout:
            await scout.read(until=lambda: _is_enough(scout, search))
        if not (scout.hellos and scout.broker):
            raise absence.explain(ticket, network, scout.state, None if broker else meeting)
        await network.face(scout.broker.host)
        digest = next(iter(scout.hellos.values())).manifest
        assert digest
        channel = channel_for(ticket.secret, scout)
        yield Access(ticket, network, brokers, meeting, digest, channel)


def channel_for(secret: Secret, scout: Scout) -> Channel:
    """The sharer may have fixed the port, which the ticket does not tell."""
    usual, hellos = secret.channel(None), scout.hellos.values()
    for hello in sorted(filter(_tells_the_port, hellos), key=lambda each: not each.role.keeps):
        with suppress(InputError):
            return replace(usual, port=Channel.parse(hello.multicast or "").port)
    return usual


def _tells_the_port(hello: Hello) -> bool:
    """Earlier releases always use the one that comes from the secret."""
    return GROUPS in hello.features and bool(hello.multicast)


def _is_enough(scout: Scout, search: "SearchTime") -> bool:
    if not (scout.hellos and scout.broker):
        return search.is_in_vain(has_a_broker=bool(scout.broker))
    return any(map(_tells_the_port, scout.hellos.values())) or search.has_waited_for_the_rest()


class SearchTime:
    """How long to look for the members."""

    def __init__(
        self, ticket: Ticket, network: Network, meeting: Meeting | None, timeout: float | None
    ) -> None:
        self._ticket, self._network, self._meeting = ticket, network, meeting
        self._online_since, self._found_at = time.monotonic(), math.inf
        self._has_timeout, self._least_patience = bool(timeout), 0.0
        self._ends_at = self._online_since + (timeout or PATIENCE_OFFLINE)

    def has_waited_for_the_rest(self) -> bool:
        self._found_at = min(self._found_at, now := time.monotonic())
        return now >= self._found_at + _WAIT_FOR_THE_REST

    def is_in_vain(self, *, has_a_broker: bool) -> bool:
        now = time.monotonic()
        if self._has_timeout:
            return now >= self._ends_at
        answer = self._meeting and absence.answer(self._ticket, self._meeting)
        if self._network.is_offline and not has_a_broker and answer is not Answer.OTHER_LOGIN:
            self._online_since, self._least_patience = now, PATIENCE_AT_BOOT
            return now >= self._ends_at
        patience = PATIENCE[answer] if answer else PATIENCE_AT_A_BROKER
        least = 0 if answer is Answer.OTHER_LOGIN else self._least_patience
        return now >= self._online_since + max(patience, least)
