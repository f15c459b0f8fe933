"""Following a share from outside, by its ticket."""

import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from mergecast.agents.api import Brokers
from mergecast.agents.driver import Driver, EventHandler
from mergecast.agents.sharing.access import network_for, reach
from mergecast.agents.sharing.ticket import Ticket
from mergecast.protocol import InputError
from mergecast.protocol.interface.events import Event, Joined
from mergecast.protocol.session.observer import Observer


@asynccontextmanager
async def observing(
    ticket: str,
    on_event: EventHandler,
    *,
    broker: Brokers | None = None,
    interface: str | None = None,
    timeout: float | None = None,
) -> AsyncIterator[tuple[Observer, Driver]]:
    """An observer of the share, and the driver to run it. It follows the broker if that moves."""
    parsed, give_up_at = Ticket.parse(ticket), time.monotonic() + (timeout or math.inf)
    if parsed.is_lasting:
        raise InputError(
            "`watch` shows a share; for a lasting ticket, use `status`, or `status --web`"
        )
    async with reach(parsed, broker, network_for(parsed, interface), timeout, on_event) as access:
        observer = Observer(parsed.secret.swarm, parsed.secret.key, give_up_at, encrypt=True)

        def tell(event: Event) -> None:
            if isinstance(event, Joined):
                access.meeting.endpoints.note_members(observer.announcements)
            on_event(event)

        yield observer, Driver(observer, access.brokers, tell)
