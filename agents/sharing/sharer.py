"""Sharing a folder: describing it, making its ticket, and serving it as an ordinary member."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from mergecast.agents.api import Brokers, broker_addresses
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.describe import describe
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.scan.verified import described_since
from mergecast.agents.disk.tree import Tree
from mergecast.agents.driver import EventHandler, outlast
from mergecast.agents.gate import Gate
from mergecast.agents.member import Member
from mergecast.agents.network import ANY, Network
from mergecast.agents.results import Repair
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.meeting import Meeting
from mergecast.agents.sharing.names import by_name, new_id
from mergecast.agents.sharing.places import Places
from mergecast.agents.sharing.room import Audience, Room
from mergecast.agents.sharing.terms import settings_for
from mergecast.agents.sharing.ticket import Secret, Ticket, spare_ports
from mergecast.broker import BrokerAddress
from mergecast.broker.embedded import fed_broker
from mergecast.broker.link import Finder
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.errors import listed
from mergecast.protocol.interface.events import Event, Notice
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, Settings

_COST_OF_THE_SOURCE = 0.5


@dataclass(frozen=True)
class Share:
    """A share that is ready to be joined."""

    ticket: str = field(repr=False)
    manifest: Manifest = field(repr=False)
    port: int = 0
    """The TCP port that a firewall should let in, or 0 if it listens on none."""
    multicast_port: int = 0
    """The UDP port that the joiners' firewalls should let in."""


async def share(
    folder: str | os.PathLike[str],
    *,
    on_ready: Callable[[Share], object],
    manifest: Manifest | None = None,
    exclude: Iterable[str] = (),
    follow_links: bool = False,
    expect: int | None = None,
    together: bool = False,
    id: str | None = None,  # noqa: A002
    broker: Brokers | None = None,
    interface: str | None = None,
    port: int | None = None,
    advertise: str | None = None,
    rate: float | None = None,
    via: str = "auto",
    peer_timeout: float = DEFAULT_PEER_TIMEOUT,
    on_result: Callable[[Repair], object] | None = None,
    on_event: EventHandler | None = None,
) -> tuple[str, ...]:
    """Serve `folder`, less what the .gitignore patterns `exclude`, to all who `join` it.

    It may be one file instead. With `follow_links`, what a link points to is sent in its place.

    `on_ready` gets the ticket. It serves until it is cancelled, or until `expect` members are
    whole, itself included, and then returns their names. With `together`, no data moves until that
    many are there, so that one broadcast serves them all. The folder is never altered, unless a
    `manifest` says what it should hold: then it is repaired like any other. `on_result` gets this
    member's `Repair` each time that all who are there have finished.

    `port` fixes the TCP and the UDP port. Behind port forwarding, `advertise` is the "HOST[:PORT]"
    at which the others reach this machine.
    """
    require_posix()
    location, tell, patterns = Path(folder), on_event or (lambda _: None), list(exclude)
    root = Root.at(location, follow_links=follow_links)
    _check_shape(root, manifest, patterns)
    if together and expect is None:
        raise InputError("--together needs --expect N, the number of members to wait for")
    checked = settings_for(Secret(), id, rate, None, peer_timeout, via)(expect=expect)
    needs_port = bool(checked.offer or not broker)
    network = Network(interface, port, advertise)
    existing = broker_addresses(broker) if broker else None
    async with AsyncExitStack() as stack:
        # A port that the user has fixed should fail before any hashing.
        gate = stack.enter_context(Gate.on(network)) if network.port and needs_port else None
        await stack.enter_async_context(network.followed(tell))
        loading = None if existing else await stack.enter_async_context(fed_broker())
        began = time.time_ns()
        truth = manifest or await _described(location, patterns, follow_links, tell)
        # That is how a mount point looks without its disk.
        if not (truth.files or any(Tree(truth).links())):
            tell(Notice(f"{location} is empty, or has no file to share; is its disk mounted?"))
        secret, usual_port = stored.recall_share(location, truth.digest)
        if needs_port and not gate:
            gate = stack.enter_context(Gate.on(network, usual_port, *spare_ports()))
        id_ = id or new_id(secret, network.hosts()[0], location)
        terms = settings_for(secret, id_, rate, None, peer_timeout, via)
        settings = _of_the_source(terms(), network, together and expect, is_original=not manifest)
        if existing:
            await network.face(existing[0].host)
            settings = replace(settings, hosts=())
        options, trust = (
            (Options(in_place=False), None) if manifest else (None, described_since(began))
        )
        member = stack.enter_context(
            Member.at(root, truth, settings, options, network, gate, trust)
        )
        places = Places(network, network.port or usual_port, ())
        meeting = await stack.enter_async_context(Meeting(secret, network, places, tell))
        ticket, tcp_port = Ticket(secret, secret.binding(truth.digest)), gate.port if gate else 0
        if loading:
            meeting.volunteer(id_, gate)
            tcp_port = await meeting.found(loading)
            if tcp_port != (network.port or usual_port):
                tell(
                    Notice(
                        f"TCP port {usual_port} is taken; this folder has {tcp_port} from now on"
                    )
                )
            usual_port = tcp_port
            ticket = _Tickets(ticket, network, tcp_port, tell).latest
        try:
            if not stored.record_share(location, truth.digest, secret, usual_port):
                tell(Notice(stored.not_private(stored.state_folder())))
        except OSError as error:
            tell(Notice(f"the ticket will not outlast this run: {error.strerror}"))
        serving = _Serving(
            member, Room(member.session, places, tell, stays=True), expect, on_result
        )
        serving.is_the_truth = not manifest
        assert settings.channel
        on_ready(Share(ticket.text, truth, tcp_port, settings.channel.port))
        return await serving.run(existing or meeting.find)


def _check_shape(root: Root, manifest: Manifest | None, exclude: list[str]) -> None:
    if manifest and root.file:
        raise InputError("--manifest says what a folder holds, so name the folder and not a file")
    if manifest and (exclude or root.follows_links):
        flag = "--exclude" if exclude else "--follow-links"
        raise InputError(f"{flag} shapes a new manifest, so it rules out --manifest")


def _of_the_source(
    common: Settings, network: Network, together: int | None, *, is_original: bool
) -> Settings:
    assert common.channel
    # One sender gets a broadcast up to speed far sooner than many do.
    sends_most = is_original and (common.offer or together)
    return replace(
        common,
        expect=1,
        stay=True,
        keeps=True,
        is_source=True,
        is_original=is_original,
        together=together or 0,
        cost=_COST_OF_THE_SOURCE if sends_most else common.cost,
        hosts=network.hosts(),
        channel=replace(common.channel, port=network.port or common.channel.port),
    )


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
            if isinstance(self._tell, Audience):
                self._tell.on_new_ticket(ticket.text)


class _Serving:
    def __init__(
        self,
        member: Member,
        room: Room,
        expect: int | None,
        on_result: Callable[[Repair], object] | None,
    ) -> None:
        self.is_the_truth = False
        self._member, self._room, self._expect = member, room, expect
        self._on_result = on_result or (lambda _: None)
        self._is_whole = False

    async def run(self, brokers: Sequence[BrokerAddress] | Finder) -> tuple[str, ...]:
        await self._member.stay(brokers, self._room, self._sum_up, self._is_done)
        return self._whole

    @property
    def _whole(self) -> tuple[str, ...]:
        is_whole = self._is_whole or self.is_the_truth
        return (*[by_name(self._member.session.me.id)] * is_whole, *self._room.whole)

    def _is_done(self) -> bool:
        """Whoever is in the middle of a transfer is served to its end."""
        if not self._expect or len(self._whole) < self._expect:
            return False
        return self._member.session.is_idle or self._room.has_only_the_stuck_left

    def _sum_up(self, result: Repair) -> None:
        self._is_whole = result.complete
        self._on_result(result)


async def _described(
    folder: Path, exclude: list[str], follow_links: bool, tell: EventHandler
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
    run = partial(describe, folder, version=2, exclude=exclude, follow_links=follow_links)
    work = asyncio.ensure_future(asyncio.to_thread(run, leave_out=[state], on_event=pass_on))
    try:
        await asyncio.wait([work])
        return work.result()
    finally:
        is_cancelled.set()
        await outlast(work)
