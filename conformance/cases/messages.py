"""Odd, repeated and malformed messages."""

import json

from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.harness import LATEST, Harness
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.steps import (
    expect_accept,
    finish,
    moves_made,
    negotiate,
    send_move,
    take_turns,
)
from mergecast.conformance.tap import Published
from mergecast.protocol.limits import MAX_MESSAGE_BYTES
from mergecast.protocol.messages.topics import Address, Topics

_HELLO = {"v": 1, "type": "hello", "seq": 1, "has": "AQ==", "size": 1}


def _hello(**changes: object) -> bytes:
    return json.dumps({**_HELLO, **changes}).encode()


@case("message.not-json", "M3", rule="M3", payloads=[b"\xff\xfe", b'{"v":1,', b"[]", b"null"])
@case("message.nested", "M3", rule="M3", payloads=[b"[" * 50_000 + b"]" * 50_000])
@case("message.oversized", "M3", rule="M3", payloads=[_hello(pad="x" * MAX_MESSAGE_BYTES)])
@case("message.wrong-size", "M3", rule="M3", payloads=[_hello(size=2)])
@case(
    "message.wrong-types",
    "M3",
    rule="M3",
    payloads=[
        _hello(size="1"),
        _hello(has=[0]),
        _hello(has="!"),
        b'{"v":1,"type":"moves","seq":2}',
    ],
)
@case("view.other-manifest", "V10", rule="V10", payloads=[_hello(manifest="0" * 64)])
@case("view.unready-agent", "V10", rule="V10", payloads=[_hello(stage="hashing")])
@case("message.unknown-version", "M5", rule="M5", payloads=[_hello(v=2)])
@case("message.unknown-type", "M5", rule="M5", payloads=[_hello(type="gossip")])
async def stranger_sends(harness: Harness, rule: str, payloads: list[bytes]) -> None:
    """A stranger's unusable messages neither stop the agent nor make the stranger a member."""
    await harness.start(APPENDIX, absent=["4"])
    for payload in payloads:
        harness.publish("stranger", harness.topics.of(Address("9", LATEST)), payload)
    await _carry_on_without_stranger(harness, rule)


@case("message.other-swarm", "T5")
async def other_swarm(harness: Harness) -> None:
    """The broker delivers another swarm's announcement unasked."""
    await harness.start(APPENDIX, absent=["4"])
    topic = Topics(f"{harness.swarm}-2").of(Address("9", LATEST))
    harness.wire.record("broker", topic, _hello())
    harness.tap.deliver_unasked(topic, _hello())
    await _carry_on_without_stranger(harness, "T5")


async def _carry_on_without_stranger(harness: Harness, rule: str) -> None:
    await harness.catch_up(rule)
    if moves_made(harness):
        raise BrokenRuleError(rule, "it to go on waiting for its fourth member", "a move")
    harness.peers["4"].announce()
    await negotiate(harness, harness.expected_negotiation(), rule)


@case("message.unknown-fields", "M4")
async def unknown_fields(harness: Harness) -> None:
    """Every message and move of the peers has fields from some later release."""
    await harness.start(APPENDIX, absent=APPENDIX)
    for peer in harness.peers.values():
        peer.extra_fields = {"x-later": {"nested": [1, "two", None]}}
        peer.announce()
    await negotiate(harness, harness.expected_negotiation(), "M4")


@case("message.duplicates", "M6", "3")
async def duplicates(harness: Harness) -> None:
    """Every move of the peers arrives twice, and then again under a new seq."""
    await harness.start(APPENDIX)
    expected = harness.expected_negotiation()
    for turn in expected.turns:
        await take_turns(harness, expected, [turn], "M6")
        if peer := harness.peers.get(turn.sender):
            peer.send_bytes(peer.last_payload)
            send_move(harness, expected, turn)
    await expect_accept(harness, expected, "M6")
    await finish(harness, expected)


@case("message.old-hello", "M6")
async def old_hello(harness: Harness) -> None:
    """The announcement of an agent that has left arrives again."""
    await harness.start(APPENDIX, absent=["4"], expect=5)
    leaver = harness.add_peer("9", [1])
    leaver.announce()
    leaver.withdraw()
    leaver.send_bytes(leaver.last_payload)
    harness.peers["4"].announce()
    await harness.catch_up("M6")
    if moves_made(harness):
        raise BrokenRuleError("M6", "it to go on waiting for its fifth member", "a move")
    harness.add_peer("5", [2]).announce()
    await negotiate(harness, harness.expected_negotiation(without=["9"]), "M6")


@case("transport.will", "T3")
async def will(harness: Harness) -> None:
    """The connection's will withdraws the announcement."""
    await harness.start(APPENDIX)
    wanted = Published(harness.topics.of(harness.address), b"", qos=1, retain=True)
    if harness.tap.wills[-1] != wanted:
        raise BrokenRuleError("T3", str(wanted), str(harness.tap.wills[-1]))
