"""The TCP links between members: taking calls, dialing, and the news for the session."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from mergecast.agents.gate import Gate
from mergecast.agents.link_socket import LinkSocket
from mergecast.agents.network import Network
from mergecast.agents.unsent import Unsent
from mergecast.broker.descriptors import raise_descriptor_limit
from mergecast.broker.interfaces import is_own
from mergecast.protocol.interface.links import (
    Dial,
    Heard,
    LinkAction,
    Linked,
    LinkNews,
    PeerLink,
    Send,
    Unlinked,
)
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.messages.handshake import Credentials
from mergecast.protocol.messages.topics import Address

HANDSHAKE_TIMEOUT = 5.0
MAX_STRANGERS = 256
"""Accepted connections that have yet to prove themselves. Another pushes out the oldest."""

_HEAD_START = 0.2
"""Seconds by which each of a member's addresses is dialed before the next."""

_REST, _BYTES_PER_WAKE = 0.015, 1024 * 1024
"""Waking the session costs more than a piece, so news gathers for this long, or up to this much."""


class Links:
    def __init__(
        self, network: Network, gate: Gate, settings: Settings, manifest: str, me: Address
    ) -> None:
        self._network, self._gate, self._me = network, gate, me
        self._credentials = Credentials(settings.swarm, manifest, settings.key)
        # As many again can be accepted in one turn, before those that they push out are closed.
        self._most_strangers = min(MAX_STRANGERS, raise_descriptor_limit() // 6)
        self._wake: Callable[[], None] = lambda: None
        self._open: dict[PeerLink, LinkSocket] = {}
        self._dialing: dict[PeerLink, asyncio.Task[None]] = {}
        self._strangers: dict[LinkSocket, asyncio.Task[None]] = {}
        self._news: list[LinkNews] = []
        self._unsent: list[Unsent] = []
        self._unseen_bytes = 0
        self._rest: asyncio.TimerHandle | None = None

    def start(self, wake: Callable[[], None]) -> None:
        self._wake, self._gate.links = wake, self._accept

    async def stop(self) -> None:
        self._gate.links = None
        if self._rest:
            self._rest.cancel()
        tasks = [*self._dialing.values(), *self._strangers.values()]
        for task in tasks:
            task.cancel()
        for each in [*self._open.values(), *self._strangers]:
            each.abort()
        await asyncio.gather(*tasks, return_exceptions=True)

    def take_news(self) -> list[LinkNews]:
        news, self._news, self._unseen_bytes = self._news, [], 0
        for each in self._open.values():
            each.on_news_taken()
        return news

    def take_unsent(self) -> list[Unsent]:
        unsent, self._unsent = self._unsent, []
        return unsent

    def _note_unsent(self, unsent: Unsent) -> None:
        if unsent.pieces:
            self._unsent.append(unsent)
            self._wake()

    def carry_out(self, action: LinkAction) -> None:
        link = action.link
        if isinstance(action, Send):
            open_, sizes = self._open.get(link), action.piece_sizes
            if not (open_ and open_.send(action.records, sizes)):
                on_wire = sum(map(len, action.records[: len(sizes)]))
                self._note_unsent(Unsent(len(sizes), sum(sizes), on_wire))
        elif isinstance(action, Dial):
            if link not in self._open and link not in self._dialing:
                self._dialing[link] = asyncio.create_task(self._dial(action))
        else:
            self._forget(link)

    def _forget(self, link: PeerLink) -> None:
        if dialing := self._dialing.pop(link, None):
            dialing.cancel()
        if open_ := self._open.pop(link, None):
            open_.abort()
        self._news = [each for each in self._news if each.link != link]

    def _tell(self, news: LinkNews) -> None:
        if isinstance(news, Unlinked):
            self._open.pop(news.link, None)
        self._news.append(news)
        self._unseen_bytes += len(news.record or b"") if isinstance(news, Heard) else 0
        if not self._rest or self._unseen_bytes >= _BYTES_PER_WAKE:
            self._wake()
        self._rest = self._rest or asyncio.get_running_loop().call_later(_REST, self._end_rest)

    def _end_rest(self) -> None:
        self._rest = None
        if self._news:
            self._wake()
            self._rest = asyncio.get_running_loop().call_later(_REST, self._end_rest)

    def _adopt(self, link: PeerLink, new: LinkSocket) -> None:
        """A second link replaces the first, which its other end must have given up."""
        self._forget(link)
        self._open[link] = new
        self._tell(Linked(link))
        new.begin(link, self._tell, self._note_unsent)

    def _accept(self, caller: socket.socket) -> None:
        if len(self._strangers) >= self._most_strangers:
            oldest = next(iter(self._strangers))
            oldest.abort()
            self._strangers.pop(oldest).cancel()
        new = LinkSocket(self._credentials, self._me, is_opener=False)
        self._strangers[new] = task = asyncio.create_task(self._admit(new, caller))
        task.add_done_callback(lambda _: None if new.has_connection else caller.close())

    async def _admit(self, new: LinkSocket, caller: socket.socket) -> None:
        try:
            async with asyncio.timeout(HANDSHAKE_TIMEOUT):
                caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await asyncio.get_running_loop().connect_accepted_socket(lambda: new, caller)
                peer, serves = await new.introduced()
            if serves and PeerLink(peer, serves=False) in self._open:
                new.abort()  # Two calls have crossed. Both ends keep that of the one that pulls.
            else:
                self._adopt(PeerLink(peer, not serves), new)
        except OSError:
            new.abort()
        finally:
            self._strangers.pop(new, None)

    async def _dial(self, dial: Dial) -> None:
        routes = (route for host in dial.hosts for route in self._network.routes(host))
        if dial.port == self._gate.port:  # Machines may have an address and the port in common.
            routes = (route for route in routes if not is_own(route))
        calls = [
            asyncio.create_task(self._call(host, dial, number * _HEAD_START))
            for number, host in enumerate(dict.fromkeys(routes))
        ]
        answered = None
        try:
            for call in asyncio.as_completed(calls):
                if answered := await call:
                    break
        finally:
            for call in calls:
                if not call.cancel() and (other := call.result()) and other is not answered:
                    other.abort()
        del self._dialing[dial.link]
        if answered:
            answered.introduce(self._me, serves=dial.link.serves)
            self._adopt(dial.link, answered)
        else:
            self._tell(Unlinked(dial.link))

    async def _call(self, host: str, dial: Dial, delay: float) -> LinkSocket | None:
        await asyncio.sleep(delay)
        new = LinkSocket(self._credentials, dial.link.peer, is_opener=True)
        has_answered = False
        try:
            with suppress(OSError):
                async with asyncio.timeout(HANDSHAKE_TIMEOUT):
                    await asyncio.get_running_loop().create_connection(lambda: new, host, dial.port)
                    await new.greeted()
                has_answered = True
        finally:
            if not has_answered:
                new.abort()
        return new if has_answered else None
