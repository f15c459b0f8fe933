"""A whole swarm on this machine. Each agent is given its own has-set and nothing else."""

import asyncio
import secrets
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import Any, TypeVar

from mergecast.agents.api import Brokers, broker_addresses, negotiate
from mergecast.agents.arguments import public
from mergecast.agents.driver import EventHandler
from mergecast.agents.results import Agreement
from mergecast.agents.worker import in_own_process
from mergecast.broker import BrokerError, embedded_broker
from mergecast.protocol import Instance, SwarmError, bitmaps
from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT, Settings
from mergecast.protocol.planning.instance import Holdings
from mergecast.protocol.planning.preferences import UNIT_PRICE, Preferences

_Result = TypeVar("_Result")


@public()
async def negotiate_locally(
    holdings: Holdings,
    *,
    costs: Mapping[Any, float] | None = None,
    fair: bool = False,
    broker: Brokers | None = None,
    swarm: str | None = None,
    processes: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
    on_event: EventHandler | None = None,
) -> Agreement:
    """Run one agent per client, each on its own connection, by default to an embedded broker.

    `on_event` hears the first agent. The counts in the result are of all agents together.
    """
    instance = Instance.of(holdings)
    prices = Preferences.of(instance.clients, costs, fair).prices
    own_arguments = {
        client: {"has": bitmaps.to_numbers(has), "cost": price / UNIT_PRICE, "fair": fair}
        for client, has, price in zip(instance.clients, instance.has_sets, prices, strict=True)
    }
    agreements = await run_swarm(
        negotiate,
        own_arguments,
        broker=broker,
        swarm=swarm,
        processes=processes,
        timeout=timeout,
        on_event=on_event,
    )
    first = agreements[0]
    if first.instance != instance or any(other.plan != first.plan for other in agreements):
        raise SwarmError("the agents did not finish together: some were cut off, or others joined")
    return replace(
        first,
        control_messages=sum(each.control_messages for each in agreements),
        dropped=dict(sum((Counter(each.dropped) for each in agreements), Counter())),
    )


async def run_swarm(
    agent: Callable[..., Awaitable[_Result]],
    own_arguments: Mapping[str, Mapping[str, Any]],
    *,
    broker: Brokers | None,
    swarm: str | None,
    processes: bool,
    timeout: float,
    on_event: EventHandler | None,
) -> list[_Result]:
    """Call `agent` once for each id, side by side. If one fails, all are stopped."""
    shared: dict[str, Any] = {
        "swarm": f"local-{secrets.token_hex(4)}" if swarm is None else swarm,
        "expect": len(own_arguments),
        "timeout": timeout,
    }
    Settings(id="any", **shared)  # refuse a bad one before anything is started
    async with AsyncExitStack() as stack:
        try:
            chosen = broker or await stack.enter_async_context(embedded_broker())
        except BrokerError as error:
            raise SwarmError(str(error)) from error
        shared["broker"] = broker_addresses(chosen)

        async def one(seat: int, id_: str) -> _Result:
            arguments = {**shared, "id": id_, **own_arguments[id_]}
            handler = None if seat else on_event
            if processes:
                return await in_own_process(agent, arguments, handler)
            return await agent(**arguments, on_event=handler)

        return await all_or_none([one(*numbered) for numbered in enumerate(own_arguments)])


async def all_or_none(jobs: Sequence[Awaitable[_Result]]) -> list[_Result]:
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        return [task.result() for task in tasks if task in done]
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
