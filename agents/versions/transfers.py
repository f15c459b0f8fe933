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
from mergecast.agents.disk.versions.store import Step, VersionStore
from mergecast.agents.driver import EventHandler
from mergecast.agents.gate import Gate
from mergecast.agents.member import Member, repair_alone
from mergecast.agents.results import Repair, Update
from mergecast.agents.versions.line import Line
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
        self, line: Line, root: Root, common: Settings, gate: Gate | None, tell: EventHandler
    ) -> None:
        self._line, self._root, self._common, self._gate, self._tell = (
            line,
            root,
            common,
            gate,
            tell,
        )
        self.store: VersionStore | None = None
        """That of the latest, for those who have cancelled it."""

    async def serve(self, subject: Manifest | str, step: Step, **terms: Any) -> None:
        """Until it is cancelled."""
        terms = {"expect": 2, "stay": True, "keeps": True} | terms
        with self._member(subject, step, None, terms) as member:
            await member.stay(self._line.brokers, self._tell, lambda _: None, lambda: False)

    async def fetch(
        self, subject: Manifest | str, step: Step, options: Options, **terms: Any
    ) -> Update:
        terms = {"expect": 2, "patient": True, "rejoins": bool(step.baseline.manifest)} | terms
        with self._member(subject, step, options, terms) as member:
            gauge = _Gauge(self._line, member, self._tell)
            async with in_background(gauge.run()):
                repair = await member.run(self._line.brokers, gauge, None)
        assert self.store
        return _update(repair, step, self.store, is_vouched=bool(self._line.bulletin.publisher))

    @contextmanager
    def _member(
        self, subject: Manifest | str, step: Step, options: Options | None, terms: dict[str, Any]
    ) -> Iterator[Member]:
        def store(fs: FileSystem, options: Options | None) -> VersionStore:
            self.store = VersionStore(fs, options, step)
            return self.store

        line, common = self._line, self._common
        digest, entry = (
            subject if isinstance(subject, str) else subject.digest,
            line.bulletin.posting.entry,
        )
        name = entry.name[:_LONGEST_NAME] if entry else "publisher"
        assert common.channel
        settings = replace(
            common,
            swarm=line.ticket.secret.swarm_for(digest),
            id=f"{name}-{line.bulletin.run[-6:]}~{secrets.token_hex(2)}",
            hosts=() if line.existing else line.network.hosts(),
            channel=replace(common.channel, port=self._multicast_port() or common.channel.port),
            **terms,
        )
        self.store = None
        with Member.at(
            self._root, subject, settings, options, line.network, self._gate, store
        ) as it:
            yield it

    def _multicast_port(self) -> int | None:
        """The publisher chooses, and the others pass that on while it is off."""
        bulletin = self._line.bulletin
        if bulletin.publisher:
            self._line.post(multicast=bulletin.publisher.multicast)
        elif not (bulletin.posting.entry and bulletin.posting.entry.publishes):
            ports = (each.multicast for each in (bulletin.posting, *bulletin.members))
            self._line.post(multicast=min(filter(None, ports), default=None))
        return bulletin.posting.multicast


async def apply_alone(
    root: Root, manifest: Manifest, step: Step, options: Options, tell: EventHandler
) -> Update:
    """From the drafts, the backups and the folder's other files."""
    with root.opened(claim=True) as fs:
        store = VersionStore(fs, options, step)
        return _update(await repair_alone(store, manifest, tell), step, store, is_vouched=False)


def _update(repair: Repair, step: Step, store: VersionStore, *, is_vouched: bool) -> Update:
    assert step.head
    switch = store.switch
    return Update(
        **vars(repair),
        version=step.head.version,
        published=step.head.time,
        publisher_reached=is_vouched,
        applied=bool(switch and switch.applied),
        withdrawn=tuple(switch.withdrawn) if switch else (),
        edits=tuple(sorted(switch.own)) if switch else (),
    )


class _Gauge:
    """An event handler that passes each event on, and posts how far a fetch has got."""

    def __init__(self, line: Line, member: Member, tell: EventHandler) -> None:
        self._line, self._counters, self._tell = line, member.session.counters, tell
        self._percent, self._moved_at = 0, time.monotonic()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Hashed | Recovered):
            self._moved_at = time.monotonic()
        if isinstance(event, Recovered):
            self._percent = 100 * event.done // max(1, event.total)
        self._tell(event)

    async def run(self) -> None:
        line = self._line
        while True:
            before, began = self._counters.bytes_received, time.monotonic()
            await asyncio.sleep(_PROGRESS_PAUSE * slowdown(len(line.bulletin.present)))
            now, gain = time.monotonic(), self._counters.bytes_received - before
            self._moved_at = now if gain else self._moved_at
            is_stalled = now > self._moved_at + STALL_TIME and self._percent < 100
            activity = "stalled" if is_stalled else "fetching"
            line.post(activity=activity, percent=self._percent, rate=int(gain / (now - began)))
