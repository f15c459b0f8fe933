"""From a ticket to the swarm: its broker, and the digest of its manifest."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from mergecast.agents.api import Brokers, broker_addresses
from mergecast.agents.driver import EventHandler, new_incarnation
from mergecast.agents.network import LOOPBACK, Network
from mergecast.agents.sharing.meeting import Meeting
from mergecast.agents.sharing.places import Places
from mergecast.agents.sharing.ticket import Ticket
from mergecast.broker import BrokerAddress, BrokerSettingError
from mergecast.broker.embedded import is_loopback
from mergecast.broker.knocking import Answer
from mergecast.broker.link import Down, Finder, Link, News, Up
from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.errors import MessageError, listed
from mergecast.protocol.interface.actions import Publish
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import Bye, Hello, Probe
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.topics import Address, Topics

PATIENCE = {Answer.OTHER_LOGIN: 3.0, Answer.CLOSED: 8.0, Answer.SILENCE: 25.0}
"""Seconds to search, by how the sharer's address answers. Members that have lost the sharer need
that long to notice it, and to advertise a broker of their own."""

PATIENCE_AT_A_BROKER = 35.0
"""Where nothing is retained, an idle sharer of an earlier release is heard only every 30 s."""

_TICK = 0.25
_ASKING_PAUSE = 1.0


@dataclass(frozen=True)
class Access:
    ticket: Ticket
    network: Network
    brokers: Sequence[BrokerAddress] | Finder
    meeting: Meeting
    """It is idle if the share uses an existing broker."""
    digest: str
    interface: str
    """Our address that faces the broker."""


@asynccontextmanager
async def reach(
    ticket: Ticket,
    broker: Brokers | None,
    interface: str | None,
    timeout: float | None,
    tell: EventHandler,
    hints: Iterable[str] = (),
    *,
    may_ask: bool = False,
) -> AsyncIterator[Access]:
    """Find the share, or say in one line why not. `hints` are other hosts that may have it.

    Unless it `may_ask` the members to announce themselves, it publishes nothing.
    """
    if not (broker or ticket.hosts):
        raise InputError("this ticket's share uses an existing broker: name it with --broker URL")
    if interface is None and ticket.hosts and all(map(is_loopback, ticket.hosts)):
        interface = LOOPBACK
    network = Network.choose(interface)
    hosts = [network.listen_on] if network.is_confined else ticket.hosts
    places = Places(network, ticket.port, hosts)
    for host in hints:
        places.add(host, ticket.port)
    async with Meeting(ticket.secret, network, places, tell) as meeting:
        brokers = broker_addresses(broker) if broker else meeting.find
        scout = _Scout(ticket, brokers, meeting, hosts)
        digest, address = await scout.look(timeout, asks=may_ask and bool(broker))
        facing = await asyncio.to_thread(network.facing, address.host)
        yield Access(ticket, network, brokers, meeting, digest, facing)


class _Scout:
    """Reads the members' announcements until one names the manifest that the ticket binds."""

    def __init__(
        self,
        ticket: Ticket,
        brokers: Sequence[BrokerAddress] | Finder,
        meeting: Meeting,
        hosts: Sequence[str],
    ) -> None:
        self._ticket, self._meeting, self._hosts = ticket, meeting, hosts
        self._is_at_existing_broker = not callable(brokers)
        secret, self._awake = ticket.secret, asyncio.Event()
        me = Address("scout", new_incarnation())
        protection = protection_for(secret.swarm, me, secret.key, encrypt=True)
        self._cipher, self._outbox = protection.seal, Outbox(Topics(secret.swarm), me, protection)
        self._ask_at = math.inf
        self._link = Link(brokers, [Topics(secret.swarm).all_agents], self._awake.set)
        self._state: Up | Down | None = None

    async def look(self, timeout: float | None, *, asks: bool) -> tuple[str, BrokerAddress]:
        began, maintenance = time.monotonic(), asyncio.create_task(self._link.maintain())
        address, digest = None, None
        try:
            while time.monotonic() - began < (timeout or self._patience):
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK):
                        await self._awake.wait()
                self._awake.clear()
                for news in self._link.take_news():
                    digest = digest or self._read(news)
                    address = news.address if isinstance(news, Up) else address
                if digest and address:
                    await self._take_leave()
                    return digest, address
                if asks and time.monotonic() >= self._ask_at:
                    self._ask_at = time.monotonic() + _ASKING_PAUSE
                    self._say(Probe(view=None, ask=()))
            raise self._failure()
        finally:
            while not maintenance.done():  # aiomqtt's waits can swallow a cancellation
                maintenance.cancel()
                await asyncio.wait([maintenance], timeout=1)

    def _say(self, message: Probe | Bye) -> None:
        self._outbox.send(message)
        for action in self._outbox.drain():
            assert isinstance(action, Publish)
            self._link.publish(action.topic, action.payload)

    async def _take_leave(self) -> None:
        """Members that have heard us would otherwise keep asking who we are."""
        if self._outbox.counters.control_messages:
            self._say(Bye())
            with suppress(TimeoutError):
                async with asyncio.timeout(_ASKING_PAUSE):
                    await self._link.flush()

    def _read(self, news: News) -> str | None:
        if isinstance(news, Down) and isinstance(news.error, BrokerSettingError):
            raise InputError(str(news.error))
        if isinstance(news, Up | Down):
            self._state = news
            # A broker that retains announcements has handed them over by then.
            self._ask_at = time.monotonic() + _TICK if isinstance(news, Up) else math.inf
            return None
        with suppress(MessageError):
            hello = codec.decode(self._cipher.open(news.topic, news.payload))
            if isinstance(hello, Hello) and hello.manifest and self._ticket.binds(hello.manifest):
                return hello.manifest
        return None

    @property
    def _answer(self) -> Answer:
        heard = {a for place, a in self._meeting.answers.items() if place.host in self._hosts}
        return next((answer for answer in PATIENCE if answer in heard), Answer.SILENCE)

    @property
    def _patience(self) -> float:
        return PATIENCE_AT_A_BROKER if self._is_at_existing_broker else PATIENCE[self._answer]

    def _failure(self) -> InputError | SwarmError:
        where = listed(list(self._hosts))
        if isinstance(self._state, Up):
            return SwarmError(
                f"nobody shares by this ticket at {self._state.address}: "
                "the share has ended, or has a new ticket"
            )
        if self._state and self._is_at_existing_broker:
            return SwarmError(f"cannot reach the broker at {self._state.error}")
        if self._answer is Answer.OTHER_LOGIN:
            return InputError(f"the ticket is outdated: the share at {where} has a new one")
        if self._answer is Answer.CLOSED:
            return SwarmError(
                f"the share at {where} has ended, and no other member was found: "
                "run `mergecast share` there again"
            )
        return SwarmError(
            f"found no share at {where} or by mDNS: check that it still runs, on this network, "
            f"and that no firewall blocks TCP port {self._ticket.port}"
        )
