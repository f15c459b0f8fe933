import asyncio

import pytest

from mergecast.agents import Joined, Notice, negotiate, negotiate_locally
from mergecast.broker import embedded_broker
from mergecast.broker.connection import connect
from mergecast.protocol import InputError, SwarmError, solve
from support.brokers import free_port, retained_topics
from support.instances import CASE, CASES
from support.plans import without_proposers


def signal_on(kind):
    seen = asyncio.Event()
    return seen, lambda event: isinstance(event, kind) and seen.set()


async def test_every_known_case_gives_the_solvers_plan(broker):
    for case in CASES:
        agreement = await negotiate_locally(case["clients"], broker=broker)
        assert without_proposers(agreement.plan) == solve(case["clients"]), case["name"]
    assert await retained_topics(broker) == set()


async def test_agents_in_separate_processes(broker):
    holdings, events = CASE["rates-trap-1"]["clients"], []
    agreement = await negotiate_locally(
        holdings, broker=broker, processes=True, on_event=events.append
    )
    assert without_proposers(agreement.plan) == solve(holdings)
    assert {event.id for event in events if isinstance(event, Joined)} == set(holdings)


async def test_control_messages_is_what_the_broker_relays(mosquitto):
    messages, withdrawn, complete = [], set(), asyncio.Event()

    def count(topic, payload, _):
        if topic == "end":
            complete.set()
        elif payload:
            messages.append(topic)
        else:  # a broker that is still writing to a closed socket repeats this with the will
            withdrawn.add(topic)

    async with connect(mosquitto, count) as onlooker:
        await onlooker.subscribe(["#"])
        agreement = await negotiate_locally(CASE["petersen"]["clients"], broker=mosquitto)
        await onlooker.publish("end", b".")
        await complete.wait()
    assert agreement.control_messages == len(messages) + len(withdrawn)


async def test_agents_may_start_before_the_broker():
    port, (waiting, on_event) = free_port(), signal_on(Notice)
    agents = asyncio.gather(
        *(
            negotiate(f"mqtt://127.0.0.1:{port}", swarm="s", id=id_, has=[n], on_event=on_event)
            for n, id_ in enumerate("ab")
        )
    )
    await waiting.wait()
    async with embedded_broker(port=port):
        assert [each.plan.rates for each in await agents] == [{"a": 1, "b": 1}] * 2


async def test_an_id_in_use_is_refused_and_its_owner_carries_on(broker):
    joined, on_event = signal_on(Joined)
    swarm = {"swarm": "s", "expect": 2}
    owner = asyncio.create_task(negotiate(broker, id="a", has=[1], on_event=on_event, **swarm))
    await joined.wait()
    with pytest.raises(InputError, match="'a' is already in use"):
        await negotiate(broker, id="a", has=[1, 2], **swarm)
    await negotiate(broker, id="b", has=[2], **swarm)
    assert (await owner).plan.rates == {"a": 1, "b": 1}


async def test_cancelling_leaves_nothing_behind(broker):
    joined, on_event = signal_on(Joined)
    before = asyncio.all_tasks()
    agent = asyncio.create_task(negotiate(broker, swarm="s", id="a", has=[], on_event=on_event))
    await joined.wait()
    agent.cancel()
    await asyncio.wait([agent])
    assert await retained_topics(broker) == set()
    assert not [task for task in asyncio.all_tasks() - before if not task.cancelling()]


async def test_a_broker_that_accepts_and_says_nothing():
    async def ignore(reader, writer):
        await reader.read()
        writer.close()

    async with await asyncio.start_server(ignore, "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(SwarmError, match="waiting for the broker"):
            await negotiate(url, swarm="s", id="a", has=[], timeout=0.5)


@pytest.mark.parametrize("has", [[-1], [10**9], ["a"], [1.5]])
async def test_bad_packet_numbers(has):
    with pytest.raises(InputError, match="numbers from 0"):
        await negotiate("mqtt://127.0.0.1:1", swarm="s", id="a", has=has)
