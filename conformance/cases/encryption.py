"""Encrypted swarms. No agent can announce that it encrypts, so these run only when asked for."""

from mergecast.conformance import reference
from mergecast.conformance.cases import keys, liveness
from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.cases.repair import PAPER
from mergecast.conformance.encryption import Encryption
from mergecast.conformance.harness import LATEST, Harness
from mergecast.conformance.reference import Cipher, Seal
from mergecast.conformance.repair_run import RepairRun
from mergecast.conformance.rules import BrokenRuleError, blaming
from mergecast.conformance.steps import negotiate
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import Moves
from mergecast.protocol.messages.topics import Address


def encrypt(harness: Harness) -> Encryption:
    keys.use_key(harness)
    harness.options["encrypt"] = True
    encryption = Encryption(keys.KEY, harness.swarm)
    harness.wire.seal, harness.wire.legible = encryption, encryption.legible
    return encryption


def altered(data: bytes) -> bytes:
    """Without the check of the tag, this would decrypt to a body with another last byte."""
    return data[:-17] + bytes([data[-17] ^ 1]) + data[-16:]


@case("encryption.negotiation", "E1 E2 K4")
async def negotiation(harness: Harness) -> None:
    """Every message is encrypted under the run's own salt and a new counter."""
    encrypt(harness)
    await keys.negotiate_and_say_goodbye(harness)


@case("encryption.reconnects", "E2")
async def reconnects(harness: Harness) -> None:
    """The connection is cut. The key stays the same, so the counter must not start again."""
    encrypt(harness)
    await liveness.negotiate_across_a_cut(harness, "L6", "a hello")


@case("encryption.outsider", "E3")
async def outsider(harness: Harness) -> None:
    """Announcements that are plain, tagged, cut off, or for another key, swarm or topic."""
    encrypt(harness)
    await harness.start(APPENDIX, absent=["4"])
    stranger, body = Address("9", LATEST), codec.encode(reference.hello([0]), 1)
    topic, right = harness.topics.of(stranger), Cipher(keys.KEY, harness.swarm, stranger)
    for unfit in (
        body,
        Seal(keys.KEY).close(topic, body),
        right.close(topic, body)[:20],
        right.close(topic, body)[:-1],
        right.close("other", body),
        Cipher(b"other", harness.swarm, stranger).close(topic, body),
        Cipher(keys.KEY, "other", stranger).close(topic, body),
    ):
        harness.publish("outsider", topic, unfit, sealed=False)
    await harness.catch_up("E3")
    if harness.heard(Moves):
        raise BrokenRuleError("E3", "it to go on waiting for its fourth member", "a move")
    harness.peers["4"].announce()
    await negotiate(harness, harness.expected_negotiation(), "E3")


@case("repair.encrypted", "E1 E3")
async def frames(harness: Harness) -> None:
    """Frames are encrypted too. Altered ones come first, and must not take their place."""
    encryption, topic = encrypt(harness), harness.topics.data
    repair = RepairRun(harness, 7)
    await repair.start(PAPER)
    expected = await repair.negotiate()
    await repair.agree(expected)
    rows = repair.rows(expected, harness.peers)
    for row in rows:
        payload = encryption.close(topic, reference.encode_frame(row))
        harness.publish("outsider", topic, altered(payload), sealed=False)
    repair.send(rows)
    await repair.expect_frames("D4", repair.rows(expected, [harness.id]))
    with blaming("E3", instead_of="D6"):
        await repair.conclude(expected)
