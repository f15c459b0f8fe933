"""A connection that comes back, with bounded queues in both directions."""

import asyncio
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from mergecast.broker.address import BrokerAddress, DiscoveredAddress
from mergecast.broker.connection import connect
from mergecast.broker.errors import BrokerError, BrokerSettingError, HungUpError
from mergecast.broker.route import Respelled, Route
from mergecast.broker.sender import MAX_QUEUE_BYTES, Delivery, SendQueue
from mergecast.broker.traits import KEEP_ALIVES, Traits

FIRST_BACKOFF, LONGEST_BACKOFF = 0.1, 2.0

_SEARCH_TIME = 3.0


class Up(NamedTuple):
    """Connected and subscribed. It comes again when more is known about the broker."""

    address: BrokerAddress
    retains: bool = True
    largest_payload: int | None = None


class Down(NamedTuple):
    error: BrokerError


News: TypeAlias = Delivery | Up | Down
Finder: TypeAlias = Callable[[], Awaitable[BrokerAddress]]
"""For a broker that moves. It is asked before each connection, and waits until one answers."""


class BrokerLink:
    """Run `maintain` as a task. `wake` is called whenever `take_news` has something."""

    def __init__(
        self,
        addresses: Sequence[BrokerAddress] | Finder,
        filters: Sequence[str],
        wake: Callable[[], None],
        will_topic: str | None = None,
        inbox: str | None = None,
    ) -> None:
        """A broker that refuses messages is tried out on a topic beside the `inbox`."""
        self.overflowed = 0
        """Messages dropped at a full queue. The protocol recovers them as it does any loss."""
        self._route_to = partial(
            Route, filters=filters, will_topic=will_topic, inbox=inbox, deliver=self._deliver
        )
        self._find = addresses if callable(addresses) else None
        self._routes = [] if callable(addresses) else list(map(self._route_to, addresses))
        self._wake = wake
        self.pause = 0.0
        """Seconds for which deliveries may gather before `wake` is called, but for the inbox's."""
        self._inbox = inbox
        self._alarm: asyncio.TimerHandle | None = None
        self._news: list[News] = []
        self._news_bytes = 0
        self._sender: SendQueue | None = None
        self._has_unread_limit = False
        self._restart, self._cause_of_restart = asyncio.Event(), ""
        self._extra_filter: str | None = None
        self._has_new_filter = asyncio.Event()

    def take_news(self) -> list[News]:
        news, self._news, self._news_bytes = self._news, [], 0
        self._has_unread_limit = False
        if self._alarm:
            self._alarm.cancel()
            self._alarm = None
        return news

    def publish(
        self,
        topic: str,
        payload: bytes,
        retain: bool = False,
        *,
        bulk: bool = False,
        paced: bool = False,
    ) -> None:
        """Queue a message. While the link is down, it is dropped.

        `bulk` messages give way to the others, so that a slow uplink does not look like silence.
        They wait for acknowledgements too, unless their sender has `paced` them itself.
        """
        if not self._sender or (bulk and self._has_unread_limit):
            return
        if not self._sender.put(Delivery(topic, payload, retain), bulk=bulk, paced=paced):
            self.overflowed += 1

    def subscribe(self, pattern: str) -> None:
        """Hear this filter too, on every connection, in place of the one that was given last."""
        self._extra_filter = pattern
        self._has_new_filter.set()

    def discard_bulk(self) -> None:
        if self._sender:
            self._sender.discard_bulk()

    async def flush(self) -> None:
        """Wait until the broker has everything that was queued, or the link is down."""
        if self._sender:
            await self._sender.idle.wait()

    def doubt_inbox(self) -> None:
        """Frames are overdue. Find out, once for each connection, if the broker withholds them."""
        for route in self._routes:
            route.doubt_inbox()

    def restart(self, cause: str) -> None:
        self._cause_of_restart = cause
        self._restart.set()

    async def maintain(self) -> None:
        """Stay connected until cancelled, or until it is clear that a setting is wrong.

        Everyone prefers the brokers in the same order, and returns to an earlier one when it comes
        back, so that a swarm does not stay split between two.
        """
        backoff, rank = FIRST_BACKOFF, 0
        trusted: set[BrokerAddress] = set()
        while True:
            if self._find:
                self._routes = [self._route_to(await self._find())]
                # Even an idle member has to notice soon that it is time to look again.
                self._routes[0].traits = Traits(keep_alive=min(KEEP_ALIVES))
            route, was_up = self._routes[rank], False
            try:
                async with self._learning(route), route.opened():
                    backoff, was_up = FIRST_BACKOFF, True
                    trusted.add(route.address)
                    await self._serve(rank)
                continue  # it has learnt to do better
            except BrokerError as error:
                if isinstance(error, BrokerSettingError):
                    trusted.discard(route.address)
                    if not trusted:  # otherwise, one that has worked may come back
                        self._report(Down(error))
                        return
                    was_up = False
                elif self._restart.is_set():  # A silent broker would cost a connection's timeout.
                    self._restart.clear()
                    was_up = False
                self._report(Down(BrokerError(f"{route.address}: {error}")))
                await self._follow(rank)
            rank = 0 if was_up else (rank + 1) % len(self._routes)
            if not rank:
                await asyncio.sleep(backoff * random.uniform(0.5, 1))
                backoff = min(2 * backoff, LONGEST_BACKOFF)

    async def _follow(self, rank: int) -> None:
        """Look whether a broker that was found by mDNS has moved."""
        if isinstance(address := self._routes[rank].address, DiscoveredAddress):
            from mergecast.broker.discovery import discover

            with suppress(BrokerError, BrokerSettingError):
                found = await discover(_SEARCH_TIME, lambda _: None, address.advert)
                if found.host != address.host:
                    self._routes[rank] = self._route_to(replace(address, host=found.host))

    @asynccontextmanager
    async def _learning(self, route: Route) -> AsyncIterator[None]:
        """Swallow an ending that the next connection will avoid."""
        try:
            yield
        except Respelled:
            pass
        except HungUpError as error:
            if self._find:  # It is an embedded broker, which objects to nothing.
                raise
            if route.was_subscribed:  # trials take time, in which nobody should count on us
                self._report(Down(BrokerError(f"{route.address}: {error}")))
            if not await route.learn_from_hang_up():
                raise

    async def _serve(self, rank: int) -> None:
        route = self._routes[rank]
        self._sender = sender = SendQueue(route.publish)
        self._restart.clear()
        self._report_up(route)
        jobs = [self._keep_subscribed(route), sender.run(), self._wait_for_restart()]
        jobs += route.watches(self._report_up, is_embedded=bool(self._find))
        jobs += map(self._wait_for_return, self._routes[:rank])
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            await asyncio.gather(*tasks)
        finally:
            self._sender = None
            sender.idle.set()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _keep_subscribed(self, route: Route) -> None:
        while True:
            self._has_new_filter.clear()
            if self._extra_filter:
                await route.swap_extra_filter(self._extra_filter)
            await self._has_new_filter.wait()

    async def _wait_for_restart(self) -> None:
        await self._restart.wait()
        raise BrokerError(self._cause_of_restart)

    async def _wait_for_return(self, preferred: Route) -> None:
        while self._sender:
            await asyncio.sleep(LONGEST_BACKOFF)
            with suppress(BrokerError):
                async with connect(preferred.address, lambda *_: None, traits=preferred.traits):
                    break
        raise BrokerError(f"leaving it, as {preferred.address} is back")

    def _deliver(self, message: Delivery) -> None:
        if self._news_bytes + message.size > MAX_QUEUE_BYTES:
            self.overflowed += 1
        else:
            self._news_bytes += message.size
            self._report(message)

    def _report_up(self, route: Route) -> None:
        traits = route.traits
        if traits.largest_payload:  # what was cut to size before the news is read may not fit
            self._has_unread_limit = True
            self.discard_bulk()
        retains = traits.retains and traits.allows_retain
        self._report(Up(route.address, retains, traits.largest_payload))

    def _report(self, news: News) -> None:
        self._news.append(news)
        if not (self.pause and isinstance(news, Delivery) and news.topic != self._inbox):
            self._wake()
        elif not self._alarm:
            self._alarm = asyncio.get_running_loop().call_later(self.pause, self._wake)
