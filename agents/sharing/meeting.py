"""Keeping the members of a share at one broker, with no leader.

A member that has no broker knocks at every endpoint that it knows, and takes the first that lets it
in. If none does by its turn, it starts one. Whoever runs one keeps knocking at those that rank
before its own, and stops it when one answers. Its guests then search again, and so follow.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from importlib import import_module
from typing import Any, Self

from mergecast.agents.driver import EventHandler
from mergecast.agents.gate import Gate
from mergecast.agents.network import Network
from mergecast.agents.sharing.endpoints import Endpoint, Endpoints
from mergecast.agents.sharing.ticket import Secret
from mergecast.broker import BrokerAddress, BrokerError
from mergecast.broker.embedded import FedBroker, fed_broker
from mergecast.broker.knocking import Answer, knock
from mergecast.broker.tasks import end_tasks
from mergecast.protocol.interface.events import Notice

FIRST_TURN, TURN = 0.5, 2.0
"""Seconds without a broker before the first member starts one, and before each further member."""

_KNOCK_PAUSE, _RIVAL_PAUSE = 0.25, 1.0
_MDNS_AFTER, _MDNS_AFTER_OPEN = 0.3, 7.0
_LAST_WORDS = 0.3


class Meeting:
    def __init__(
        self, secret: Secret, network: Network, endpoints: Endpoints, tell: EventHandler
    ) -> None:
        self.network, self.endpoints = network, endpoints
        self.answers: dict[Endpoint, Answer] = {}
        """How each place answered in the latest search."""
        self.endpoint: Endpoint | None = None
        """Where the broker was found last."""
        self.sighting: Endpoint | None = None
        """Where mDNS has last shown the sharer."""
        self._secret, self._tell = secret, tell
        self._gate: Gate | None = None
        self._host_id: str | None = None
        self._is_sharer = self._is_just_found = False
        self._hosting: asyncio.Task[None] | None = None
        self._browsing: asyncio.Task[None] | None = None
        self._own: Endpoint | None = None
        self._logging_in: set[Endpoint] = set()
        self._tasks: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            if self._own:  # The others may still have our commit and our goodbye to fetch.
                await asyncio.sleep(_LAST_WORDS)
        finally:
            await end_tasks(list(self._tasks))

    def volunteer(self, id_: str, gate: Gate | None) -> None:
        """From now on, start a broker when there is none."""
        self._host_id, self._gate = id_, gate
        # A busy broker is slow to answer a knock, which must not make a whole room start its own.
        self._is_just_found = self.endpoint is not None

    async def found(self, loaded: FedBroker) -> int:
        """Start the sharer's broker in a process that is waiting for it, and return its port."""
        self._is_sharer = True
        started: asyncio.Future[Endpoint] = asyncio.get_running_loop().create_future()
        self._hosting = self._spawn(self._host(started.set_result, loaded))
        either: list[asyncio.Future[Any]] = [started, self._hosting]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not started.done():
            self._hosting.result()
        self.endpoint = started.result()
        self.endpoints.port = self.endpoint.port
        return self.endpoint.port

    async def find(self) -> BrokerAddress:
        """The `Finder` for a link."""
        if self.endpoint and self._is_just_found:
            self._is_just_found = False
            return self._secret.broker_at(*self.endpoint)
        self.answers = {}
        self.endpoint = await self._first_to_answer(self._candidates, _KNOCK_PAUSE, self._help_out)
        if not self._own:
            self._stop_browsing()
        return self._secret.broker_at(*self.endpoint)

    def _candidates(self) -> list[Endpoint]:
        here = Endpoint(
            self.network.local, self.endpoints.port
        )  # That outlasts any change of address.
        return [self._own] if self._own else list(dict.fromkeys((*self.endpoints.ranked(), here)))

    def _help_out(self, waited: float) -> None:
        # A room that starts at once makes its broker slow, and a search by all would add to that.
        is_promising = self._logging_in and not self.endpoint
        if waited >= (_MDNS_AFTER_OPEN if is_promising else _MDNS_AFTER) and not self._own:
            self._start_browsing()
        if not self._host_id or (self._hosting and not self._hosting.done()):
            return
        turn = 0 if self._is_sharer else self.endpoints.turn_of(self._host_id, self.endpoint)
        if waited >= FIRST_TURN + turn * TURN:
            self._hosting = self._spawn(self._stand_in())

    async def _first_to_answer(
        self,
        candidates: Callable[[], Sequence[Endpoint]],
        pause: float,
        meanwhile: Callable[[float], None] = lambda _: None,
    ) -> Endpoint:
        """A place is asked again after each `pause`, and a silent one holds up no other."""
        began, welcomed = time.monotonic(), asyncio.Queue[Endpoint]()
        knocks: dict[Endpoint, asyncio.Task[None]] = {}

        async def ask(endpoint: Endpoint) -> None:
            try:
                address = self._secret.broker_at(*endpoint)
                self.answers[endpoint] = await knock(
                    address, partial(self._logging_in.add, endpoint)
                )
            finally:
                self._logging_in.discard(endpoint)
            if self.answers[endpoint] is Answer.WELCOME:
                welcomed.put_nowait(endpoint)

        try:
            while welcomed.empty():
                knocks = {endpoint: task for endpoint, task in knocks.items() if not task.done()}
                for endpoint in candidates():
                    knocks[endpoint] = knocks.get(endpoint) or self._spawn(ask(endpoint))
                meanwhile(time.monotonic() - began)
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        return await welcomed.get()
            return welcomed.get_nowait()
        finally:
            for task in knocks.values():
                task.cancel()

    async def _stand_in(self) -> None:
        def announce(_: Endpoint) -> None:
            if self._own:
                self._tell(Notice("this machine runs the broker now"))

        try:
            await self._host(announce)
        except BrokerError as error:
            self._tell(Notice(str(error)))
            await asyncio.sleep(TURN)

    async def _host(
        self, started: Callable[[Endpoint], None], loaded: FedBroker | None = None
    ) -> None:
        """Run a broker until a better one answers."""
        usual = Endpoint(self.network.local, self.endpoints.port)
        async with AsyncExitStack() as stack:
            broker = loaded or await stack.enter_async_context(fed_broker())
            if not (gate := self._usual_gate(stack)):
                if await self._is_quicker(usual):
                    started(usual)
                    return
                # Only mDNS and a new ticket lead there.
                gate = self._gate or stack.enter_context(Gate.on(self.network))
            own = Endpoint(usual.host, gate.port)
            gate.broker = broker.take
            stack.callback(setattr, gate, "broker", None)
            await stack.enter_async_context(broker.serving(self._secret.broker_at(*own)))
            self._own = own
            stack.callback(setattr, self, "_own", None)
            started(own)
            stack.callback(self._spawn(self._advertise(own.port)).cancel)
            await self._wait_for_a_better_broker(own.port)

    def _usual_gate(self, stack: AsyncExitStack) -> Gate | None:
        """At the port where the others will look, unless the user has fixed another."""
        if self._gate and (self.network.port or self._gate.port == self.endpoints.port):
            return self._gate
        try:
            return stack.enter_context(Gate(self.network.listen_on, self.endpoints.port))
        except OSError:
            return None

    async def _is_quicker(self, endpoint: Endpoint) -> bool:
        """Whether the port was taken by another member on this machine."""
        return await knock(self._secret.broker_at(*endpoint)) is Answer.WELCOME

    async def _wait_for_a_better_broker(self, port: int) -> None:
        if self._is_sharer:
            await asyncio.Event().wait()
        self._start_browsing()
        await self._first_to_answer(partial(self.endpoints.before, port), _RIVAL_PAUSE)

    async def _advertise(self, port: int) -> None:
        await _load_mdns()
        from mergecast.broker.adverts import advertise

        swarm, network = self._secret.swarm, self.network
        await advertise(swarm, lambda: network.interfaces, port, is_sharer=self._is_sharer)

    def _start_browsing(self) -> None:
        def found(host: str, port: int, is_sharers: bool) -> None:
            self.endpoints.add(host, port, is_sharers)
            if is_sharers and self.network.routes(host):
                self.sighting = Endpoint(host, port)

        async def keep_browsing() -> None:
            await _load_mdns()
            from mergecast.broker.adverts import browse

            await browse(self._secret.swarm, lambda: self.network.interfaces, found)

        self._browsing = self._browsing or self._spawn(keep_browsing())

    def _stop_browsing(self) -> None:
        """The next search then asks afresh."""
        if self._browsing and not (self._hosting and not self._hosting.done()):
            self._browsing.cancel()
            self._browsing = None

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _load_mdns() -> Awaitable[object]:
    """It is slow to import, and most members never need it."""
    return asyncio.to_thread(import_module, "mergecast.broker.adverts")
