"""`publish`: making the next version, and serving it unless another run does."""

import asyncio
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mergecast.agents.api import Brokers
from mergecast.agents.arguments import public
from mergecast.agents.callbacks import Callback, call
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.disk.fs.names import path_within
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.driver import EventHandler, in_thread
from mergecast.agents.network import Network
from mergecast.agents.results import Version
from mergecast.agents.sharing.founding import Founding
from mergecast.agents.sharing.sharer import Share, check_options
from mergecast.agents.sharing.terms import settings_for
from mergecast.agents.sharing.ticket import Secret
from mergecast.agents.versions.author import Author, get_consent, version_of
from mergecast.agents.versions.client import BulletinClient
from mergecast.agents.versions.publication import Publication
from mergecast.agents.versions.record import BulletinRecord
from mergecast.agents.versions.rollback import (
    WayToMembers,
    bring_to,
    earlier_version,
    end_any_rollback,
)
from mergecast.agents.versions.serving import VersionServer
from mergecast.agents.versions.transfers import Transfers
from mergecast.broker.tasks import end_tasks
from mergecast.protocol import InputError, Manifest, MergecastError
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, Settings
from mergecast.protocol.versions.notes import Posting
from mergecast.protocol.versions.status import Status

if TYPE_CHECKING:
    from mergecast.agents.versions.watching import Watch

LISTENING_TIME = 6.0
"""Seconds for which a key that is new to this machine waits to hear the members' highest head."""

_NOBODY_HEARD = (
    "no follower is on to tell its version, so this counts from 1; if one comes with a higher "
    "number, all go back to that until you run `mergecast publish` again"
)


@dataclass(frozen=True, kw_only=True)
class Publishing(Share):
    """A publisher that has begun to serve."""

    version: Version
    key_file: Path = field(repr=False)
    """Whoever has this file can publish. Without it, nobody can."""
    follows_links: bool
    """As it was given, or remembered."""


@public("on_status")
async def publish(
    folder: str | os.PathLike[str],
    *,
    on_ready: Callback[Publishing] = None,
    on_version: Callback[Version] = None,
    on_status: Callable[[Status], object] | None = None,
    confirm: Callback[Version] = None,
    watch: bool = False,
    rollback: int | bool = False,
    publisher_key: str | os.PathLike[str] | None = None,
    new_ticket: bool = False,
    manifest: Manifest | None = None,
    exclude: Iterable[str] | None = None,
    follow_links: bool | None = None,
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
    on_event: EventHandler | None = None,
) -> Version:
    """Make `folder` the next version under its lasting ticket, unless it is unchanged.

    If another run serves the folder, this hands the version over and returns it. Otherwise it gives
    `on_ready` the ticket, and serves until it is cancelled or `expect` members are up to date.
    With `watch`, it then publishes each change, and tells `on_version`.

    A version that withdraws most files needs a true answer from `confirm`. `rollback` publishes
    that version's content, or with True the previous one's. `exclude` and `follow_links` are
    remembered. `publisher_key` is a copy of the key from another machine, and `new_ticket` shuts
    out all who have the old one. All else is as in `share`.
    """
    require_posix()
    location, tell = Path(folder), on_event or (lambda _: None)
    patterns = None if exclude is None else [*filter(None, Exclusions(exclude).patterns)]
    root = Root.at(location, follow_links=bool(follow_links))
    check_options(root, manifest, patterns or [], expect, together=together)
    _check_sources(root, manifest, rollback, publisher_key, watch=watch)
    settings_for(Secret(), id, rate, None, peer_timeout, via)(expect=expect)
    network, publication = Network(interface, port, advertise), Publication(location)
    async with AsyncExitStack() as stack:
        serves = stack.enter_context(publication.lock("serving"))
        if new_ticket and not serves:
            raise InputError(
                f"stop the publisher that serves {location}, and then give --new-ticket"
            )
        async with publication.turn(tell):
            source = Path(publisher_key) if publisher_key else None
            key = publication.make_key(source, new_secret=new_ticket)
        author = Author(location, publication, key, tell)
        common = settings_for(key.ticket.secret, id, rate, None, peer_timeout, via)()
        chosen = {
            "exclude": None if patterns is None else tuple(patterns),
            "follow_links": follow_links,
        }
        route = WayToMembers(broker, interface, common)
        make = partial(_make, author, chosen, rollback, manifest, route, confirm)
        if not serves:
            if watch or expect or port or advertise:
                tell(Notice("the publisher that is running keeps its own options for serving"))
            return await make()
        founding = Founding(stack, network, broker, tell)
        await founding.prepare(serves_pulls=bool(common.offer))
        publisher = _Publisher(stack, author, founding, common, id)
        if watch:
            await publisher.watch(root, patterns)
        needs_members = rollback or manifest or (publisher_key and not publication.head())
        version = None if needs_members else await make()
        await publisher.start(together and expect, expect, on_status)
        if not version:
            if not publication.head() and publisher_key:
                bulletin = publisher.client.bulletin
                await publisher.client.until(
                    lambda: bulletin.head and bulletin.has_met_all, LISTENING_TIME
                )
                if not bulletin.head:
                    tell(Notice(_NOBODY_HEARD))
            version = await make()
        await call(on_ready, publisher.ready(version))
        return await publisher.serve(version, confirm, on_version)


def _check_sources(
    root: Root,
    manifest: Manifest | None,
    rollback: int,
    publisher_key: str | os.PathLike[str] | None,
    *,
    watch: bool,
) -> None:
    with root.opened():  # A slip in the path should not get a key.
        pass
    if rollback is not False and (not isinstance(rollback, int) or rollback < 1):
        raise InputError("--rollback takes the number of a version, and those count from 1")
    if manifest and (rollback or watch):
        raise InputError("--manifest says what to publish, so it rules out --rollback and --watch")
    if manifest and manifest.version == 1:
        raise InputError("`publish` needs a manifest that was made with --manifest-version 2")
    if publisher_key and not root.file and path_within(root.folder, publisher_key) is not None:
        raise InputError(f"the key file {publisher_key} must lie outside what is published")


async def _make(
    author: Author,
    chosen: Mapping[str, object],
    rollback: int,
    manifest: Manifest | None,
    route: WayToMembers,
    confirm: Callback[Version],
) -> Version:
    chosen = {name: value for name, value in chosen.items() if value is not None}
    async with author.publication.turn(author.tell):
        ended = await end_any_rollback(author)
        if ended and rollback is True:  # To go back from that one would bring the bad one again.
            version = ended
        elif rollback:
            head, earlier = earlier_version(author, rollback)
            name = f"version {head.version} again"
            version = await bring_to(author, earlier, name, route, is_earlier=True)
            author.tell(
                Notice(f"version {version.number} has the content of version {head.version}")
            )
        elif manifest:
            if latest := await in_thread(author.latest):
                planned = version_of(author.sign(manifest), latest.manifest, manifest)
                await get_consent(latest.manifest, planned, confirm)
            version = await bring_to(author, manifest, "that manifest", route, is_earlier=False)
        else:
            return await author.next_version(chosen, confirm)
        author.publication.choose(**chosen)
        return version


class _Publisher:
    """The one that serves."""

    client: BulletinClient

    def __init__(
        self,
        stack: AsyncExitStack,
        author: Author,
        founding: Founding,
        common: Settings,
        id_: str | None,
    ) -> None:
        self._stack, self._author, self._founding, self._id = stack, author, founding, id_
        self._settings = founding.of_the_source(common, None, has_all=True)
        self._watch: Watch | None = None
        self._is_ready = False

    async def watch(self, root: Root, patterns: list[str] | None) -> None:
        """From before the first listing, so that no change falls between the two."""
        from mergecast.agents.versions.watching import Watch  # Most runs do not need its library.

        exclude = self._author.publication.choices().exclude if patterns is None else patterns
        self._watch = Watch(root, exclude, self._author.tell)
        await self._stack.enter_async_context(self._watch.running())

    async def start(
        self, together: int | None, expect: int | None, on_status: Callable[[Status], object] | None
    ) -> None:
        def is_done(status: Status) -> bool:
            if self._is_ready and on_status:
                on_status(status)
            current = sum(each.up_to_date for each in status.members)
            return bool(self._is_ready and expect and current >= expect)

        author, founding, key = self._author, self._founding, self._author.key
        await founding.listen(key.port)
        meeting, ticket = await founding.found(key.ticket, "publisher")
        if founding.usual_port != key.port:
            author.publication.save_key(key.model_copy(update={"port": founding.usual_port}))
        author.publication.choose(ticket=ticket.text)
        record = BulletinRecord(author.publication.home, ticket)
        record.choose(self._id, None)
        entry = record.blank_entry(author.folder).model_copy(update={"publishes": True})
        posting = Posting(entry=entry, stays=True, multicast=founding.network.port)
        client = BulletinClient(
            ticket, founding.existing, meeting, record, posting, author.tell, key.signer
        )
        self.client = await self._stack.enter_async_context(client)
        transfers = partial(
            Transfers, client, common=self._settings, gate=founding.gate, tell=author.tell
        )
        self._server = VersionServer(client, author, transfers, together or 0)
        self._tasks = [asyncio.create_task(self._server.run(is_done))]
        self._stack.push_async_callback(end_tasks, self._tasks)

    def ready(self, version: Version) -> Publishing:
        assert self._settings.channel
        ports = self._founding.port, self._settings.channel.port
        key_file = self._author.publication.key_file
        follows_links = self._author.publication.choices().follow_links
        return Publishing(
            self.client.ticket.text,
            version.manifest,
            *ports,
            version=version,
            key_file=key_file,
            follows_links=follows_links,
        )

    async def serve(
        self, version: Version, confirm: Callback[Version], on_version: Callback[Version]
    ) -> Version:
        self._is_ready = True
        if self._watch:
            self._tasks.append(
                asyncio.create_task(self._keep_publishing(self._watch, confirm, on_version))
            )
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
        latest = self._author.latest()
        if latest and latest.head.version != version.number:
            return Version(latest.head.version, latest.head.time, latest.manifest)
        return version

    async def _keep_publishing(
        self, watch: "Watch", confirm: Callback[Version], on_version: Callback[Version]
    ) -> None:
        def note_problem(text: str) -> None:
            if self._server.problem != text:
                self._server.problem = text
                author.tell(Notice(text))

        author = self._author
        while True:
            try:
                await watch.settled(lambda: author.publication.choices().exclude, note_problem)
                async with author.publication.turn(author.tell):
                    await end_any_rollback(author)
                    version = await author.next_version({}, confirm, lambda: watch.is_quiet)
                self._server.problem = None
                if version.is_new:
                    await call(on_version, version)
            except MergecastError as error:
                if watch.is_quiet:
                    note_problem(str(error))
