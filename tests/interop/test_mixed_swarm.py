"""The package's agents and one written from the specification alone agree on a plan."""

import asyncio
import json
import sys
from pathlib import Path

import pytest

from mergecast.agents import negotiate
from mergecast.broker.connection import connect
from mergecast.protocol import solve
from support.instances import CASE

SECOND_AGENT = [sys.executable, str(Path(__file__).with_name("second_agent.py"))]

# The case, the second agent's ids, and what they do there besides offering and accepting.
SWARMS = [
    ("paper-figure-1", ["3"], {"search"}),
    ("paper-figure-1", ["4"], {"commit"}),
    ("paper-appendix-4x8", ["1", "3"], set()),
    ("paper-appendix-5x10", ["1", "4"], {"commit"}),
    ("rates-trap-3", ["2", "6"], {"none", "search"}),
    ("petersen", ["6", "10"], {"search", "commit"}),
    ("complete-graph-12", ["12"], {"search"}),
]


def options(broker, clients, name):
    return [
        *("--broker", f"mqtt://{broker.host}:{broker.port}", "--swarm", "mixed", "--id", name),
        *("--has", ",".join(map(str, clients[name])), "--expect", len(clients)),
        *("--timeout", 30, "--json"),
    ]


def summary(plan):
    return plan["sum_rate"], plan["rates"]


def deeds(message):
    if message["type"] != "moves":
        return {message["type"]}
    return {move["kind"] if move["proposal"] else "none" for move in message["moves"]}


async def run_mixed_swarm(broker, launch, clients, guests):
    """Returns every agent's plan, and the messages on the wire with their senders."""
    wire, left, all_left = [], set(), asyncio.Event()

    def overhear(topic, payload, retained):
        name = topic.split("/")[-2]
        if payload:
            wire.append((name, json.loads(payload)))
        else:
            left.add(name)
            if left == set(clients):
                all_left.set()

    async with asyncio.timeout(60), connect(broker, overhear) as connection:
        await connection.subscribe(["mergecast/v1/mixed/agent/+/+"])
        programs = [launch(*options(broker, clients, n), command=SECOND_AGENT) for n in guests]
        agreements = await asyncio.gather(
            *(
                negotiate(broker, swarm="mixed", id=name, has=has, expect=len(clients))
                for name, has in clients.items()
                if name not in guests
            )
        )
        plans = [await asyncio.to_thread(program.result) for program in programs]
        await all_left.wait()
    return plans + [agreement.plan.to_json() for agreement in agreements], wire


@pytest.mark.parametrize(("case", "guests", "duties"), SWARMS)
async def test_a_mixed_swarm_agrees_on_the_solvers_plan(broker, launch, case, guests, duties):
    clients = CASE[case]["clients"]
    plans, wire = await run_mixed_swarm(broker, launch, clients, guests)

    assert list(map(summary, plans)) == [summary(solve(clients).to_json())] * len(clients)
    assert len({message["plan"] for _, message in wire if message["type"] == "accept"}) == 1
    assert [message for _, message in wire if message["type"] == "reject"] == []
    done = {deed for name, message in wire if name in guests for deed in deeds(message)}
    assert done >= {"hello", "pair", "accept", *duties}


def test_both_programs_take_the_same_command_line(mosquitto, launch):
    # Seat order is not string order here, and one id and one has-set are unusual.
    clients = {"10": [0, 8, 9], "b": [], "é☃": [1, 9], "2": [0, 1, 300]}
    programs = [
        launch(*options(mosquitto, clients, "10"), "--unknown", "7", command=SECOND_AGENT),
        launch(*options(mosquitto, clients, "b"), command=SECOND_AGENT),
        launch("agent", *options(mosquitto, clients, "é☃")),
        launch("agent", *options(mosquitto, clients, "2")),
    ]
    expected = summary(solve(clients).to_json())
    assert [summary(program.result()) for program in programs] == [expected] * len(clients)
