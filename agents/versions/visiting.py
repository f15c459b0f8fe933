"""Getting at the newest version's swarm without joining, as a dry run and `doctor` do."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from mergecast.agents.api import Brokers
from mergecast.agents.driver import EventHandler
from mergecast.agents.network import Network
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.line import Line, line_to
from mergecast.agents.versions.memory import Memory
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
) -> AsyncIterator[tuple[Line, str]]:
    """With its digest. Some member serves it for the length of the block."""
    async with line_to(
        ticket, hints, broker, network, Memory(None, ticket), Posting(), tell
    ) as line:
        await line.meet(timeout)
        if not ((head := line.bulletin.head) and holders(line.bulletin, head.manifest)):
            raise SwarmError("no member that is on has the newest version")
        line.post(wants=head.manifest)
        yield line, head.manifest
