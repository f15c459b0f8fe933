"""Swarms with a key."""

from pathlib import Path

from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.cases.repair import PAPER
from mergecast.conformance.cases.views import start_negotiation
from mergecast.conformance.harness import LATEST, Harness
from mergecast.conformance.reference import (
    Seal,
)
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.steps import negotiate
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import Bye, Moves, Probe
from mergecast.protocol.messages.topics import Address

_KEY_FILE = b"the key of the conformance suite\n"
KEY = reference.key_in(_KEY_FILE)


def use_key(harness: Harness) -> None:
    path = Path(harness.scratch.name) / "key"
    path.write_bytes(_KEY_FILE)
    harness.options["key_file"] = path
    harness.wire.seal = Seal(KEY)


async def negotiate_and_say_goodbye(harness: Harness) -> None:
    await harness.start(APPENDIX)
    await negotiate(harness, harness.expected_negotiation())
    if not harness.heard(Bye):
        raise BrokenRuleError("K4", "a bye before the withdrawal", "none")


@case("key.negotiation", "K1 K4")
async def negotiation(harness: Harness) -> None:
    """Every message carries its tag, and the agent says goodbye."""
    use_key(harness)
    await negotiate_and_say_goodbye(harness)


@case("key.outsider", "K2")
async def outsider(harness: Harness) -> None:
    """Announcements with no tag, another key's tag and another topic's tag make no member."""
    use_key(harness)
    await harness.start(APPENDIX, absent=["4"])
    topic, body = harness.topics.of(Address("9", LATEST)), codec.encode(reference.hello([0]), 1)
    right_key, other_key = harness.wire.seal, Seal(b"other")
    for forged in (body, other_key.close(topic, body), right_key.close("other", body)):
        harness.publish("outsider", topic, forged, sealed=False)
    await harness.catch_up("K2")
    if harness.heard(Moves):
        raise BrokenRuleError("K2", "it to go on waiting for its fourth member", "a move")
    # An agent that let the outsider in may still be settling, but cannot come to this view.
    harness.peers["4"].announce()
    await negotiate(harness, harness.expected_negotiation(), "K2")


@case("key.forged-withdrawal", "K3")
async def forged_withdrawal(harness: Harness) -> None:
    """An outsider withdraws a member."""
    use_key(harness)
    expected = await start_negotiation(harness)
    harness.publish("outsider", harness.peers["3"].topic, b"", retain=True)
    # A probe comes later than any settle time. An agent that went back to gathering may send none.
    probe = await harness.expect("K3", f"a probe in view {expected.view}", Probe)
    if probe.view != expected.view:
        raise BrokenRuleError("K3", f"it to stay in view {expected.view}", f"view {probe.view}")
    await negotiate(harness, expected, "K3")


@case("key.bye", "K4")
async def bye(harness: Harness) -> None:
    """A member says goodbye."""
    use_key(harness)
    await start_negotiation(harness)
    harness.peers["4"].answers = False
    harness.peers["4"].send(Bye())
    harness.peers["2"].send(
        Probe(view=(smaller := harness.expected_negotiation(without=["4"])).view, ask=())
    )
    await negotiate(harness, smaller, "K4")


@case("repair.with-key", "K1 K2")
async def frames_with_key(harness: Harness) -> None:
    """Frames carry tags too. Wrong ones without a tag come first, and must not take their place."""
    use_key(harness)
    repair = RepairRun(harness, 7)
    await repair.start(PAPER)
    expected = await repair.negotiate()
    await repair.agree(expected)
    rows = repair.rows(expected, harness.peers)
    for row in rows:
        forged = reference.encode_frame(row._replace(payload=row.payload[::-1]))
        harness.publish("outsider", harness.topics.data, forged, sealed=False)
    repair.send(rows)
    await repair.expect_frames("D4", repair.rows(expected, [harness.id]))
    await repair.expect_finished(expected, "K2")
    await repair.conclude(expected)
