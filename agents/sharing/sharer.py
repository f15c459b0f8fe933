"""Sharing a folder: describing it, making its ticket, and serving it as an ordinary member."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mergecast.agents.api import Brokers
from mergecast.agents.arguments import public
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.scan.verified import described_since
from mergecast.agents.disk.store import FolderStore
from mergecast.agents.disk.tree import Tree
from mergecast.agents.driver import EventHandler
from mergecast.agents.member import Member
from mergecast.agents.network import Network
from mergecast.agents.results import Repair
from mergecast.agents.sharing import stored
from mergecast.agents.sharing.attendance import Attendance
from mergecast.agents.sharing.founding import Founding, described
from mergecast.agents.sharing.names import by_name, new_id
from mergecast.agents.sharing.terms import settings_for
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.broker import BrokerAddress
from mergecast.broker.link import Finder
from mergecast.broker.tasks import beside
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT


@dataclass(frozen=True)
class Share:
    """A share that is ready to be joined."""

    ticket: str = field(repr=False)
    manifest: Manifest = field(repr=False)
    port: int = 0
    """The TCP port that a firewall should let in, or 0 if it listens on none."""
    multicast_port: int = 0
    """The UDP port that the joiners' firewalls should let in."""


@public("on_ready", "on_result")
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
    rate: float | str | None = None,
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
    check_options(root, manifest, patterns, expect, together=together)
    checked = settings_for(Secret(), id, rate, None, peer_timeout, via)(expect=expect)
    network = Network(interface, port, advertise)
    async with AsyncExitStack() as stack:
        founding = Founding(stack, network, broker, tell)
        await founding.prepare(serves_pulls=bool(checked.offer))
        began = time.time_ns()
        truth = manifest or await described(location, patterns, follow_links, tell)
        # That is how a mount point looks without its disk.
        if not (truth.files or any(Tree(truth).links())):
            tell(Notice(f"{location} is empty, or has no file to share; is its disk mounted?"))
        secret, usual_port = stored.recall_share(location, truth.digest)
        await founding.listen(usual_port)
        id_ = id or new_id(secret, network.hosts()[0], location)
        common = settings_for(secret, id_, rate, None, peer_timeout, via)(is_original=not manifest)
        settings = founding.of_the_source(common, together and expect, has_all=not manifest)
        options = Options(in_place=False) if manifest else None
        store = partial(FolderStore, trust=None if manifest else described_since(began))
        member = stack.enter_context(
            Member.at(root, truth, settings, options, network, founding.gate, store)
        )
        meeting, ticket = await founding.found(Ticket(secret, secret.binding(truth.digest)), id_)
        try:
            if not stored.record_share(location, truth.digest, secret, founding.usual_port):
                tell(Notice(stored.not_private(stored.state_folder())))
        except OSError as error:
            tell(Notice(f"the ticket will not outlast this run: {error.strerror}"))
        serving = _Serving(
            member,
            Attendance(member.session, meeting.endpoints, tell, stays=True),
            expect,
            on_result,
        )
        serving.is_the_truth = not manifest
        assert settings.channel
        on_ready(Share(ticket.text, truth, founding.port, settings.channel.port))
        return await serving.run(founding.existing or meeting.find)


@asynccontextmanager
async def shared(folder: str | os.PathLike[str], **options: Any) -> AsyncIterator[Share]:
    """`share` for the length of a block, with the same options.

    With `expect`, the end of the block waits until that many members are whole.
    """
    ready: asyncio.Future[Share] = asyncio.get_running_loop().create_future()
    async with beside(share(folder, on_ready=ready.set_result, **options)) as serving:
        yield await asyncio.shield(ready)
        if options.get("expect"):
            await asyncio.wait([serving])


def check_options(
    root: Root, manifest: Manifest | None, exclude: list[str], expect: int | None, *, together: bool
) -> None:
    if together and expect is None:
        raise InputError("--together needs --expect N, the number of members to wait for")
    if isinstance(manifest, str):
        raise InputError("the manifest has to be a Manifest here, as from `describe`, not a text")
    if manifest and root.file:
        raise InputError("--manifest says what a folder holds, so name the folder and not a file")
    if manifest and (exclude or root.follows_links):
        flag = "--exclude" if exclude else "--follow-links"
        raise InputError(f"{flag} shapes a new manifest, so it rules out --manifest")


class _Serving:
    def __init__(
        self,
        member: Member,
        attendance: Attendance,
        expect: int | None,
        on_result: Callable[[Repair], object] | None,
    ) -> None:
        self.is_the_truth = False
        self._member, self._attendance, self._expect = member, attendance, expect
        self._on_result = on_result or (lambda _: None)
        self._is_whole = False

    async def run(self, brokers: Sequence[BrokerAddress] | Finder) -> tuple[str, ...]:
        await self._member.stay(brokers, self._attendance, self._sum_up, self._is_done)
        return self._whole

    @property
    def _whole(self) -> tuple[str, ...]:
        is_whole = self._is_whole or self.is_the_truth
        return (*[by_name(self._member.session.me.id)] * is_whole, *self._attendance.whole)

    def _is_done(self) -> bool:
        """Whoever is in the middle of a transfer is served to its end."""
        if not self._expect or len(self._whole) < self._expect:
            return False
        return self._member.session.is_idle or self._attendance.has_only_the_stuck_left

    def _sum_up(self, result: Repair) -> None:
        self._is_whole = result.complete
        self._on_result(result)
