"""The parts of a link: pacing, noticing lost messages, and what it needs of its libraries."""

import asyncio
import re
from importlib.metadata import version
from importlib.resources import files
from operator import attrgetter

import aiomqtt
import pytest

from mergecast.broker import BrokerAddress, BrokerError, echoes
from mergecast.broker.connection import connect
from mergecast.broker.sender import (
    MAX_URGENT_IN_FLIGHT,
    QUEUEING_DELAY,
    Delivery,
    SendQueue,
    Window,
)
from mergecast.broker.spelling import Spelling


async def test_the_private_parts_of_aiomqtt_and_paho_that_we_use_are_there():
    source = files("mergecast.broker").joinpath("connection.py").read_text()
    used = set(re.findall(r"(?:self\._client|(?<![\w.])client)\.(_\w+(?:\._\w+)?)", source))
    assert {"_connected", "_client._sock_close", "_client._ping_t"} <= used
    client = aiomqtt.Client("127.0.0.1")
    for name in sorted(used):
        try:
            attrgetter(name)(client)
        except AttributeError:
            versions = f"aiomqtt {version('aiomqtt')} with paho-mqtt {version('paho-mqtt')}"
            pytest.fail(f"broker/connection.py uses Client.{name}, which {versions} lacks")
    assert client._client._in_packet["command"] == 0


async def test_a_hang_up_right_after_the_welcome_is_noticed():
    async def welcome_and_hang_up(reader, writer):
        await reader.read(1000)
        writer.write(bytes.fromhex("20020000"))
        writer.close()

    async with await asyncio.start_server(welcome_and_hang_up, "127.0.0.1") as server:
        address = BrokerAddress(*server.sockets[0].getsockname())
        with pytest.raises(BrokerError):
            async with asyncio.timeout(20), connect(address, lambda *_: None) as connection:
                await connection.wait_until_lost()


async def test_without_acknowledgements_urgent_messages_go_and_bulk_waits():
    sent, full = [], asyncio.Event()

    async def publish(topic, payload, retain):
        sent.append((topic, payload[0]))
        if len(sent) == 1 or len(sent) > MAX_URGENT_IN_FLIGHT:
            full.set()
        await asyncio.Event().wait()

    sender = SendQueue(publish)
    running = asyncio.create_task(sender.run())
    for topic in ("data", "control"):
        full.clear()
        for number in range(100):
            sender.put(Delivery(topic, bytes([number]), False), bulk=topic == "data")
        await full.wait()
    running.cancel()
    await asyncio.wait([running])
    assert sent == [("data", 0), *(("control", n) for n in range(MAX_URGENT_IN_FLIGHT))]


@pytest.mark.parametrize("rate", [31_250, 125_000_000])
def test_the_window_follows_the_acknowledged_rate(rate):
    window = Window()
    window.note_round_trip(0.6)
    for step in range(1, 501):
        window.note_acknowledged(rate // 100, step / 100)
    assert window.size(5) == pytest.approx(rate * (2 * 0.6 + QUEUEING_DELAY), rel=0.03)
    assert window.size(7) == 0


@pytest.mark.parametrize("data", ["whole messages", "part of one"])
async def test_an_echo_is_not_overdue_while_data_arrives(monkeypatch, data):
    monkeypatch.setattr(echoes, "TICK", 0)
    watch = echoes.Echoes(["t/+"])
    watch.note_sent(Delivery("t/me", b"hello", True)).acknowledged = True
    is_receiving = data == "part of one"
    overdue = asyncio.create_task(watch.wait_for_overdue(lambda: is_receiving))
    for _ in range(50):
        if not is_receiving:
            watch.note_arrived(Delivery("t/data", bytes(8192), False))
        await asyncio.sleep(0)
    assert not overdue.done()
    is_receiving = False
    assert (await overdue).message.topic == "t/me"


def test_dots_are_escaped_only_where_needed():
    filters, ours, theirs = (
        ["m/s.1/agent/+/+", "m/s.1/data"],
        "m/s.1/agent/c/0",
        "m/s.1/agent/a.b/0",
    )
    plain, escaping = (Spelling(filters, ours, escapes=each) for each in (False, True))
    assert plain.outgoing(theirs) == plain.incoming(theirs) == theirs
    assert escaping.outgoing(theirs) == "m/s.1/agent/a\u2028b/0"
    assert plain.incoming("m/s/1/agent/a\u2028b/0") == theirs
    assert plain.outgoing(theirs) == escaping.outgoing(theirs)
    assert plain.incoming("m/s/1/data") == "m/s.1/data"
