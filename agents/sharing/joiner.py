"""Joining a share by its ticket."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import replace
from pathlib import Path

from mergecast.agents.api import Brokers
from mergecast.agents.arguments import public
from mergecast.agents.chores import Chores
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.exclusions import Exclusions, Selection
from mergecast.agents.disk.scan.last_manifest import recall_manifest
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.driver import Driver, EventHandler, new_incarnation
from mergecast.agents.gate import Gate
from mergecast.agents.member import Member
from mergecast.agents.network import Network
from mergecast.agents.results import Repair
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.access import PATIENCE_OFFLINE, Access, network_for, reach
from mergecast.agents.sharing.attendance import Attendance
from mergecast.agents.sharing.names import new_id
from mergecast.agents.sharing.terms import settings_for
from mergecast.agents.sharing.ticket import FOLLOW_IN_PLACE_OF_STAY, NEEDS_A_LASTING_TICKET, Ticket
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.interface.events import Event, Hashed, Notice, Recovered, ViewStarted
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT
from mergecast.protocol.quantities import bit_rate
from mergecast.protocol.session.session import Session


@public("stay")
async def join(
    ticket: str | None,
    folder: str | os.PathLike[str],
    *,
    id: str | None = None,  # noqa: A002
    broker: Brokers | None = None,
    interface: str | None = None,
    port: int | None = None,
    advertise: str | None = None,
    backup: bool = True,
    prune: bool = False,
    exclude: Iterable[str] = (),
    only: Iterable[str] | None = None,
    quick: bool = False,
    in_place: bool = False,
    rate: float | str | None = None,
    via: str = "auto",
    timeout: float | None = None,
    peer_timeout: float = DEFAULT_PEER_TIMEOUT,
    stay: Callable[[Repair], object] | None = None,
    keep: int | None = None,
    on_update: Callable[[int], object] | None = None,
    on_event: EventHandler | None = None,
) -> Repair:
    """Make `folder` a copy of what is shared under `ticket`, and help the others do the same.

    With None for the ticket, the folder's last one serves. It asks nobody before replacing data.
    A file's new data waits until all of it is there, unless it is to be written `in_place`.
    Raises `InputError` for a ticket that is mistyped or outdated, and `SwarmError` if the share is
    not found or does not fit. The search takes a few seconds, or up to `timeout` if that is given.
    The folder remembers the patterns of `only`, until others are given. `["*"]` takes everything.
    With a lasting ticket the result is an `Update`, and `keep` and `on_update` are as in `follow`.
    All else is as in `repair`.
    """
    require_posix()
    location, tell = Path(folder), on_event or (lambda _: None)
    parsed = ticket_for(location, ticket)
    options = Options(backup, prune, quick, Exclusions(exclude), in_place, stop_if_full=True)
    options = replace(options, only=stored.selection_for(location, only), keeps_manifest=True)
    options.check()
    if options.only and only is None:
        tell(Notice(stored.as_before(options.only)))
    terms = settings_for(parsed.secret, id, rate, timeout, peer_timeout, via)
    memory = memory_of(location, parsed)
    is_restart = bool(memory) and stored.was_just_joined(location)
    network = network_for(parsed, interface, port, advertise)
    if parsed.is_lasting:
        from mergecast.agents.versions.joining import Joining, join_once  # It builds on this.

        if stay:
            raise InputError(FOLLOW_IN_PLACE_OF_STAY)
        joining = Joining(parsed, location, id, keep, broker, network, options, terms(), tell)
        return await join_once(joining, timeout, on_update)
    if keep is not None or on_update:
        raise InputError(NEEDS_A_LASTING_TICKET.format("--on-update" if on_update else "--keep"))
    network.patience = 0 if timeout else PATIENCE_OFFLINE
    async with AsyncExitStack() as stack:
        needs_gate = terms().offer or network.port
        gate = stack.enter_context(Gate.on(network)) if needs_gate else None
        access = await stack.enter_async_context(
            _reach(parsed, memory, broker, network, timeout, tell)
        )
        if network.port not in (None, access.channel.port):
            tell(Notice(f"the sharer has chosen UDP port {access.channel.port} for multicast"))
        id_ = id or new_id(parsed.secret, network.hosts()[0], location)
        subject, earlier = _what_is_known(location, access.digest)
        settings = terms(
            id=id_,
            hosts=() if broker else network.hosts(),
            channel=replace(access.channel, rate=bit_rate(rate)),
            expect=2,
            patient=True,
            stay=bool(stay),
            keeps=bool(stay),
            is_restart=is_restart,
            rejoins=bool(earlier) or isinstance(subject, Manifest),
            earlier_manifest=earlier,
        )
        with Member.at(Root(location), subject, settings, options, network, gate) as member:
            access.meeting.volunteer(id_, gate)
            attendance = Attendance(
                member.session, access.meeting.endpoints, tell, stays=bool(stay)
            )
            remembering = _Remembering(location, access, options.only, member.chores, attendance)
            return await member.run(access.brokers, remembering, stay)


async def fetch_manifest(
    ticket: Ticket,
    folder: Path,
    broker: Brokers | None,
    interface: str | None,
    timeout: float | None,
    tell: EventHandler,
) -> Manifest:
    """Get it from the members, without joining a view or touching the folder."""
    terms = settings_for(ticket.secret, None, None, timeout, DEFAULT_PEER_TIMEOUT)
    memory, network = memory_of(folder, ticket), network_for(ticket, interface)
    async with AsyncExitStack() as stack:
        if ticket.is_lasting:
            from mergecast.agents.versions.visiting import newest_served

            visit = newest_served(
                ticket, memory.hosts if memory else (), broker, network, timeout, tell
            )
            line, digest = await stack.enter_async_context(visit)
            brokers, swarm = line.brokers, ticket.secret.swarm_for(digest)
        else:
            access = await stack.enter_async_context(
                _reach(ticket, memory, broker, network, timeout, tell)
            )
            brokers, digest, swarm = access.brokers, access.digest, ticket.secret.swarm
        subject, earlier = _what_is_known(folder, digest)
        if isinstance(subject, Manifest):
            return subject
        id_ = new_id(ticket.secret, network.hosts()[0], folder)
        settings = terms(swarm=swarm, id=id_, channel=None, earlier_manifest=earlier)
        session = Session(settings, new_incarnation(), digest, time.monotonic())
        fetching = session.folder
        assert fetching
        await Driver(session, brokers, None).run_until(lambda: not fetching.is_fetching)
        return fetching.layout.manifest


def ticket_for(folder: Path, given: str | None) -> Ticket:
    return stored.remembered(folder).ticket if given is None else Ticket.parse(given)


def _what_is_known(folder: Path, digest: str) -> tuple[Manifest | str, bytes]:
    """The manifest if the folder has it. Otherwise its digest, and the text of any earlier one."""
    last = recall_manifest(folder)
    return (manifest, b"") if (manifest := last.if_it_is(digest)) else (digest, last.text)


def memory_of(folder: Path, ticket: Ticket) -> stored.Memory | None:
    memory = stored.recall_ticket(folder)
    return memory if memory and memory.ticket.secret == ticket.secret else None


def _reach(
    ticket: Ticket,
    memory: stored.Memory | None,
    broker: Brokers | None,
    network: Network,
    timeout: float | None,
    tell: EventHandler,
) -> AbstractAsyncContextManager[Access]:
    hints = memory.hosts if memory else ()
    return reach(ticket, broker, network, timeout, tell, hints, may_ask=True)


class _Remembering:
    """Keeps the ticket in the folder, and the members' addresses at its first data and views.

    The selection is kept once the work has begun, as by then it is known to fit the manifest.
    """

    def __init__(
        self,
        folder: Path,
        access: Access,
        only: Selection | None,
        chores: Chores,
        tell: EventHandler,
    ) -> None:
        self._folder, self._access, self._only = folder, access, only
        self._chores, self._tell = chores, tell
        self._memory = self._current_memory()
        self._recorded: stored.Memory | None = None
        self._has_begun = self._has_failed = self._has_had_data = False
        if notice := self._record():  # Nobody counts on this member yet.
            tell(Notice(notice))

    def __call__(self, event: Event) -> None:
        self._tell(event)
        if isinstance(event, Hashed | ViewStarted) and not self._has_begun:
            self._has_begun = True
            self._chores.add(self._record_selection)
        is_first_data = isinstance(event, Recovered) and not self._has_had_data
        self._has_had_data |= is_first_data
        if is_first_data or isinstance(event, ViewStarted):
            self._memory = self._current_memory()
            self._chores.add(self._record)

    def _current_memory(self) -> stored.Memory:
        hosts = [endpoint.host for endpoint in self._access.meeting.endpoints.ranked()]
        return stored.Memory(self._access.ticket, hosts)

    def _record_selection(self) -> str | None:
        try:
            stored.record_selection(self._folder, self._only)
        except OSError as error:
            return f"the folder cannot remember --only: {error.strerror}" if self._only else None
        return None

    def _record(self) -> str | None:
        before, self._recorded = self._recorded, self._memory
        if self._recorded == before or self._has_failed:
            return None
        try:
            is_private = stored.record_ticket(self._folder, self._recorded)
        except OSError as error:
            self._has_failed = True
            return f"the folder cannot remember its ticket: {error.strerror}"
        return None if is_private or before else stored.not_private(self._folder)
