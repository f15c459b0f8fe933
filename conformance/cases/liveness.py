"""Lost messages and silent peers."""

from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.cases.views import start_negotiation
from mergecast.conformance.harness import Harness
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.steps import expect_accept, finish, negotiate, take_turns
from mergecast.protocol.messages.models import Accept, Hello, Moves, Probe

_PEER_TIMEOUT = 1.5
_PATIENCE = 5  # probes, at that peer timeout


@case("liveness.answers", "L1", "3")
async def answers(harness: Harness) -> None:
    """Asked by a probe, the agent repeats its announcement, its moves and its acceptance."""
    expected = await start_negotiation(harness)
    await take_turns(harness, expected, expected.turns)
    await expect_accept(harness, expected)
    since = len(harness.wire.heard)
    harness.peers["1"].send(Probe(view=expected.view, ask=(harness.id,)))
    own = {turn.move for turn in expected.turns if turn.sender == harness.id}
    await harness.expect("L1", "its hello again", Hello, since=since)
    await harness.until(
        "L1",
        "all its moves again",
        lambda: own == {move for sent in harness.heard(Moves, since) for move in sent.moves},
    )
    await harness.expect("L1", "its accept again", Accept, since=since)
    await finish(harness, expected)


@case("liveness.probes", "L2")
async def probes(harness: Harness) -> None:
    """A member's first offer is lost, and the agent asks for it."""
    expected = await start_negotiation(harness, peer_timeout=_PEER_TIMEOUT)
    await take_turns(
        harness,
        expected,
        [turn for turn in expected.turns if turn.sender in "23" and not turn.move.step],
    )
    await harness.expect("L2", "a probe that asks 4", Probe, lambda probe: "4" in probe.ask)
    await negotiate(harness, expected)


@case("liveness.silent-member", "L3")
async def silent_member(harness: Harness) -> None:
    """A member freezes, and the broker does not notice."""
    await start_negotiation(harness, peer_timeout=_PEER_TIMEOUT)
    frozen = harness.peers["3"]
    frozen.send(frozen.hello)
    frozen.answers = False
    await harness.until("L3", "a withdrawal of 3", lambda: frozen.address in harness.wire.withdrawn)
    await negotiate(harness, harness.expected_negotiation(without=["3"]), "L3")


@case("liveness.slow-member", "L4")
async def slow_member(harness: Harness) -> None:
    """The peers answer probes, but take longer than the peer timeout over their moves."""
    expected = await start_negotiation(harness, peer_timeout=_PEER_TIMEOUT)
    await harness.until(
        "L2", "a probe each retry time", lambda: len(harness.heard(Probe)) > _PATIENCE + 2
    )
    if harness.wire.withdrawn:
        raise BrokenRuleError("L4", "no withdrawal", f"one of {harness.wire.withdrawn[0].id}")
    await negotiate(harness, expected, "L4")


@case("liveness.withdrawn", "L5")
async def withdrawn(harness: Harness) -> None:
    """A peer gives the agent up by mistake."""
    expected = await start_negotiation(harness)
    since = len(harness.wire.heard)
    harness.publish("peer 2", harness.topics.of(harness.address), b"", retain=True)
    await harness.expect("L5", "a new hello", Hello, since=since)
    await negotiate(harness, expected, "L5")


async def negotiate_across_a_cut(harness: Harness, rule: str, hello: str) -> None:
    """If the agent does not announce itself again, it has broken `rule` for want of `hello`."""
    expected = await start_negotiation(harness)
    await harness.catch_up("L1", expected.view)
    since = len(harness.wire.heard)
    harness.tap.cut()
    await harness.until("L6", "a new connection", lambda: len(harness.tap.wills) > 1)
    await harness.expect(rule, hello, Hello, since=since)
    await negotiate(harness, expected, "L6")


@case("liveness.reconnects", "L6 V1 M2")
async def reconnects(harness: Harness) -> None:
    """The connection is cut during the negotiation."""
    await negotiate_across_a_cut(harness, "V1", "a new hello")


@case("liveness.leftover", "L7")
async def leftover(harness: Harness) -> None:
    """A retained announcement from an earlier run makes up the expected number."""
    ghost = harness.add_peer("9", [1])
    ghost.send(ghost.hello)
    await harness.start(APPENDIX, absent=["4"], peer_timeout=_PEER_TIMEOUT)
    await harness.until("L3", "a withdrawal of 9", lambda: ghost.address in harness.wire.withdrawn)
    await harness.expect(
        "L7", "a probe in no view", Probe, lambda p: not p.view, len(harness.wire.heard)
    )
    if any(
        sent.view == harness.expected_negotiation(without=["4", "9"]).view
        for sent in harness.heard(Moves)
    ):
        raise BrokenRuleError("L7", "it to go on waiting for its fourth member", "a move")
    harness.peers["4"].announce()
    await negotiate(harness, harness.expected_negotiation(without=["9"]), "L7")
