"""What `share` and `publish` do alike: describe the folder, start the broker, and make a ticket."""

import asyncio
import threading
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from mergecast.agents.api import Brokers, broker_addresses
from mergecast.agents.disk.scan.describe import describe_again
from mergecast.agents.disk.scan.earlier import Earlier
from mergecast.agents.driver import EventHandler, outlast
from mergecast.agents.gate import Gate
from mergecast.agents.network import ANY, Network
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.display import Display
from mergecast.agents.sharing.endpoints import Endpoints
from mergecast.agents.sharing.meeting import Meeting
from mergecast.agents.sharing.ticket import Ticket, spare_ports
from mergecast.broker.embedded import FedBroker, fed_broker
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.events import Event, Notice
from mergecast.protocol.interface.settings import Settings

_COST_OF_THE_SOURCE = 0.5


class Founding:
    """Call its methods in their order. What they start lasts as long as the `stack`."""

    def __init__(
        self, stack: AsyncExitStack, network: Network, broker: Brokers | None, tell: EventHandler
    ) -> None:
        self.network, self.existing = network, broker_addresses(broker) if broker else None
        self.gate: Gate | None = None
        self.usual_port = 0
        self._stack, self._tell = stack, tell
        self._loading: FedBroker | None = None
        self._needs_port = not broker

    async def prepare(self, *, serves_pulls: bool) -> None:
        """Before any hashing: a port that the user has fixed should fail at once."""
        stack, network = self._stack, self.network
        self._needs_port |= serves_pulls
        if network.port and self._needs_port:
            self.gate = stack.enter_context(Gate.on(network))
        await stack.enter_async_context(network.followed(self._tell))
        if not self.existing:
            self._loading = await stack.enter_async_context(fed_broker())

    async def listen(self, usual_port: int) -> None:
        self.usual_port = usual_port
        if self._needs_port and not self.gate:
            self.gate = self._stack.enter_context(Gate.on(self.network, usual_port, *spare_ports()))
        if self.existing:
            await self.network.face(self.existing[0].host)

    async def found(self, ticket: Ticket, id_: str) -> tuple[Meeting, Ticket]:
        """The ticket gets the addresses, and `usual_port` is the one to use from now on."""
        network, wanted = self.network, self.network.port or self.usual_port
        meeting = Meeting(ticket.secret, network, Endpoints(network, wanted, ()), self._tell)
        await self._stack.enter_async_context(meeting)
        if not self._loading:
            return meeting, ticket
        meeting.volunteer(id_, self.gate)
        if (port := await meeting.found(self._loading)) != wanted:
            self._tell(Notice(f"TCP port {wanted} is taken; this folder has {port} from now on"))
        self.usual_port = port
        return meeting, _Tickets(ticket, network, port, self._tell).latest

    @property
    def port(self) -> int:
        """The TCP port that a firewall should let in, or 0."""
        return self.usual_port if self._loading else self.gate.port if self.gate else 0

    def of_the_source(self, common: Settings, together: int | None, *, has_all: bool) -> Settings:
        assert common.channel
        # One sender gets a broadcast up to speed far sooner than many do.
        sends_most = has_all and (common.offer or together)
        return replace(
            common,
            expect=1,
            stay=True,
            keeps=True,
            is_source=True,
            together=together or 0,
            cost=_COST_OF_THE_SOURCE if sends_most else common.cost,
            hosts=() if self.existing else self.network.hosts(),
            channel=replace(common.channel, port=self.network.port or common.channel.port),
        )


async def described(
    folder: Path,
    exclude: Sequence[str],
    follow_links: bool,
    tell: EventHandler,
    earlier: Earlier | None = None,
) -> Manifest:
    """In a thread, which ends at its next event if this is cancelled."""
    loop, is_cancelled = asyncio.get_running_loop(), threading.Event()

    def pass_on(event: Event) -> None:
        if is_cancelled.is_set():
            raise InputError("cancelled")
        loop.call_soon_threadsafe(tell, event)

    state = stored.state_folder()
    with suppress(OSError):  # It may lie in the folder, whose times must not change later.
        state.mkdir(0o700, parents=True, exist_ok=True)
    secrets = [state, stored.publications_folder()]
    run = partial(describe_again, folder, 2, None, exclude, follow_links, secrets, pass_on, earlier)
    work = asyncio.ensure_future(asyncio.to_thread(run))
    try:
        await asyncio.wait([work])
        return work.result()
    finally:
        is_cancelled.set()
        await outlast(work)


class _Tickets:
    """A ticket goes on working by mDNS, but only within a subnet. So a new address gets its own."""

    def __init__(self, ticket: Ticket, network: Network, port: int, tell: EventHandler) -> None:
        self._network, self._port, self._tell = network, port, tell
        self.latest = self._here(ticket)
        network.watchers.append(self._on_change)

    def _here(self, ticket: Ticket) -> Ticket:
        network = self._network
        own = network.hosts()
        if network.is_offline and network.listen_on == ANY:  # Its own guests can still reach it.
            own = tuple(each.address for each in network.interfaces if not each.is_link_local)
        hosts, port = network.as_announced(own, self._port)
        if network.advertised and ":" in hosts[0]:
            hosts = hosts[:1]  # An IPv4 address beside it would keep it out of the ticket.
        return ticket.at(hosts or (ANY,), port)

    def _on_change(self) -> None:
        ticket = self._here(self.latest)
        if set(ticket.hosts) - {*self.latest.hosts, ANY}:
            self.latest = ticket
            self._tell(Notice(f"the share is at {listed(list(ticket.hosts))} now"))
            if isinstance(self._tell, Display):
                self._tell.on_new_ticket(ticket.text)
