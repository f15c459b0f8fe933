"""The publisher at work: it passes on each new head, and serves the newest version."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress

from mergecast.agents.disk.scan.root import Root
from mergecast.agents.disk.versions.baseline import Baseline
from mergecast.agents.disk.versions.store import Assignment
from mergecast.agents.driver import in_thread
from mergecast.agents.versions.author import Author
from mergecast.agents.versions.client import BulletinClient
from mergecast.agents.versions.publication import SignedManifest
from mergecast.agents.versions.transfers import Transfers
from mergecast.broker import BrokerError
from mergecast.broker.tasks import end_tasks
from mergecast.protocol import MergecastError
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.versions.heads import Head
from mergecast.protocol.versions.status import Status

_RETRY_PAUSE, _STATUS_PAUSE = 2.0, 0.2


class VersionServer:
    def __init__(
        self,
        client: BulletinClient,
        author: Author,
        transfers: Callable[[Root], Transfers],
        together: int,
    ) -> None:
        self.problem: str | None = None
        """Why the folder could not be published."""
        self._client, self._author, self._transfers = client, author, transfers
        self._together = together
        self._head: Head | None = None
        self._is_notified = True
        self._serving: list[asyncio.Task[None]] = []
        self._overtaken_by: Head | None = None

    async def run(self, on_status: Callable[[Status], bool]) -> None:
        """Until `on_status` says true."""
        loop, client = asyncio.get_running_loop(), self._client
        with self._author.publication.listening() as pipe:
            loop.add_reader(pipe, self._on_notice, pipe)
            try:
                while True:
                    await self._take_up_the_newest()
                    self._post()
                    if on_status(client.status()):
                        return
                    # News comes in bursts, and a large room's table takes time.
                    if not await client.until(lambda: self._is_notified, _STATUS_PAUSE):
                        await client.news(_RETRY_PAUSE)
            finally:
                loop.remove_reader(pipe)
                await end_tasks(self._serving)

    def _on_notice(self, pipe: int) -> None:
        with suppress(OSError):
            os.read(pipe, 4096)
        self._is_notified = True
        self._client.wake()

    async def _take_up_the_newest(self) -> None:
        for task in (each for each in self._serving if each.done()):
            task.result()
        if not self._is_notified:
            return
        self._is_notified = False
        if (head := self._author.publication.head()) and head != self._head:
            self._head = head
            self._post()
            self._client.offer(head)
            ending, self._serving = self._serving, []
            latest, _ = await asyncio.gather(in_thread(self._author.latest), end_tasks(ending))
            if latest:
                self._serving = [asyncio.create_task(self._serve(latest))]

    def _post(self) -> None:
        problems, highest = [self.problem] if self.problem else [], self._client.bulletin.head
        if self._head and highest and highest.is_above(self._head):
            advice = f"`mergecast publish` makes this folder version {highest.version + 1}"
            problems.append(f"version {highest.version} was published elsewhere; {advice}")
            if highest != self._overtaken_by:
                self._overtaken_by = highest
                self._author.tell(Notice(problems[-1]))
        self._client.post_entry(self._head, (), problems, looking=False)

    async def _serve(self, latest: SignedManifest) -> None:
        assignment = Assignment(Baseline(self._client.ticket.binding, *latest))
        entries = self._client.bulletin.register.entries.values()
        is_out = any(e.manifest == latest.head.manifest and not e.publishes for e in entries)
        together, self._together, failure = 0 if is_out else self._together, 0, ""
        while True:
            try:
                follows_links = self._author.publication.choices().follow_links
                transfers = self._transfers(
                    Root.at(self._author.folder, follow_links=follows_links)
                )
                await transfers.serve(latest.manifest, assignment, expect=1, together=together)
            except (MergecastError, BrokerError, OSError) as error:
                if failure != (failure := str(error)):
                    self._author.tell(
                        Notice(f"cannot serve version {latest.head.version}: {error}")
                    )
            await asyncio.sleep(_RETRY_PAUSE)
