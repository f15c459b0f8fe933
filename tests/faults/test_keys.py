import pytest

from mergecast.agents import negotiate
from mergecast.protocol.interface.actions import Publish
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import Bye, Hello
from support.instances import CASE
from support.mailroom import Mailroom

APPENDIX = CASE["paper-appendix-4x8"]["clients"]
KEY = b"0123456789abcdef"


def assert_all_four_agree(room):
    room.run()
    assert [room.outcomes[id_].instance.clients for id_ in APPENDIX] == [tuple(APPENDIX)] * 4


@pytest.mark.parametrize("key", [None, b"another"])
def test_an_agent_without_the_key_cannot_join_and_is_told_why(key):
    room = Mailroom()
    room.join("0", 1, key=key, expect=2, timeout=20)
    room.join("a", 1, key=KEY, expect=2)
    room.join("b", 2, key=KEY, expect=2)
    room.run()
    assert room.outcomes["a"].instance.clients == ("a", "b")
    assert "keys may differ" in str(room.outcomes["0"].error)


def test_forged_withdrawals_and_messages_change_nothing():
    room = Mailroom.of(APPENDIX, key=KEY)
    victim, onlooker = room.sessions["2"].will_topic, room.sessions["1"]
    stolen = room.retained[room.sessions["3"].will_topic]
    forgeries = [codec.encode(Bye(), 99), codec.encode(Hello.holding(0), 99) + bytes(32), stolen]
    for payload in [b"", *forgeries]:
        room.publish(Publish(victim, payload, retain=True))
    assert_all_four_agree(room)
    assert onlooker.counters.dropped["unauthenticated"] == 3


def test_replaying_a_whole_earlier_run_neither_starts_nor_steers_the_swarm():
    earlier = Mailroom.of({"1": [1], "x": [2], "y": [3], "z": [4]}, key=KEY)
    earlier.drain()
    room = Mailroom()
    room._started = 100
    room.join("1", 0b01, key=KEY, expect=4, timeout=500)
    for publish in earlier.published:
        if publish.payload and b'"bye"' not in publish.payload:
            room.publish(publish)
    assert room.run(until=100) == {}
    for id_ in "234":
        room.join(id_, 0b10, key=KEY, expect=4)
    assert_all_four_agree(room)


def test_an_agent_that_leaves_is_dropped_at_once():
    room = Mailroom()
    room.join("a", 1, key=KEY, expect=3)
    room.join("b", 1, key=KEY, expect=3)
    room.drain()
    for publish in room.freeze("b").leave():
        room.publish(publish)
    room.drain()
    assert room.events["a"][-1].reason == "left"


async def test_a_key_from_a_file_and_from_the_environment(mosquitto, launch, tmp_path):
    (tmp_path / "key").write_bytes(KEY + b"\r\n")
    shared = ["agent", "--broker", mosquitto, "--swarm", "s", "--expect", 3, "--has", 1, "--json"]
    agents = [
        launch(*shared, "--id", "a", "--key-file", tmp_path / "key"),
        launch(*shared, "--id", "b", env={"MERGECAST_KEY": KEY.decode()}),
    ]
    agreement = await negotiate(mosquitto, swarm="s", id="c", has=[2], expect=3, key=KEY)
    assert [agent.result()["view"] for agent in agents] == [agreement.view] * 2


def test_an_empty_key_is_refused(cli, monkeypatch):
    monkeypatch.setenv("MERGECAST_KEY", "")
    result = cli("agent", "--broker", "mqtt://127.0.0.1:1", "--swarm", "s", "--id", "a", "--has", 1)
    assert (result.code, "MERGECAST_KEY" in result.err) == (2, True)
