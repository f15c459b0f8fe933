"""Any input parses, or gives the one documented error. A session survives anything at all."""

import json
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.protocol import InputError, Manifest, Plan, solve
from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.interface.actions import Publish
from mergecast.protocol.limits import MAX_BUFFERED_BYTES
from mergecast.protocol.messages import codec, frames
from mergecast.protocol.messages.frames import Frame, FrameKind
from mergecast.protocol.messages.models import Hello, Move, Moves
from simulator.machine import Machine
from simulator.world import World
from support.instances import CASE
from support.mailroom import Mailroom

APPENDIX = CASE["paper-appendix-4x8"]["clients"]
MANIFEST = {
    "version": 1,
    "piece_size": 64,
    "folders": ["a"],
    "files": [{"path": "a/b", "size": 70, "executable": True, "sha256": ["0" * 64] * 2}],
}
ANY_JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.integers(-1, 9)
    | st.floats()
    | st.text(st.characters(), max_size=9),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=5,
)


def real_messages():
    room = Mailroom.of(CASE["paper-figure-1"]["clients"])
    room.drain()
    return [json.loads(each.payload) for each in room.published if each.payload]


@st.composite
def mutated(draw, document):
    """With one value replaced somewhere, which gets much deeper than random bytes do."""
    if not isinstance(document, dict | list) or not document or draw(st.integers(0, 9)) == 9:
        return draw(ANY_JSON)
    key = draw(
        st.sampled_from(list(document) if isinstance(document, dict) else range(len(document)))
    )
    copy = document.copy()
    copy[key] = draw(mutated(document[key]))
    return copy


def damaged(documents):
    whole = (
        st.sampled_from(documents).flatmap(mutated).map(lambda value: json.dumps(value).encode())
    )
    spliced = st.builds(
        lambda data, at, junk: data[:at] + junk + data[at + 1 :],
        whole,
        st.integers(0, 200),
        st.binary(max_size=3),
    )
    return whole | spliced | st.binary()


@settings(max_examples=300)
@given(damaged(real_messages()))
def test_messages(payload):
    with suppress(MessageError):
        message = codec.decode(payload)
        assert codec.decode(codec.encode(message, message.seq)) == message


@settings(max_examples=300)
@given(
    st.binary(max_size=60) | st.binary(min_size=20, max_size=60).map(lambda rest: b"\1\2" + rest)
)
def test_frames(payload):
    with suppress(MessageError):
        assert frames.encode(frames.decode(payload)) == payload


@settings(max_examples=500)
@given(damaged([MANIFEST]))
def test_manifests(payload):
    with suppress(InputError):
        manifest = Manifest.from_bytes(payload)
        assert Manifest.from_bytes(manifest.to_bytes()).digest == manifest.digest
        assert Layout(manifest).piece_count <= sum(len(file.sha256) for file in manifest.files)


@given(mutated(solve(APPENDIX).to_json()))
def test_plans(document):
    with suppress(InputError):
        plan = Plan.from_json(document)
        assert Plan.from_json(plan.to_json()) == plan


def scramble(value, rng):
    if isinstance(value, dict):
        return {k: v if k in ("v", "seq") else scramble(v, rng) for k, v in value.items()}
    if isinstance(value, list):
        return [scramble(each, rng) for each in value]
    is_hit = type(value) is int and rng.random() < 0.04
    return rng.choice([0, 1, 2, 3, 15, 255, 511, 262_144]) if is_hit else value


@pytest.mark.parametrize("first", [0, 60])
def test_a_member_that_scrambles_numbers_crashes_nobody_and_gets_nothing_wrong_written(
    first, monkeypatch
):
    """The simulator's safety checks run throughout. Such a member may well stall the swarm."""
    scrambled = 0

    def publish(machine, session, action, honest=Machine._publish):
        nonlocal scrambled
        payload, rng = action.payload, machine.world.rng
        if payload and machine.settings.id == "1":
            if "/agent/" in action.topic:
                payload = json.dumps(scramble(json.loads(payload), rng), separators=",:").encode()
            elif rng.random() < 0.3:
                numbers = (rng.choice([0, 1, 2, 3, 300, 65535]) for _ in range(3))
                view = frames.decode(payload).view
                payload = frames.encode(
                    Frame(rng.choice(list(FrameKind)), view, *numbers, payload[27:])
                )
            scrambled += payload != action.payload
        honest(machine, session, Publish(action.topic, payload, action.retain))

    def check_agreement(world, view, check=World.check_agreement):
        """The scrambler does not know which seeds it has told the others."""
        if not (session := world.machines[1].session) or view is not session.view:
            check(world, view)

    monkeypatch.setattr(Machine, "_publish", publish)
    monkeypatch.setattr(World, "check_agreement", check_agreement)
    for seed in range(first, first + 60):
        world = World(seed, verbose=False)
        if not world.key:
            world.machines[1].corrupts = True
            for machine in world.machines:
                machine.start()
            world.clock.run(until=4)
    assert scrambled > 30


def test_a_flood_takes_bounded_memory_and_is_counted():
    room = Mailroom.of(APPENDIX)
    session = room.sessions["1"]
    move = Move(generation=0, step=1, kind="pair", history="0" * 32, proposal=None)
    early = codec.encode(Moves(view="1" * 32, moves=(move,)), 1)[:-1] + b',"pad":"%s"}' % (
        b"x" * 100_000
    )
    foreign = codec.encode(Hello.holding(1, manifest="0" * 64), 1)
    tracemalloc.start()
    for number in range(6000):
        topic = f"mergecast/v1/test/agent/x{number}/{number:024x}"
        session.receive(
            topic, early if number < 1000 else foreign if number % 9 == 0 else b"{", False, 0
        )
        session.receive(topic, b"", False, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MAX_BUFFERED_BYTES
    assert session.counters.dropped["malformed"] > 4000
    assert room.run()["1"].instance.clients == tuple(APPENDIX)
