"""Real processes and real brokers, killed and frozen."""

import asyncio
import signal
from contextlib import AsyncExitStack, ExitStack

import pytest

from mergecast.agents import Notice, Recovered, ViewStarted
from mergecast.broker import embedded_broker
from mergecast.broker.connection import connect
from mergecast.protocol.carrying.relay import Relay
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT
from mergecast.protocol.messages import frames
from support.brokers import free_port
from support.ordeals import Ordeal


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("phase", ["negotiation", "transfer"])
async def test_the_others_finish_without_an_agent_that_dies_or_freezes(
    broker, launch, tmp_path, phase, fate
):
    ordeal = Ordeal(tmp_path, [broker])
    a = ordeal.start("a")
    await ordeal.until_joined("a", "a")
    victim = launch(*ordeal.victim_arguments())
    await ordeal.until_joined("a", "victim")
    if phase == "negotiation":  # frozen first, so that the view starts and cannot get past it
        victim.process.send_signal(signal.SIGSTOP)
        b = ordeal.start("b")
        await ordeal.until("a", lambda event: isinstance(event, ViewStarted))
        victim.process.send_signal(fate)
    else:
        b = ordeal.start("b", Recovered, lambda: victim.process.send_signal(fate))
    for result in await asyncio.gather(a, b):
        assert (result.complete, result.members) == (True, ("a", "b"))
    assert ordeal.is_whole("b")


async def test_the_default_peer_timeout_gets_past_a_frozen_agent(mosquitto, launch, tmp_path):
    """The other tests shorten it, to save time."""
    ordeal = Ordeal(tmp_path, [mosquitto], DEFAULT_PEER_TIMEOUT)
    victim = launch(*ordeal.victim_arguments())
    b = ordeal.start("b", Recovered, lambda: victim.process.send_signal(signal.SIGSTOP))
    for result in await asyncio.gather(ordeal.start("a"), b):
        assert (result.complete, result.members) == (True, ("a", "b"))
    assert ordeal.is_whole("b")


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
async def test_agents_that_stay_serve_one_that_comes_back(mosquitto, launch, tmp_path, fate):
    ordeal, results = Ordeal(tmp_path, [mosquitto]), asyncio.Queue()
    victim = launch(*ordeal.victim_arguments())
    stayers = [
        ordeal.start("a", stay=results.put_nowait),
        ordeal.start(
            "b", Recovered, lambda: victim.process.send_signal(fate), stay=results.put_nowait
        ),
    ]
    assert [(await results.get()).members for _ in stayers] == [("a", "b")] * 2
    stayers[0].cancel()  # so fewer than expected are there, and `b` has to do the serving
    victim.process.send_signal(signal.SIGCONT)
    if fate == signal.SIGKILL:
        victim = launch(*ordeal.victim_arguments())
    assert (await asyncio.to_thread(victim.result))["complete"]
    assert ordeal.is_whole("victim")
    stayers[1].cancel()
    await asyncio.wait(stayers)


async def test_stay_prints_its_result_and_ends_well_when_stopped(mosquitto, launch, tmp_path):
    ordeal = Ordeal(tmp_path, [mosquitto])
    stayer = launch(*ordeal.victim_arguments(), "--stay", "--expect", 2)
    await ordeal.start("a", expect=2)
    assert (await ordeal.start("b", expect=None)).members == ("b", "victim")
    stayer.process.terminate()
    assert stayer.result()["members"] == ["a", "victim"]
    assert ordeal.is_whole("b")


async def _all_finish_despite(ordeal, trouble):
    """`trouble` is awaited in mid-transfer. It has begun before `b` reports any progress."""
    begun = asyncio.Event()
    agents = [ordeal.start("a"), ordeal.start("victim"), ordeal.start("b", Recovered, begun.set)]
    await begun.wait()
    await trouble()
    results = await asyncio.gather(*agents)
    assert all(ordeal.is_whole(id_) for id_ in ("b", "victim"))
    return results


def _lost_the_broker(event):
    return isinstance(event, Notice) and "waiting for the broker" in event.text


@pytest.mark.parametrize("retains", [False, True])
async def test_mosquitto_restarts(start_mosquitto, tmp_path, retains):
    port = free_port()
    settings = f"user root\npersistence true\npersistence_location {tmp_path}/\n" * retains
    with ExitStack() as running:
        ordeal = Ordeal(tmp_path, [running.enter_context(start_mosquitto(settings, port))], 5)

        async def restart():
            running.close()
            await ordeal.until("b", _lost_the_broker)
            running.enter_context(start_mosquitto(settings, port))

        assert all(result.complete for result in await _all_finish_despite(ordeal, restart))


async def test_the_embedded_broker_restarts(tmp_path):
    async with AsyncExitStack() as running:
        address = await running.enter_async_context(embedded_broker(port=free_port()))
        ordeal = Ordeal(tmp_path, [address], 5)

        async def restart():
            await running.aclose()
            await ordeal.until("b", _lost_the_broker)
            await running.enter_async_context(embedded_broker(port=address.port))

        assert all(result.complete for result in await _all_finish_despite(ordeal, restart))


async def test_the_swarm_regroups_on_the_next_broker(start_mosquitto, mosquitto, tmp_path):
    with ExitStack() as running:
        ordeal = Ordeal(tmp_path, [running.enter_context(start_mosquitto()), mosquitto], 5)

        async def lose_it():
            running.close()
            await ordeal.until("b", lambda e: getattr(e, "text", "") == f"connected to {mosquitto}")

        assert all(result.complete for result in await _all_finish_despite(ordeal, lose_it))


async def test_a_broker_that_falls_silent_is_not_the_first_to_be_tried_again(mosquitto, tmp_path):
    """This one grants the connection and the subscriptions, and then only listens."""

    async def fall_silent(reader, writer):
        calls.append(await reader.read(65536))
        writer.write(bytes([0x20, 2, 0, 0]))
        request = await reader.read(65536)
        packet_id = request[3:5] if request[1] & 0x80 else request[2:4]
        writer.write(bytes([0x90, 5, *packet_id, 1, 1, 1]))
        await reader.read()
        writer.close()

    calls = []
    async with await asyncio.start_server(fall_silent, "127.0.0.1", 0) as server:
        silent = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        ordeal = Ordeal(tmp_path, [silent, mosquitto], 0.5)
        agent = ordeal.start("a")
        await asyncio.wait_for(ordeal.until_joined("a", "a"), 20)
        assert len(calls) == 1
        agent.cancel()
        await asyncio.wait([agent])


async def test_an_agent_on_a_fallback_returns_to_the_first_broker(
    start_mosquitto, mosquitto, tmp_path
):
    port = free_port()
    ordeal = Ordeal(tmp_path, [f"mqtt://127.0.0.1:{port}", mosquitto], expect=2)
    early = ordeal.start("a")
    await ordeal.until_joined("a", "a")
    with start_mosquitto(port=port):
        results = await asyncio.gather(early, ordeal.start("b"))
    assert [result.members for result in results] == [("a", "b")] * 2


async def test_a_peer_that_only_sends_corrupt_data_stops_nobody(mosquitto, tmp_path, monkeypatch):
    def send(relay, outgoing, seats, honest=Relay.send, **options):
        victim = 2
        spoiled = [f._replace(payload=f.payload[::-1]) if f.seat == victim else f for f in outgoing]
        honest(relay, spoiled, seats, **options)

    monkeypatch.setattr(Relay, "send", send)
    ordeal = Ordeal(tmp_path, [mosquitto])
    (tmp_path / "a" / "sample-1.bin").rename(tmp_path / "b" / "sample-1.bin")  # so all three send
    results = await asyncio.gather(*map(ordeal.start, ("a", "b", "victim")))
    assert results[2].pieces_sent > 0
    assert all(ordeal.is_whole(id_) for id_ in ("a", "b"))
    notices = [getattr(event, "text", "") for _, event in ordeal.events["b"]]
    assert [text for text in notices if "corrupt" in text] == [
        "victim sent corrupt data, and is no longer relied on"
    ]


async def test_garbage_on_every_topic_is_dropped_and_counted(broker, tmp_path):
    ordeal = Ordeal(tmp_path, [broker], expect=2)
    a = ordeal.start("a")
    await ordeal.until_joined("a", "a")
    stray = frames.encode(frames.Frame(frames.FrameKind.CODED, "0" * 32, 0, 0, 0, b"x"))
    async with connect(broker, lambda *_: None) as vandal:
        for payload in (b"\xff", b"[" * 99_999, b"x" * 1_500_000, stray):
            for topic in ("data", "agent/x/" + "0" * 24):
                await vandal.publish(f"mergecast/v1/s/{topic}", payload)
    await ordeal.start("b")
    assert {"malformed", "oversized", "other-view"} <= (await a).dropped.keys()
    assert ordeal.is_whole("b")
