"""Getting at the newest version's swarm without joining, as a dry run and `doctor` do."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from mergecast.agents.api import Brokers
from mergecast.agents.driver import EventHandler
from mergecast.agents.network import Network
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.client import BulletinClient, client_of
from mergecast.agents.versions.record import BulletinRecord
from mergecast.protocol import SwarmError
from mergecast.protocol.versions.duties import holders
from mergecast.protocol.versions.notes import Posting


@asynccontextmanager
async def newest_served(
    ticket: Ticket,
    hints: Iterable[str],
    broker: Brokers | None,
    network: Network,
    timeout: float | None,
    tell: EventHandler,
) -> AsyncIterator[tuple[BulletinClient, str]]:
    """With its digest. Some member serves it for the length of the block."""
    async with client_of(
        ticket, hints, broker, network, BulletinRecord(None, ticket), Posting(), tell
    ) as client:
        await client.meet(timeout)
        if not ((head := client.bulletin.head) and holders(client.bulletin, head.manifest)):
            raise SwarmError("no member that is on has the newest version")
        client.post(wants=head.manifest)
        yield client, head.manifest
