"""Moving one version's data: in an ordinary swarm, or from what the folder itself has."""

import asyncio
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.versions.store import Assignment, VersionStore
from mergecast.agents.driver import EventHandler
from mergecast.agents.gate import Gate
from mergecast.agents.member import Member, repair_alone
from mergecast.agents.results import Repair, Update
from mergecast.agents.versions.client import BulletinClient
from mergecast.broker.tasks import in_background
from mergecast.protocol import Manifest
from mergecast.protocol.interface.events import Event, Hashed, Recovered
from mergecast.protocol.interface.settings import Settings, slowdown

STALL_TIME = 5.0
"""Seconds without headway, after which a member asks all that hold the version to serve it."""

_PROGRESS_PAUSE = 1.0
_LONGEST_NAME = 48


class Transfers:
    """One at a time."""

    def __init__(
        self,
        client: BulletinClient,
        root: Root,
        common: Settings,
        gate: Gate | None,
        tell: EventHandler,
    ) -> None:
        self._client, self._root, self._common, self._gate, self._tell = (
            client,
            root,
            common,
            gate,
            tell,
        )
        self.store: VersionStore | None = None
        """That of the latest, for those who have cancelled it."""

    async def serve(self, subject: Manifest | str, assignment: Assignment, **terms: Any) -> None:
        """Until it is cancelled."""
        terms = {"expect": 2, "stay": True, "keeps": True} | terms
        with self._member(subject, assignment, None, terms) as member:
            await member.stay(self._client.brokers, self._tell, lambda _: None, lambda: False)

    async def fetch(
        self, subject: Manifest | str, assignment: Assignment, options: Options, **terms: Any
    ) -> Update:
        terms = {
            "expect": 2,
            "patient": True,
            "rejoins": bool(assignment.baseline.manifest),
        } | terms
        with self._member(subject, assignment, options, terms) as member:
            gauge = _Gauge(self._client, member, self._tell)
            async with in_background(gauge.run()):
                repair = await member.run(self._client.brokers, gauge, None)
        assert self.store
        assert assignment.head
        is_vouched = self._client.bulletin.is_vouched(assignment.head.version)
        return _update(repair, assignment, self.store, is_vouched=is_vouched)

    @contextmanager
    def _member(
        self,
        subject: Manifest | str,
        assignment: Assignment,
        options: Options | None,
        terms: dict[str, Any],
    ) -> Iterator[Member]:
        def store(fs: FileSystem, options: Options | None) -> VersionStore:
            self.store = VersionStore(fs, options, assignment)
            return self.store

        client, common = self._client, self._common
        digest, entry = (
            subject if isinstance(subject, str) else subject.digest,
            client.bulletin.posting.entry,
        )
        name = entry.name[:_LONGEST_NAME] if entry else "publisher"
        assert common.channel
        settings = replace(
            common,
            swarm=client.ticket.secret.swarm_for(digest),
            id=f"{name}-{client.bulletin.run[-6:]}~{secrets.token_hex(2)}",
            hosts=() if client.existing else client.network.hosts(),
            channel=replace(common.channel, port=self._multicast_port() or common.channel.port),
            **terms,
        )
        self.store = None
        with Member.at(
            self._root, subject, settings, options, client.network, self._gate, store
        ) as it:
            yield it

    def _multicast_port(self) -> int | None:
        """The publisher chooses, and the others pass that on while it is off."""
        bulletin = self._client.bulletin
        if bulletin.publisher:
            self._client.post(multicast=bulletin.publisher.multicast)
        elif not (bulletin.posting.entry and bulletin.posting.entry.publishes):
            ports = (each.multicast for each in (bulletin.posting, *bulletin.members))
            self._client.post(multicast=min(filter(None, ports), default=None))
        return bulletin.posting.multicast


async def apply_alone(
    root: Root, manifest: Manifest, assignment: Assignment, options: Options, tell: EventHandler
) -> Update:
    """From the drafts, the backups and the folder's other files."""
    with root.opened(claim=True) as fs:
        store = VersionStore(fs, options, assignment)
        return _update(
            await repair_alone(store, manifest, tell), assignment, store, is_vouched=False
        )


def _update(
    repair: Repair, assignment: Assignment, store: VersionStore, *, is_vouched: bool
) -> Update:
    assert assignment.head
    switch = store.switch
    return Update(
        **vars(repair),
        version=assignment.head.version,
        published=assignment.head.time,
        publisher_reached=is_vouched,
        applied=bool(switch and switch.applied),
        withdrawn=tuple(switch.withdrawn) if switch else (),
        edits=tuple(sorted(switch.own)) if switch else (),
    )


class _Gauge:
    """An event handler that passes each event on, and posts how far a fetch has got."""

    def __init__(self, client: BulletinClient, member: Member, tell: EventHandler) -> None:
        self._client, self._counters, self._tell = client, member.session.counters, tell
        self._percent, self._moved_at = 0, time.monotonic()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Hashed | Recovered):
            self._moved_at = time.monotonic()
        if isinstance(event, Recovered):
            self._percent = 100 * event.done // max(1, event.total)
        self._tell(event)

    async def run(self) -> None:
        client = self._client
        while True:
            before, began = self._counters.bytes_received, time.monotonic()
            await asyncio.sleep(_PROGRESS_PAUSE * slowdown(len(client.bulletin.present)))
            now, gain = time.monotonic(), self._counters.bytes_received - before
            self._moved_at = now if gain else self._moved_at
            is_stalled = now > self._moved_at + STALL_TIME and self._percent < 100
            activity = "stalled" if is_stalled else "fetching"
            client.post(activity=activity, percent=self._percent, rate=int(gain / (now - began)))
