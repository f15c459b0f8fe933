import pytest

from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.interface.actions import Publish
from mergecast.protocol.interface.settings import QUIET
from support.instances import CASE
from support.mailroom import Mailroom

APPENDIX = CASE["paper-appendix-4x8"]["clients"]


def members(room, name):
    return room.outcomes[name].instance.clients


def test_without_expect_agents_start_after_a_lull():
    room = Mailroom()
    for client, has in (("a", 0b01), ("b", 0b10), ("c", 0b11)):
        room.join(client, has)
        room.run(until=room.now + 0.9 * QUIET)
        assert room.outcomes == {}
    room.run()
    assert members(room, "a") == members(room, "c") == ("a", "b", "c")


@pytest.mark.parametrize(("expect", "tally"), [(3, "1 of 3 here: a"), (None, "only here: a")])
def test_peers_that_never_come(expect, tally):
    room = Mailroom()
    room.join("a", 1, expect=expect, timeout=30)
    error = room.run()["a"].error
    assert isinstance(error, SwarmError)
    assert tally in str(error)
    assert (room.now, room.retained) == (30, {})


def test_the_later_of_two_agents_with_one_id_is_refused():
    room = Mailroom()
    room.join("a", 0b01, expect=2)
    room.join("a", 0b11, name="impostor", expect=2)
    room.drain()
    room.join("b", 0b10, expect=2)
    room.run()
    assert isinstance(room.outcomes["impostor"].error, InputError)
    assert room.outcomes["a"].plans[0].rates == {"a": 1, "b": 1}


def test_a_restarted_agent_takes_over_from_its_frozen_self():
    room = Mailroom()
    room.join("a", 0b01, expect=2)
    room.freeze("a")
    room.join("a", 0b11, name="again", expect=2)
    room.join("b", 0b10, expect=2)
    assert room.run()["again"].plans[0].rates == {"a": 1, "b": 0}
    assert room.retained == {}


def test_leftovers_do_not_count_towards_expect():
    room = Mailroom()
    room.join("ghost", 0b100, expect=3)
    room.freeze("ghost")
    room.join("a", 0b01, expect=3)
    room.join("b", 0b10, expect=3)
    assert room.run(until=60) == {}
    assert room.sessions["a"].view is None
    room.join("c", 0b10, expect=3)
    room.run()
    assert members(room, "a") == ("a", "b", "c")


@pytest.mark.parametrize("fate", [Mailroom.kill, Mailroom.freeze])
@pytest.mark.parametrize("victim", list(APPENDIX))
def test_the_others_finish_without_a_member_that_dies_after_its_first_move(fate, victim):
    room = Mailroom.of(APPENDIX)
    topic = room.sessions[victim].will_topic
    while not any(each.topic == topic and b"moves" in each.payload for each in room.published):
        room.deliver(next(iter(room.queues)))
    fate(room, victim)
    room.run()
    survivors = tuple(client for client in APPENDIX if client != victim)
    assert [members(room, client) for client in survivors] == [survivors] * 3


@pytest.mark.parametrize("lost", range(64))
def test_any_one_lost_delivery_is_recovered(lost):
    room = Mailroom.of(APPENDIX)
    for _ in range(lost):
        room.deliver(next(iter(room.queues)))
    room.deliver(next(iter(room.queues)), lost=True)
    room.run()
    assert [members(room, client) for client in APPENDIX] == [tuple(APPENDIX)] * 4


def test_a_member_that_answers_but_never_moves_is_left_out():
    room = Mailroom.of(APPENDIX)
    room.tamper = lambda sender, message: None if sender == "4" and "moves" in message else message
    room.run()
    assert members(room, "1") == ("1", "2", "3")


@pytest.mark.parametrize(
    ("payload", "kind"),
    [
        (b"\xff\x00", "malformed"),
        (b"[" * 100_000, "malformed"),
        (b" " * 300_000, "oversized"),
        (b'{"v":2,"type":"hello","seq":1,"has":"","size":0}', "unknown"),
        (b'{"v":1,"type":"gossip","seq":1}', "unknown"),
        (b'{"type":"hello","seq":1,"has":"","size":0}', "malformed"),
        (b'{"v":1,"type":"hello","seq":1,"has":"Aw==","size":1}', "malformed"),
        (b'{"v":1,"type":"hello","seq":1,"has":"!","size":0}', "malformed"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_garbage_is_dropped_and_counted(payload, kind):
    room = Mailroom.of(APPENDIX)
    session = room.sessions["1"]
    room.queues["1", "mergecast/v1/test/agent/x/" + "f" * 24].append((payload, False))
    room.deliver(("1", "mergecast/v1/test/agent/x/" + "f" * 24))
    room.publish(Publish("mergecast/v1/other/agent/x/" + "f" * 24, b"{}"))
    room.run()
    assert session.counters.dropped[kind] == 1
    assert members(room, "1") == tuple(APPENDIX)
