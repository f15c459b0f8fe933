"""The thin adapter between the state machine and the world: the broker, the clock and threads."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

from mergecast.agents.load import ProcessorLoad
from mergecast.agents.roaming import Roaming
from mergecast.agents.udp import MulticastSocket
from mergecast.broker import BrokerAddress, BrokerSettingError
from mergecast.broker.link import BrokerLink, Finder, News, Up
from mergecast.broker.sender import Delivery
from mergecast.broker.tasks import end_despite_aiomqtt
from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.store import Store
from mergecast.protocol.interface.actions import (
    Action,
    Concluded,
    Failed,
    Job,
    Multicast,
    Publish,
    Reconnect,
    Subscribe,
)
from mergecast.protocol.interface.events import Event, Notice, ViewStarted
from mergecast.protocol.interface.links import Dial, HangUp, Send
from mergecast.protocol.messages.topics import incarnation
from mergecast.protocol.session.observer import Observer
from mergecast.protocol.session.session import Session
from mergecast.protocol.transfer.jobs import Result

if TYPE_CHECKING:
    from mergecast.agents.links import Links
    from mergecast.protocol.versions.bulletin import Bulletin

EventHandler: TypeAlias = Callable[[Event], object]

GOODBYE_TIMEOUT = 5.0

_Result = TypeVar("_Result")


class Disk(Protocol):
    def run(self, layout: Layout, job: Callable[[Store], Result]) -> Result: ...

    def take_notices(self) -> list[str]: ...


def new_incarnation() -> str:
    return incarnation(time.time_ns() // 1_000_000, secrets.token_bytes(6))


async def outlast(work: asyncio.Future[Any] | None) -> None:
    """Wait for a thread's work even if cancelled again: it must not outlive the files it uses.

    Only for clean-up, where the caller is already on its way out.
    """
    while work and not work.done():
        with suppress(asyncio.CancelledError):
            await asyncio.wait([work])
    if work and not work.cancelled():
        work.exception()  # nobody is left to report it to


async def in_thread(work: Callable[[], _Result]) -> _Result:
    """If this is cancelled, it still waits for the work to end."""
    future = asyncio.ensure_future(asyncio.to_thread(work))
    try:
        await asyncio.wait([future])  # Unlike a plain await, this never cancels it.
        return future.result()
    finally:
        await outlast(future)


class Driver:
    """Runs one session, whose times are `time.monotonic()`, to its end."""

    def __init__(
        self,
        session: "Session | Observer | Bulletin",
        brokers: Sequence[BrokerAddress] | Finder,
        on_event: EventHandler | None,
        disk: Disk | None = None,
        udp: MulticastSocket | None = None,
        links: "Links | None" = None,
        roaming: Roaming | None = None,
    ) -> None:
        self._session = session
        self._on_event = on_event or (lambda _: None)
        self._awake = asyncio.Event()
        self._broker = BrokerLink(
            brokers, session.subscriptions, self._awake.set, session.will_topic, session.inbox
        )
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self._outage: str | None = None
        self._thinking: asyncio.Future[list[Action]] | None = None
        self._disk, self._udp, self._links, self._roaming = disk, udp, links, roaming
        self._load = ProcessorLoad()
        self._errands: list[Callable[[], None]] = []
        self._working: asyncio.Future[Result] | None = None

    async def run(self, carry_on: Callable[[Concluded], bool] | None = None) -> Concluded:
        """Return at the first conclusion for which `carry_on` does not say true."""
        concluded = await self._run(carry_on, lambda: False)
        assert concluded
        return concluded

    async def run_until(
        self, is_done: Callable[[], bool], on_concluded: Callable[[], None] = lambda: None
    ) -> None:
        """Go on through any conclusions. `is_done` is asked whenever the session is at rest."""

        def carry_on(_: Concluded) -> bool:
            on_concluded()
            return True

        await self._run(carry_on, is_done)

    def wake(self) -> None:
        """Have `is_done` asked again."""
        self._awake.set()

    def call_soon(self, errand: Callable[[], None]) -> None:
        """The session may be at work in a thread, so others change it only through this."""
        self._errands.append(errand)
        self._awake.set()

    async def _run(
        self, carry_on: Callable[[Concluded], bool] | None, is_done: Callable[[], bool]
    ) -> Concluded | None:
        maintenance = asyncio.create_task(self._broker.maintain())
        maintenance.add_done_callback(lambda _: self._awake.set())
        self._awake.set()  # hashing starts without the broker
        try:
            if self._links:
                self._links.start(self._awake.set)
            if self._roaming:
                self._roaming.watch(self._awake.set)
            while not is_done():
                await self._take_in()
                if maintenance.done():
                    maintenance.result()
                if is_done():
                    break
                for action in await self._advance():
                    if isinstance(action, Concluded) and not (carry_on and carry_on(action)):
                        return action
                    self._carry_out(action)
                if self._session.misses_frames:
                    self._broker.doubt_inbox()
            return None
        finally:
            await self._say_goodbye(maintenance)

    async def _take_in(self) -> None:
        """Wait for something to happen, and report it to the session."""
        if self._udp:
            await self._rest(self._udp.rest(self._session.datagram_pause))
            self._udp.watch(self._awake.set)
        self._set_alarm()
        self._broker.pause = self._session.news_pause
        await self._awake.wait()
        self._awake.clear()
        # Datagrams first, or a sender could seem to be heard only over MQTT.
        if self._udp and isinstance(self._session, Session):
            payloads, arrived_at = self._udp.take()
            self._session.receive_datagrams(payloads, time.monotonic(), arrived_at)
        for news in self._broker.take_news():
            self._report(news)
        if self._links and isinstance(self._session, Session):
            for link_news in self._links.take_news():
                self._session.on_link(link_news, time.monotonic())
            for unsent in self._links.take_unsent():
                self._session.note_unsent(*unsent)
            self._session.note_load(is_high=self._load.is_high(time.monotonic()))
        self._collect_job()
        while self._errands:
            self._errands.pop(0)()
        roaming, session = self._roaming, self._session
        if roaming and isinstance(session, Session) and roaming.catch_up(session, self._on_event):
            self._broker.restart("this machine's address has changed")

    async def _rest(self, seconds: float) -> None:
        """While datagrams flow, all else waits for the next batch too, but for a job that ends."""
        if seconds and self._working:
            await asyncio.wait([self._working], timeout=seconds)
        elif seconds:
            await asyncio.sleep(seconds)

    def _report(self, news: News) -> None:
        if isinstance(news, Delivery):
            self._session.receive(*news, time.monotonic())
        elif isinstance(news, Up):
            self._session.connected(
                time.monotonic(), retains=news.retains, largest_payload=news.largest_payload
            )
            if self._roaming:
                self._roaming.network.note_broker(news.address.host)
            if self._outage:
                self._on_event(Notice(f"connected to {news.address}"))
            self._outage = None
        elif isinstance(news.error, BrokerSettingError):
            raise InputError(str(news.error))
        else:
            self._session.disconnected()
            if not self._outage:
                self._on_event(Notice(f"waiting for the broker at {news.error}"))
            self._outage = str(news.error)

    async def _advance(self) -> list[Action]:
        if not self._session.is_demanding:
            return self._session.advance(time.monotonic())
        # Keep-alive runs on the event loop, so a long computation must not.
        self._thinking = asyncio.ensure_future(
            asyncio.to_thread(self._session.advance, time.monotonic())
        )
        await asyncio.wait([self._thinking])  # from Python 3.14, `shield` would log its failure
        return self._thinking.result()

    def _carry_out(self, action: Action) -> None:
        if isinstance(action, Publish):
            self._broker.publish(
                action.topic, action.payload, action.retain, bulk=action.bulk, paced=action.paced
            )
        elif isinstance(action, Multicast):
            assert self._udp
            assert isinstance(self._session, Session)
            self._udp.send(action.payloads)
            self._session.datagrams_sent(time.monotonic())
        elif isinstance(action, Dial | Send | HangUp):
            assert self._links
            self._links.carry_out(action)
        elif isinstance(action, Job):
            assert self._disk
            job = asyncio.to_thread(self._disk.run, action.layout, action.run)
            self._working = asyncio.ensure_future(job)
            self._working.add_done_callback(lambda _: self._awake.set())
        elif isinstance(action, Subscribe):
            self._broker.subscribe(action.filter)
        elif isinstance(action, Reconnect):
            self._broker.restart("the broker has stopped relaying messages")
        elif isinstance(action, Failed):
            if self._roaming and self._roaming.has_lost_the_network:
                raise SwarmError(f"{self._roaming.network.lack}, and {action.error}")
            if self._outage:
                raise SwarmError(f"{action.error} at {self._outage}")
            raise action.error
        elif not isinstance(action, Concluded):
            if isinstance(action, ViewStarted):
                self._broker.discard_bulk()
            self._on_event(action)

    def _collect_job(self) -> None:
        if self._working and self._working.done():
            assert isinstance(self._session, Session)
            assert self._disk
            working, self._working = self._working, None
            for text in self._disk.take_notices():
                self._on_event(Notice(text))
            self._session.job_done(working.result(), time.monotonic())

    def _set_alarm(self) -> None:
        """Deadlines mostly move back, and waking early is harmless, so an earlier alarm stays."""
        deadline, now = self._session.deadline, time.monotonic()
        if deadline < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_at = deadline
            self._alarm = asyncio.get_running_loop().call_later(max(0, deadline - now), self._ring)

    def _ring(self) -> None:
        self._alarm_at = math.inf
        self._awake.set()

    async def _say_goodbye(self, maintenance: asyncio.Task[None]) -> None:
        """Withdraw the announcement. If that does not get through, the will does it."""
        try:
            if self._alarm:
                self._alarm.cancel()
            if self._roaming:
                self._roaming.stop()
            await outlast(self._thinking)
            self._broker.discard_bulk()
            for action in self._session.leave():
                if isinstance(action, Publish):
                    self._carry_out(action)
            with suppress(TimeoutError):
                async with asyncio.timeout(GOODBYE_TIMEOUT):
                    await self._broker.flush()
        finally:
            maintenance.cancel()
            if self._links:
                await self._links.stop()
            await outlast(self._working)
            if self._broker.overflowed:
                self._session.counters.dropped["overflow"] += self._broker.overflowed
            await end_despite_aiomqtt(maintenance)
