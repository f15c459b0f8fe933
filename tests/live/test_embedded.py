"""The embedded broker's limits. It runs in the test's process, so that they can be made small."""

import asyncio
import gc
import json
import sys

import pytest
from amqtt.session import Session

from mergecast.broker.descriptors import raise_descriptor_limit
from mergecast.broker.hosting import limits
from mergecast.broker.hosting.budget import Budget
from mergecast.broker.hosting.door import Door, listen
from mergecast.broker.hosting.sessions import BoundedBroker
from mergecast.broker.processes import child_process
from support.bare_mqtt import (
    DISCONNECT,
    PATIENCE,
    PING,
    Crowd,
    field,
    header,
    hello,
    packet,
    publish,
    subscribe,
    unsubscribe,
)

KIB, MIB = 1024, 1024 * 1024
WILL = ("wills", b"gone")
GRANTED, REFUSED = 0, 0x80


@pytest.fixture
async def start(monkeypatch):
    """Whatever a test does, the broker must hold nothing once its clients have gone."""
    started, complaints = [], []
    asyncio.get_running_loop().set_exception_handler(lambda _, what: complaints.append(what))

    async def start(*login, **changed):
        for name, value in changed.items():
            monkeypatch.setattr(limits, name, value)
        await (broker := BoundedBroker(Budget(limits.MAX_TRAFFIC_BYTES), *login)).start()
        [listener] = await listen("127.0.0.1", 0)
        serving = asyncio.create_task(
            Door(broker, None, raise_descriptor_limit()).serve([listener])
        )
        started.append((broker, listener, serving, crowd := Crowd(listener.getsockname()[1])))
        return crowd

    yield start
    [(broker, listener, serving, crowd)] = started
    crowd.close()
    async with asyncio.timeout(PATIENCE):
        while broker.budget.holders:  # noqa: ASYNC110
            await asyncio.sleep(0.001)
    left = (broker.budget.used, dict(broker.sessions), dict(broker.subscriptions), complaints)
    serving.cancel()
    await asyncio.wait([serving])
    listener.close()
    await broker.shutdown()
    assert left == (0, {}, {}, [])


async def codes(client, *filters):
    [answer] = await client.answers(subscribe(*filters))
    return list(answer[-len(filters) :])


async def retained_by(crowd, pattern="#"):
    return await (await crowd.client(pattern)).answers()


async def test_a_message_reaches_each_subscriber_once_until_it_unsubscribes(start):
    crowd = await start()
    exact, both, other = [await crowd.client(*f) for f in (["a/b"], ["a/b", "a/+"], ["a/c/#"])]
    message = publish("a/b", b"x")
    assert await other.answers(publish("a/b", b"x", qos=1)) == [packet(0x40, b"\0\1")]
    for each in (exact, both):
        assert await each.answers(unsubscribe("a/b", "never")) == [message, packet(0xB0, b"\0\1")]
    await other.answers(message)
    assert (await exact.answers(), await both.answers()) == ([], [message])


async def test_packets_sent_together_take_effect_in_order_even_before_a_disconnection(start):
    crowd = await start()
    watcher, hasty = await crowd.client("#"), await crowd.stranger()
    messages = [publish("t", bytes([number])) for number in range(200)]
    await hasty.send(hello(will=WILL), subscribe("t"), *messages, DISCONNECT)
    assert [await hasty.next() for _ in range(202)][2:] == messages
    await hasty.until_closed()
    assert await watcher.answers() == messages


async def test_a_stream_may_be_cut_anywhere(start):
    crowd = await start()
    watcher, slow = await crowd.client("t"), await crowd.stranger()
    for byte in hello() + (message := publish("t", bytes(200))):
        await slow.send(bytes([byte]))
        await watcher.send(publish("elsewhere"))
        await asyncio.sleep(0)
    assert await watcher.next() == message


async def test_a_silent_client_is_dropped_and_one_that_trickles_is_not(start):
    crowd = await start(KEEP_ALIVE_GRACE=0)
    watcher = await crowd.client("#")
    trickling = await crowd.client(keep_alive=1, will=("wills", b"wrongly"))
    silent = await crowd.client(keep_alive=1, will=WILL)
    rest, will = (message := publish("t", bytes(1000))), asyncio.create_task(watcher.next())
    while not (await asyncio.wait([will], timeout=0.1))[0]:
        await trickling.send(rest[:1])
        rest = rest[1:]
    await silent.until_closed()
    await trickling.answers(rest)
    assert [will.result(), *await watcher.answers()] == [publish(*WILL), message]


async def test_those_that_never_read_are_dropped_and_one_that_lags_is_not(start):
    crowd = await start(MAX_TRAFFIC_BYTES=4 * MIB)
    watcher, lagging, sender = [await crowd.client(each) for each in ("wills", "data", "none")]
    for _ in range(20):
        await crowd.client("data", will=WILL)
    messages = [publish("data", bytes([number]) * 256 * KIB) for number in range(40)]
    await sender.answers(*messages[:8])
    assert await watcher.answers() == []  # What 21 clients wait for is held only once.
    for later, earlier in zip(messages[8:], messages, strict=False):
        await sender.answers(later)
        assert await lagging.next() == earlier
    assert await watcher.answers() == [publish(*WILL)] * 20


async def test_a_client_that_never_reads_its_answers_is_dropped(start):
    crowd = await start(MAX_TRAFFIC_BYTES=MIB)
    watcher, deaf = await crowd.client("wills"), await crowd.client(will=WILL)
    await deaf.send(publish("t", bytes(100 * KIB), retain=True), *[subscribe("t")] * 20_000)
    assert await watcher.next() == publish(*WILL)


async def test_half_sent_packets_make_room_for_a_whole_one(start):
    crowd = await start(MAX_TRAFFIC_BYTES=4 * MIB)
    watcher, sender = await crowd.client("wills"), await crowd.client("t")
    for _ in range(6):
        await (await crowd.client(will=WILL)).send(publish("t", bytes(MIB))[:-1])
    assert await watcher.next() == publish(*WILL)
    assert await sender.answers(message := publish("t", bytes(100 * KIB))) == [message]


async def test_the_largest_packet_passes(start):
    client = await (await start()).client("t")
    message = publish("t", bytes(limits.MAX_PUBLISH_BYTES - len(field("t"))))
    assert await client.answers(message) == [message]


@pytest.mark.parametrize(
    "words",
    [
        pytest.param(header(0x30, limits.MAX_PUBLISH_BYTES + 1), id="a large message"),
        pytest.param(header(0x82, limits.MAX_REQUEST_BYTES + 1), id="a large request"),
        pytest.param(b"\x30" + b"\xff" * 4, id="an endless length"),
        pytest.param(packet(0x30, b"\xff\xff"), id="a topic beyond its packet"),
        pytest.param(publish("t" * (limits.MAX_TOPIC_LENGTH + 1)), id="a long topic"),
        pytest.param(publish("a/+"), id="a wildcard as a topic"),
        pytest.param(publish("$SYS"), id="a reserved topic"),
        pytest.param(publish("t", qos=3), id="QoS 3"),
        pytest.param(subscribe(*["+"] * (limits.MAX_WILDCARDS_PER_REQUEST + 1)), id="wildcards"),
        pytest.param(hello("again"), id="a second login"),
        pytest.param(packet(0x40, b"\0\1"), id="an answer to nothing"),
        pytest.param(b"\xf0\0", id="an unknown packet"),
        pytest.param(
            b"".join(publish("t", qos=2, number=n + 1) for n in range(limits.MAX_UNRELEASED + 1)),
            id="no releases",
        ),
    ],
)
async def test_a_bad_packet_ends_the_connection_with_its_will(start, words):
    crowd = await start()
    watcher, bad = await crowd.client("wills"), await crowd.client(will=WILL)
    await bad.send(words)
    await bad.until_closed()
    assert await watcher.answers() == [publish(*WILL)]


@pytest.mark.parametrize(
    "words", [PING, b"GET / HTTP/1.1\r\n", hello("a", will=("t", bytes(limits.MAX_CONNECT_BYTES)))]
)
async def test_a_bad_opening_ends_the_connection_at_once(start, words):
    stranger = await (await start(LOGIN_TIMEOUT=2 * PATIENCE)).stranger()
    await stranger.send(words)
    assert await asyncio.wait_for(stranger.reader.read(), PATIENCE) == b""


async def test_a_message_at_qos_2_arrives_once(start):
    client = await (await start()).client("t")
    sent, release = publish("t", b"x", qos=2), packet(0x62, b"\0\1")
    received, complete = packet(0x50, b"\0\1"), packet(0x70, b"\0\1")
    for _ in range(limits.MAX_UNRELEASED + 1):
        heard = await client.answers(sent, sent, release)
        assert heard == [received, publish("t", b"x"), received, complete]


async def test_a_session_does_not_outlive_its_connection(start):
    crowd = await start()
    first = await crowd.client("t", id_="a", clean=False)
    await first.send(DISCONNECT)
    await first.until_closed()
    second = await crowd.stranger()
    heard = await second.answers(hello("a", clean=False), publish("t", b"x"))
    assert heard == [packet(0x20, b"\0\0")]


async def test_only_a_good_login_takes_over_an_id(start):
    crowd, login = await start("user", "secret"), ("user", "secret")
    watcher = await crowd.client("#", login=login)
    first = await crowd.client("t", id_="a", will=WILL, login=login)
    assert (await crowd.login("a", login=("user", "guess"), will=WILL))[1] == 5
    assert await first.answers(publish("t")) == [publish("t")]
    await (await crowd.stranger()).answers(hello("a", login=login), publish("back"))
    await first.until_closed()
    assert await watcher.answers() == [publish("t"), publish(*WILL), publish("back")]


async def test_refused_and_ended_sessions_are_forgotten(start):
    def sessions():
        gc.collect()
        return sum(isinstance(each, Session) for each in gc.get_objects())

    crowd, before = await start("user", "secret"), sessions()
    for password in ["guess", "secret"] * 10:
        await (client := await crowd.stranger()).send(hello(login=("user", password)), DISCONNECT)
        await client.until_closed()
    assert sessions() <= before


async def test_a_connection_that_never_logs_in_is_dropped_at_the_deadline(start):
    crowd = await start(LOGIN_TIMEOUT=0.5)
    client, stranger = await crowd.client(), await crowd.stranger()
    await stranger.send(hello()[:-1])
    await stranger.until_closed()
    assert await client.answers() == []


async def test_a_crowd_larger_than_the_places_for_strangers_gets_in(start):
    crowd = await start(MAX_STRANGERS=8, CROWDED_LOGIN_TIMEOUT=PATIENCE)
    logins = await asyncio.gather(*(crowd.login() for _ in range(200)))
    assert {code for _, code in logins} == {0}


async def test_a_full_broker_says_so_until_somebody_leaves(start):
    crowd = await start(MAX_CLIENTS=2)
    watcher, leaving = await crowd.client("wills"), await crowd.client(will=WILL)
    assert (await crowd.login())[1] == 3
    leaving.close()
    await watcher.next()
    assert (await crowd.login())[1] == 0


async def test_retained_messages_are_replaced_and_withdrawn(start):
    crowd = await start()
    kept = [publish(topic, b"new", retain=True) for topic in ("a/1", "a/2", "b")]
    old = [publish(topic, b"old", retain=True) for topic in ("a/1", "a/3")]
    await (await crowd.client()).answers(*old, *kept, publish("a/3", retain=True))
    assert await retained_by(crowd, "a/+") == kept[:2]
    assert await retained_by(crowd, "b") == kept[2:]


@pytest.mark.parametrize("reconnects", [False, True])
async def test_a_flood_of_retained_messages_pushes_out_only_its_own(start, reconnects):
    crowd = await start(MAX_RETAINED_BYTES=10 * limits.LEAST_RETAINED_COST)
    ours = [publish(topic, b"x", retain=True) for topic in "ab"]
    flood = [publish(f"flood/{number}", b"x", retain=True) for number in range(30)]
    await (await crowd.client()).answers(*ours)
    for batch in [[each] for each in flood] if reconnects else [flood]:
        await (flooder := await crowd.client()).send(*batch, DISCONNECT)
        await flooder.until_closed()
    assert await retained_by(crowd) == ours + flood[-8:]


@pytest.mark.parametrize(
    ("limit", "form"),
    [
        ({"MAX_FILTERS_PER_CLIENT": 2}, "{}"),
        ({"MAX_WILDCARDS": 2}, "{}/+"),
        ({"MAX_SUBSCRIPTION_BYTES": 3000}, "{}" + "x" * 1000),
    ],
)
async def test_subscriptions_past_a_limit_are_refused_until_one_ends(start, limit, form):
    client, (a, b, c) = await (await start(**limit)).client(), map(form.format, "abc")
    assert await codes(client, a, b, a, c) == [GRANTED, GRANTED, GRANTED, REFUSED]
    await client.answers(unsubscribe(a))
    assert await codes(client, c, a) == [GRANTED, REFUSED]


async def test_bad_filters_are_refused(start):
    client = await (await start()).client()
    assert await codes(client, "", "a#", "#/a", "x" * 2000) == [REFUSED] * 4


@pytest.mark.parametrize(("hard", "clients"), [(96, 1), (512, 200)])
async def test_with_few_descriptors_silent_connections_keep_nobody_out(hard, clients):
    raise_descriptor_limit()
    limited = f'ulimit -Sn 64 && ulimit -Hn {hard} && exec "$0" -P -m mergecast.broker.server'
    async with child_process("sh", "-c", limited, sys.executable) as child:
        child.send(json.dumps({"host": "127.0.0.1", "port": 0, "login": {}, "tls_cert": None}))
        crowd = Crowd(json.loads(await child.read_line())["port"])
        try:
            for _ in range(100):
                await crowd.stranger()
            logins = await asyncio.gather(*(crowd.login() for _ in range(clients)))
            assert {code for _, code in logins} == {0}
        finally:
            crowd.close()
