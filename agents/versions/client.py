"""A member's lasting connection to the bulletin. It follows the broker wherever that moves."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, Self

from mergecast.agents.api import Brokers, broker_addresses
from mergecast.agents.driver import Driver, EventHandler, new_incarnation
from mergecast.agents.network import Network
from mergecast.agents.sharing import absence
from mergecast.agents.sharing.access import SearchTime, check_broker
from mergecast.agents.sharing.endpoints import Endpoints
from mergecast.agents.sharing.meeting import Meeting
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.record import BulletinRecord
from mergecast.broker import BrokerAddress
from mergecast.broker.link import Finder
from mergecast.broker.tasks import end_tasks
from mergecast.protocol import MergecastError, SwarmError
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.versions.bulletin import Bulletin, Keys
from mergecast.protocol.versions.heads import Head, Signer
from mergecast.protocol.versions.notes import Posting, RegisterEntry
from mergecast.protocol.versions.status import Status, status_of

_TICK, _NOTING_PAUSE, _LONGEST_UNSAVED = 0.25, 2.0, 600.0


class BulletinClient:
    def __init__(
        self,
        ticket: Ticket,
        existing: Sequence[BrokerAddress] | None,
        meeting: Meeting,
        record: BulletinRecord,
        posting: Posting,
        tell: EventHandler,
        signer: Signer | None = None,
        *,
        asks_to_look: bool = False,
    ) -> None:
        self.ticket, self.meeting, self.network, self.record = (
            ticket,
            meeting,
            meeting.network,
            record,
        )
        self.existing, self._tell = existing, tell
        keys = Keys(ticket.secret.swarm, ticket.secret.key, ticket.binding, signer)
        self.bulletin = Bulletin(
            keys,
            new_incarnation(),
            posting,
            record.head,
            record.register,
            time.time,
            asks_to_look=asks_to_look,
        )
        self.brokers: Sequence[BrokerAddress] | Finder = existing or self._found
        """For this member's transfers, which go wherever the client does."""
        self._driver = Driver(self.bulletin, existing or self._find, tell)
        self._address: asyncio.Future[BrokerAddress] = asyncio.get_running_loop().create_future()
        self._waiters: set[asyncio.Event] = set()
        self._noting: asyncio.TimerHandle | None = None
        self._saved: object = None
        self._saved_at, self._cannot_save = -math.inf, False

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._driver.run_until(self._on_news))
        self._task.add_done_callback(lambda _: self.wake())
        self.network.watchers.append(self._tell_hosts)
        self._tell_hosts()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.network.watchers.remove(self._tell_hosts)
        try:
            await end_tasks([self._task])
        finally:
            if self._noting:
                self._noting.cancel()
            self.save()

    def post(self, **fields: Any) -> None:
        """Waking the driver counts as news, so a post that changes nothing must not."""
        before = self.bulletin.posting
        self.bulletin.post(**fields)
        if self.bulletin.posting is not before:
            self._driver.wake()

    def post_entry(
        self, head: Head | None, edited: Sequence[str], problems: Sequence[str], **fields: Any
    ) -> None:
        assert self.bulletin.posting.entry
        self.post(entry=self.bulletin.posting.entry.holding(head, edited, problems), **fields)

    def offer(self, head: Head) -> None:
        self.bulletin.offer(head)
        self._driver.wake()

    def forget(self, name: str) -> bool:
        self._driver.wake()
        return self.bulletin.forget(name)

    def status(self, own: RegisterEntry | None = None) -> Status:
        bulletin, posting = self.bulletin, self.bulletin.posting
        publishes = bool(posting.entry and posting.entry.publishes)
        is_vouched = publishes or bulletin.is_vouched(bulletin.highest)
        present, known = [posting, *bulletin.members], bulletin.register.entries
        return status_of(
            bulletin.head, present, known, own, int(time.time()), is_vouched=is_vouched
        )

    # Waiting

    def wake(self) -> None:
        for waiter in self._waiters:
            waiter.set()

    async def news(self, seconds: float = math.inf) -> None:
        """Wait for any. Raises if the client cannot go on, as when a login is refused."""
        self._waiters.add(waiter := asyncio.Event())
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(None if seconds == math.inf else max(0, seconds)):
                    if not self._task.done():
                        await waiter.wait()
        finally:
            self._waiters.remove(waiter)
        if self._task.done():
            self._task.result()

    async def until(self, condition: Callable[[], object], seconds: float = math.inf) -> bool:
        ends_at = time.monotonic() + seconds
        while not condition():
            if (left := ends_at - time.monotonic()) <= 0:
                return False
            await self.news(left)
        return True

    async def meet(self, timeout: float | None) -> None:
        """Wait until the members are known, or raise with the reason why none was found."""
        bulletin, meeting = self.bulletin, None if self.existing else self.meeting
        search = SearchTime(self.ticket, self.network, meeting, timeout)
        while not bulletin.has_met_all:
            if search.is_in_vain(has_a_broker=bulletin.is_online):
                if bulletin.members:
                    return
                raise self.absence()
            await self.news(_TICK)

    def absence(self) -> MergecastError:
        if self.bulletin.is_online:
            return SwarmError("neither the publisher nor any follower is on")
        if self.existing:
            return SwarmError(f"cannot reach the broker at {self.existing[0]}")
        return absence.explain(self.ticket, self.network, None, self.meeting)

    # Keeping up

    def save(self) -> None:
        self.record.note_head(self.bulletin.head)
        self._saved_at = time.monotonic()
        try:
            self.record.save()
            self._cannot_save = False
        except OSError as error:
            if not self._cannot_save:
                self._tell(Notice(f"cannot note who has which version: {error.strerror}"))
            self._cannot_save = True

    def _on_news(self) -> bool:
        if self.bulletin.head != self.record.head and self.bulletin.head:
            self.save()
        if not self._noting:
            self._noting = asyncio.get_running_loop().call_later(_NOTING_PAUSE, self._take_note)
        self.wake()
        return False

    def _take_note(self) -> None:
        """The disk is left alone while only the times of the cards change."""
        self._noting, cards = None, self.bulletin.members
        self.note_hosts()
        entries = self.bulletin.register.entries.values()
        gist = len(cards), [(e.key, e.version, e.edited, e.problems, e.forgotten) for e in entries]
        if gist != self._saved or time.monotonic() > self._saved_at + _LONGEST_UNSAVED:
            self._saved = gist
            self.save()

    def note_hosts(self) -> None:
        if cards := self.bulletin.members:  # Those that were there matter once the broker is gone.
            self.meeting.endpoints.note_hosts((card.run, card.hosts) for card in cards)

    def _tell_hosts(self) -> None:
        if self.bulletin.posting.entry and not self.existing:
            self.post(hosts=self.network.hosts())

    async def _find(self) -> BrokerAddress:
        if self._address.done():
            self._address = asyncio.get_running_loop().create_future()
        address = await self.meeting.find()
        await self.network.face(address.host)
        self._address.set_result(address)
        return address

    async def _found(self) -> BrokerAddress:
        return await asyncio.shield(self._address)


@asynccontextmanager
async def client_of(
    ticket: Ticket,
    hints: Iterable[str],
    broker: Brokers | None,
    network: Network,
    record: BulletinRecord,
    posting: Posting,
    tell: EventHandler,
    *,
    asks_to_look: bool = False,
) -> AsyncIterator[BulletinClient]:
    """For all but a publisher that serves. `hints` are other hosts that may have the broker."""
    check_broker(ticket, broker)
    existing = broker_addresses(broker) if broker else None
    endpoints = Endpoints(network, ticket.port, ticket.hosts, hints)
    async with network.followed(tell), Meeting(ticket.secret, network, endpoints, tell) as meeting:
        if existing:
            await network.face(existing[0].host)
        client = BulletinClient(
            ticket, existing, meeting, record, posting, tell, asks_to_look=asks_to_look
        )
        async with client:
            yield client
