"""Reading a share's announcements from outside."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

from mergecast.agents.driver import new_incarnation
from mergecast.agents.sharing.ticket import Ticket
from mergecast.broker import BrokerAddress, BrokerSettingError
from mergecast.broker.link import BrokerLink, Down, Finder, News, Up
from mergecast.broker.tasks import end_despite_aiomqtt
from mergecast.protocol import InputError
from mergecast.protocol.errors import MessageError
from mergecast.protocol.interface.actions import Publish
from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.limits import MAX_MEMBERS
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import Bye, Hello, Probe
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.topics import Address, Topics

_TICK = 0.25
_ASKING_PAUSE = 1.0


class Scout:
    """It takes no seat. Unless it `asks` the members to announce themselves, it says nothing."""

    def __init__(
        self,
        ticket: Ticket,
        brokers: Sequence[BrokerAddress] | Finder,
        digest: str | None = None,
        *,
        asks: bool,
    ) -> None:
        """A lasting ticket needs the `digest` of a version."""
        self._digest = digest
        self.hellos: dict[Address, Hello] = {}
        """Of the members with the manifest that the ticket binds."""
        self.state: Up | Down | None = None
        self.broker: BrokerAddress | None = None
        """The last one that let it in."""
        self._ticket, self._asks, self._ask_at = ticket, asks, math.inf
        secret, self._awake = ticket.secret, asyncio.Event()
        swarm = secret.swarm_for(digest) if digest else secret.swarm
        me, self._topics = Address("scout", new_incarnation()), Topics(swarm)
        protection = protection_for(swarm, me, secret.key, encrypt=True)
        self._cipher, self._outbox = protection.seal, Outbox(self._topics, me, protection)
        self.datagram_codec = self._outbox.datagram_codec
        self._link = BrokerLink(brokers, [self._topics.all_agents], self._awake.set)

    async def __aenter__(self) -> Self:
        self._maintenance = asyncio.create_task(self._link.maintain())
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            if self._outbox.counters.control_messages:  # They would keep asking who we are.
                self.say(Bye())
                with suppress(TimeoutError):
                    async with asyncio.timeout(_ASKING_PAUSE):
                        await self._link.flush()
        finally:
            await end_despite_aiomqtt(self._maintenance)

    async def read(self, until: Callable[[], bool]) -> None:
        """`until` is asked at each piece of news, and several times a second."""
        while not until():
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK):
                    await self._awake.wait()
            self._awake.clear()
            for news in self._link.take_news():
                self._note(news)
            if self._asks and not self.hellos and time.monotonic() >= self._ask_at:
                self._ask_at = time.monotonic() + _ASKING_PAUSE
                self.say(Probe(view=None, ask=()))

    def say(self, message: Probe | Bye) -> None:
        self._outbox.send(message)
        for action in self._outbox.drain():
            assert isinstance(action, Publish)
            self._link.publish(action.topic, action.payload)

    def _note(self, news: News) -> None:
        if isinstance(news, Down) and isinstance(news.error, BrokerSettingError):
            raise InputError(str(news.error))
        if isinstance(news, Up | Down):
            self.state = news
            self.broker = news.address if isinstance(news, Up) else self.broker
            # A broker that retains announcements has handed them over by then.
            self._ask_at = time.monotonic() + _TICK if isinstance(news, Up) else math.inf
            return
        with suppress(MessageError):
            hello = codec.decode(self._cipher.open(news.topic, news.payload))
            digest = hello.manifest if isinstance(hello, Hello) else None
            is_ours = digest and (digest == self._digest or self._ticket.binds(digest))
            if isinstance(hello, Hello) and is_ours and len(self.hellos) < MAX_MEMBERS:
                self.hellos[self._topics.sender(news.topic)] = hello
