"""The checks in their order. Each builds on what the ones before it have found."""

import math
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, suppress

from mergecast.agents.doctor import data, finding
from mergecast.agents.doctor.checks import Check
from mergecast.agents.network import Network
from mergecast.agents.sharing.access import channel_for, check_broker, network_for
from mergecast.agents.sharing.endpoints import Endpoints
from mergecast.agents.sharing.scout import Scout
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.visiting import newest_served
from mergecast.broker import BrokerAddress
from mergecast.protocol import SwarmError

READING_TIME = 5.0

_TIME_FOR_THE_REST = 0.5


async def examine(
    ticket: Ticket, brokers: Sequence[BrokerAddress], interface: str | None, hints: Iterable[str]
) -> AsyncIterator[Check]:
    """`hints` are other hosts that may have the share."""
    check_broker(ticket, brokers)
    network = network_for(ticket, interface)
    yield finding.check_network(network)
    endpoints = Endpoints(network, ticket.port, ticket.hosts, hints)
    yield (discovery := await finding.check_discovery(ticket, network, endpoints))
    check, broker = await (
        finding.check_existing_broker(brokers)
        if brokers
        else finding.check_own_broker(
            ticket, network, endpoints, is_advertised=bool(discovery.works)
        )
    )
    if broker:
        async with AsyncExitStack() as stack:
            digest = None
            if ticket.is_lasting:
                own = network_for(ticket, interface)
                visit = newest_served(ticket, (), [broker], own, READING_TIME, lambda _: None)
                with suppress(SwarmError):
                    _, digest = await stack.enter_async_context(visit)
            scout = await stack.enter_async_context(Scout(ticket, [broker], digest, asks=True))
            await _read_announcements(scout)
            if scout.hellos and scout.broker:
                yield check
                await network.face(broker.host)
                async for each in _check_data(ticket, network, scout):
                    yield each
                return
        detail = f"{check.detail}, but nobody there shares by this ticket"
        check = check._replace(works=False, detail=detail, advice="ask the sharer for a new one")
    yield check
    for name in ("direct", "multicast"):
        yield Check(name, None, "it cannot be tried without the broker")


async def _check_data(ticket: Ticket, network: Network, scout: Scout) -> AsyncIterator[Check]:
    yield await data.check_direct(network, scout.hellos)
    yield await data.check_multicast(network, scout, channel_for(ticket.secret, scout))
    if check := data.check_folder(scout.hellos):
        yield check


async def _read_announcements(scout: Scout) -> None:
    ends_at, first_at = time.monotonic() + READING_TIME, math.inf

    def is_enough() -> bool:
        nonlocal first_at
        now = time.monotonic()
        first_at = min(first_at, now) if scout.hellos else first_at
        return now >= min(ends_at, first_at + _TIME_FOR_THE_REST)

    await scout.read(until=is_enough)
