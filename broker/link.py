"""A connection that comes back, with bounded queues in both directions."""

import asyncio
import math
import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeAlias

from mergecast.broker.address import BrokerAddress
from mergecast.broker.connection import Connection, connect
from mergecast.broker.errors import BrokerError, BrokerSettingError
from mergecast.broker.sender import MAX_QUEUE_BYTES, Delivery, Sender

FIRST_BACKOFF, LONGEST_BACKOFF = 0.1, 2.0


class Up(NamedTuple):
    address: BrokerAddress


class Down(NamedTuple):
    error: BrokerError


News: TypeAlias = Delivery | Up | Down


class Link:
    """Run `maintain` as a task. `wake` is called whenever `take_news` has something."""

    def __init__(
        self,
        addresses: Sequence[BrokerAddress],
        filters: Sequence[str],
        wake: Callable[[], None],
        will_topic: str | None = None,
    ) -> None:
        self.overflowed = 0
        """Messages dropped at a full queue. The protocol recovers them as it does any loss."""
        self._addresses = addresses
        self._filters = filters
        self._wake = wake
        self._will_topic = will_topic
        self._news: list[News] = []
        self._news_bytes = 0
        self._sender: Sender | None = None
        self._restart = asyncio.Event()

    def take_news(self) -> list[News]:
        news, self._news, self._news_bytes = self._news, [], 0
        return news

    def publish(
        self, topic: str, payload: bytes, retain: bool = False, *, bulk: bool = False
    ) -> None:
        """Queue a message. While the link is down, it is dropped.

        `bulk` messages give way to the others, so that a slow uplink does not look like silence.
        """
        if self._sender and not self._sender.put(Delivery(topic, payload, retain), bulk=bulk):
            self.overflowed += 1

    def discard_bulk(self) -> None:
        if self._sender:
            self._sender.discard_bulk()

    async def flush(self) -> None:
        """Wait until the broker has everything that was queued, or the link is down."""
        if self._sender:
            await self._sender.idle.wait()

    def restart(self) -> None:
        self._restart.set()

    async def maintain(self) -> None:
        """Stay connected until cancelled, or until it is clear that a setting is wrong.

        Everyone prefers the brokers in the same order, and returns to an earlier one when it comes
        back, so that a swarm does not stay split between two.
        """
        backoff, rank = FIRST_BACKOFF, 0
        trusted: set[BrokerAddress] = set()
        while True:
            address, was_up = self._addresses[rank], False
            try:
                async with connect(address, self._deliver, will_topic=self._will_topic) as opened:
                    await opened.subscribe(self._filters)
                    backoff, was_up = FIRST_BACKOFF, True
                    trusted.add(address)
                    await self._serve(opened, rank)
            except BrokerError as error:
                if isinstance(error, BrokerSettingError):
                    trusted.discard(address)
                    if not trusted:  # otherwise, one that has worked may come back
                        self._report(Down(error))
                        return
                self._report(Down(BrokerError(f"{address}: {error}")))
            rank = 0 if was_up else (rank + 1) % len(self._addresses)
            if not rank:
                await asyncio.sleep(backoff * random.uniform(0.5, 1))
                backoff = min(2 * backoff, LONGEST_BACKOFF)

    async def _serve(self, connection: Connection, rank: int) -> None:
        self._sender = sender = Sender(partial(connection.publish, timeout=math.inf))
        self._restart.clear()
        self._report(Up(self._addresses[rank]))
        jobs = [sender.run(), connection.wait_until_lost(), self._wait_for_restart()]
        jobs += map(self._wait_for_return, self._addresses[:rank])
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            await asyncio.gather(*tasks)
        finally:
            self._sender = None
            sender.idle.set()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _wait_for_restart(self) -> None:
        await self._restart.wait()
        raise BrokerError("the broker has stopped relaying messages")

    async def _wait_for_return(self, preferred: BrokerAddress) -> None:
        while self._sender:
            await asyncio.sleep(LONGEST_BACKOFF)
            with suppress(BrokerError):
                async with connect(preferred, lambda *_: None):
                    break
        raise BrokerError(f"leaving it, as {preferred} is back")

    def _deliver(self, topic: str, payload: bytes, retained: bool) -> None:
        message = Delivery(topic, payload, retained)
        if self._news_bytes + message.size > MAX_QUEUE_BYTES:
            self.overflowed += 1
        else:
            self._news_bytes += message.size
            self._report(message)

    def _report(self, news: News) -> None:
        self._news.append(news)
        self._wake()
