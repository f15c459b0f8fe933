"""What a negotiation costs: publishes, and time against bare MQTT clients."""

import asyncio
import socket
import statistics
import time

import aiomqtt

from mergecast.agents import negotiate_locally
from mergecast.broker import embedded_broker
from mergecast.protocol.planning.merge_tree import merge_tree
from support import instances
from support.brokers import MOSQUITTO, running_mosquitto
from support.mailroom import Mailroom

AGENTS, PACKETS, RUNS = 120, 50, 3


async def bare(address, publishes):
    """Connect as many plain clients, and pass that many messages to all of them."""
    subscribed = asyncio.Barrier(AGENTS)

    async def client(number):
        options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        async with aiomqtt.Client(
            address.host, address.port, socket_options=options, timeout=120
        ) as mqtt:
            await mqtt.subscribe("bare/+", qos=1)
            await subscribed.wait()
            for _ in range(number, publishes, AGENTS):
                await mqtt.publish(f"bare/{number}", b"x" * 200, qos=1)
            for _ in range(publishes):
                await anext(mqtt.messages)

    await asyncio.gather(*map(client, range(AGENTS)))


async def against_bare_clients(name, address):
    rows = []
    for seed in range(RUNS):
        holdings = instances.holdings(instances.uniform, seed, AGENTS, PACKETS)
        start = time.perf_counter()
        publishes = (await negotiate_locally(holdings, broker=address)).control_messages
        middle = time.perf_counter()
        await bare(address, publishes)
        swarm, baseline = middle - start, time.perf_counter() - middle
        rows.append((publishes, swarm, baseline, swarm / baseline))
    publishes, swarm, baseline, ratio = map(statistics.median, zip(*rows, strict=True))
    print(f"| {name} | {publishes} | {swarm:.1f} s | {baseline:.1f} s | {ratio:.2f} |", flush=True)


def publishes_on_uniform_has_sets():
    print("| Agents | Instances | Most publishes | Over 5K |\n| --- | --- | --- | --- |")
    for agents, runs in ((4, 200), (10, 200), (30, 30), (120, 3)):
        counts = []
        for seed in range(runs):
            room = Mailroom.of(instances.holdings(instances.uniform, seed, agents, PACKETS))
            room.drain()
            counts.append(len(room.published))
        over = sum(count > 5 * agents for count in counts)
        print(f"| {agents} | {runs} | {max(counts)} | {over} |", flush=True)


async def with_search_rounds(address):
    print("\n| Has-sets | Agents | Packets | Merges of 3+ | Publishes | Per agent | Time |")
    print("| --- " * 7 + "|")
    for family in (instances.sparse, instances.few_holder, instances.bundled, instances.ring):
        for agents in (30, AGENTS):
            holdings = instances.holdings(family, 0, agents, 10 * agents)
            start = time.perf_counter()
            agreement = await negotiate_locally(holdings, broker=address)
            seconds, publishes = time.perf_counter() - start, agreement.control_messages
            wide = sum(len(node.children) > 2 for node in _nodes(merge_tree(agreement.plan)))
            row = [family.__name__.replace("_", "-"), agents, agreement.instance.packet_count, wide]
            row += [publishes, f"{publishes / agents:.1f}", f"{seconds:.1f} s"]
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


def _nodes(root):
    nodes = [root]
    for node in nodes:
        nodes += node.children
    return nodes


async def main():
    publishes_on_uniform_has_sets()
    print(
        "\n| Broker | Publishes | Swarm | Bare clients | Ratio |\n| --- | --- | --- | --- | --- |"
    )
    async with embedded_broker() as address:
        await against_bare_clients("embedded", address)
    if MOSQUITTO:
        with running_mosquitto() as address:
            await against_bare_clients("Mosquitto", address)
            await with_search_rounds(address)


if __name__ == "__main__":
    asyncio.run(main())
