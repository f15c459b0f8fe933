"""The way through one broker: it learns that broker's traits, and keeps to them."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TypeAlias

from mergecast.broker.address import BrokerAddress
from mergecast.broker.connection import Connection, connect
from mergecast.broker.echoes import Echoes, Suspect
from mergecast.broker.errors import BrokerError, BrokerSettingError
from mergecast.broker.sender import Delivery
from mergecast.broker.spelling import Spelling
from mergecast.broker.traits import ORDINARY, bytes_of
from mergecast.broker.trials import Trials, spare_topic_beside, too_large

_OnChange: TypeAlias = Callable[["Route"], None]

_RETAINED_WAIT = 0.25  # a swarm that is done by then is spared the question
_WITHDRAWAL_WAIT = 0.5
_LARGE = 4096  # losing the connection over a smaller message is put down to chance, once


class Route:
    _connection: Connection

    def __init__(
        self,
        address: BrokerAddress,
        filters: Sequence[str],
        will_topic: str | None,
        inbox: str | None,
        deliver: Callable[[Delivery], None],
    ) -> None:
        self.address = address
        self.traits = ORDINARY
        self._filters = filters
        self._will_topic = will_topic
        self._deliver = deliver
        self._trials = Trials(address, filters, inbox and spare_topic_beside(inbox))
        self._had_bad_luck = False
        self._inbox, self._has_had_mail = inbox, False
        self._start_afresh()

    def _start_afresh(self) -> None:
        escapes = self.traits.splits_at_dots
        self._spelling = Spelling(self._filters, self._will_topic, escapes=escapes)
        self._will = self._will_topic and self._spelling.outgoing(self._will_topic)
        self._echoes = Echoes(self._filters)
        self._has_retained, self._is_withdrawn = asyncio.Event(), asyncio.Event()
        self._extra_filter: str | None = None
        self._misses_frames = asyncio.Event()
        self.was_subscribed = False

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        self._start_afresh()
        async with connect(
            self.address, self._receive, will_topic=self._will, traits=self.traits
        ) as self._connection:
            await self._connection.subscribe(self._filters)
            self.was_subscribed = True
            yield

    async def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        """There is no timeout, as the acknowledgement can be behind any amount of incoming data.

        Keep-alive ends a dead connection.
        """
        if (size := bytes_of(topic, payload)) >= self.traits.too_large:
            raise too_large(self.address, size)
        suspect = self._echoes.note_sent(Delivery(topic, payload, retain))
        spelled = self._spelling.outgoing(topic)
        await self._connection.publish(spelled, payload, retain, timeout=math.inf)
        if suspect:
            suspect.acknowledged = True
        if retain and payload and topic == self._will_topic:
            self._has_retained.set()
        elif retain and topic == self._will_topic:
            # An earlier release's broker drops what it has yet to relay when we disconnect.
            with suppress(TimeoutError):
                async with asyncio.timeout(_WITHDRAWAL_WAIT):
                    await self._is_withdrawn.wait()

    async def swap_extra_filter(self, pattern: str) -> None:
        """The new one comes first, so that nothing which both match is missed."""
        # Others hear the same topics through wildcards, which decides how they are spelled.
        self._spelling.note_filter(f"{pattern.rsplit('/', 2)[0]}/+/+")
        spelled = self._spelling.outgoing(pattern)
        if (before := self._extra_filter) != spelled:
            self._extra_filter = spelled
            self._echoes.note_filter(pattern)
            await self._connection.subscribe([spelled], timeout=math.inf)
            if before:
                await self._connection.unsubscribe(before)

    def watches(
        self, on_change: _OnChange, *, is_embedded: bool
    ) -> list[Coroutine[None, None, None]]:
        """To run while connected. They raise `BrokerError` if the connection has to end."""
        lost = self._connection.wait_until_lost()
        if is_embedded:  # It refuses nothing, so experiments would only add to its load.
            return [lost]
        checks = [self._check_retention(on_change), self._check_inbox()]
        return [lost, *checks, self._watch_echoes(on_change)]

    def doubt_inbox(self) -> None:
        self._misses_frames.set()

    async def learn_from_hang_up(self) -> bool:
        """Return whether the next connection will go about it differently."""
        before, echoes = self.traits, self._echoes
        suspect = echoes.largest_suspect(or_acknowledged=not before.qos)
        if self.was_subscribed:
            is_chance = not suspect or (suspect.size < _LARGE and not self._had_bad_luck)
            self._had_bad_luck = bool(suspect)
            if is_chance:
                return False
        if not (self._will_topic and echoes.has_heard_on(self._will_topic)):
            self.traits = await self._trials.find_terms(before, self._will)
        if suspect and self.traits == before:
            await self._explain(suspect)
        return self.traits != before

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        message = Delivery(self._spelling.incoming(topic), payload, retained)
        self._echoes.note_arrived(message)
        self._has_had_mail |= message.topic == self._inbox
        if message.topic == self._will_topic and not retained:
            (self._is_withdrawn.clear if payload else self._is_withdrawn.set)()
        if not (retained and message.topic == self._will_topic):  # that is for the check below
            self._deliver(message)

    async def _check_retention(self, on_change: _OnChange) -> None:
        """Unless a retained message has come anyway, ask for our own through a wildcard."""
        await self._has_retained.wait()
        await asyncio.sleep(_RETAINED_WAIT)
        if self._will_topic and not self._echoes.has_heard_on(self._will_topic):
            # An agent that has changed brokers in a busy swarm cannot wait for quiet to find out.
            with suppress(BrokerError):
                await self._check_dots()
        connection, seen = self._connection, self._echoes.saw_retained
        if seen.is_set() or not (self._will and self.traits.retains and self.traits.allows_retain):
            return
        pattern = f"{self._will.rpartition('/')[0]}/+"
        try:
            await connection.subscribe([pattern], timeout=math.inf)
        except BrokerSettingError:
            pass  # with no way to tell, assume the worse, which only costs a few messages
        else:
            await connection.unsubscribe(pattern)
        while not seen.is_set():
            if await self._echoes.tick(connection.is_receiving) and not seen.is_set():
                self.traits = self.traits._replace(retains=False)
                await self._check_dots()
                on_change(self)
                return

    async def _check_inbox(self) -> None:
        """Its senders cannot tell if the rules keep only this user from reading it."""
        await self._misses_frames.wait()
        try:
            if not self._has_had_mail:
                await self._trials.check_inboxes(self.traits)
        except BrokerSettingError:
            if not self._has_had_mail:
                raise
        except BrokerError:
            pass  # There is no verdict, and the broker's other watches will notice an outage.

    async def _check_dots(self) -> None:
        if not self.traits.splits_at_dots and await self._trials.splits_at_dots(self.traits):
            self.traits = self.traits._replace(splits_at_dots=True)
            raise Respelled

    async def _watch_echoes(self, on_change: _OnChange) -> None:
        while True:
            suspect = await self._echoes.wait_for_overdue(self._connection.is_receiving)
            before = self.traits
            try:
                await self._check_dots()
                await self._explain(suspect)
            except BrokerSettingError:
                if self._echoes.is_watching(suspect):  # or else it came after all
                    raise
            except BrokerError:
                continue  # no verdict, so it stays under suspicion
            if self.traits == before:
                self._echoes.acquit(suspect)
            else:
                self._echoes.forget(suspect)
                on_change(self)

    async def _explain(self, suspect: Suspect) -> None:
        message = suspect.message
        found = await self._trials.explain(
            self.traits, suspect, self._spelling.outgoing(message.topic)
        )
        self.traits = self.traits._replace(
            too_large=found.too_large, largest_payload=found.largest_payload
        )
        if message.topic == self._will_topic and suspect.size >= found.too_large:
            raise too_large(self.address, suspect.size)


class Respelled(Exception):  # noqa: N818
    """Our topic has a new spelling, and only a new connection can have its will there."""
