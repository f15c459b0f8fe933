"""Odd, repeated and malformed messages."""

import json

from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.play import expect_accept, finish, moves_made, play, play_lines, say
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.stage import LATEST, Stage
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
async def stranger_sends(stage: Stage, rule: str, payloads: list[bytes]) -> None:
    """A stranger's unusable messages neither stop the agent nor make the stranger a member."""
    await stage.start(APPENDIX, absent=["4"])
    for payload in payloads:
        stage.publish("stranger", stage.topics.of(Address("9", LATEST)), payload)
    await _carry_on_without_stranger(stage, rule)


@case("message.other-swarm", "T5")
async def other_swarm(stage: Stage) -> None:
    """The broker delivers another swarm's announcement unasked."""
    await stage.start(APPENDIX, absent=["4"])
    topic = Topics(f"{stage.swarm}-2").of(Address("9", LATEST))
    stage.wire.record("broker", topic, _hello())
    stage.tap.deliver_unasked(topic, _hello())
    await _carry_on_without_stranger(stage, "T5")


async def _carry_on_without_stranger(stage: Stage, rule: str) -> None:
    await stage.catch_up(rule)
    if moves_made(stage):
        raise BrokenRuleError(rule, "it to go on waiting for its fourth member", "a move")
    stage.peers["4"].announce()
    await play(stage, stage.script(), rule)


@case("message.unknown-fields", "M4")
async def unknown_fields(stage: Stage) -> None:
    """Every message and move of the peers has fields from some later release."""
    await stage.start(APPENDIX, absent=APPENDIX)
    for peer in stage.peers.values():
        peer.extra_fields = {"x-later": {"nested": [1, "two", None]}}
        peer.announce()
    await play(stage, stage.script(), "M4")


@case("message.duplicates", "M6", "3")
async def duplicates(stage: Stage) -> None:
    """Every move of the peers arrives twice, and then again under a new seq."""
    await stage.start(APPENDIX)
    script = stage.script()
    for line in script.lines:
        await play_lines(stage, script, [line], "M6")
        if peer := stage.peers.get(line.speaker):
            peer.send_bytes(peer.last_payload)
            say(stage, script, line)
    await expect_accept(stage, script, "M6")
    await finish(stage, script)


@case("message.old-hello", "M6")
async def old_hello(stage: Stage) -> None:
    """The announcement of an agent that has left arrives again."""
    await stage.start(APPENDIX, absent=["4"], expect=5)
    leaver = stage.add_peer("9", [1])
    leaver.announce()
    leaver.withdraw()
    leaver.send_bytes(leaver.last_payload)
    stage.peers["4"].announce()
    await stage.catch_up("M6")
    if moves_made(stage):
        raise BrokenRuleError("M6", "it to go on waiting for its fifth member", "a move")
    stage.add_peer("5", [2]).announce()
    await play(stage, stage.script(without=["9"]), "M6")


@case("transport.will", "T3")
async def will(stage: Stage) -> None:
    """The connection's will withdraws the announcement."""
    await stage.start(APPENDIX)
    wanted = Published(stage.topics.of(stage.address), b"", qos=1, retain=True)
    if stage.tap.wills[-1] != wanted:
        raise BrokenRuleError("T3", str(wanted), str(stage.tap.wills[-1]))
