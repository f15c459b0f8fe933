"""Lost messages and silent peers."""

from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.cases.views import begin
from mergecast.conformance.play import expect_accept, finish, play, play_lines
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.stage import Stage
from mergecast.protocol.messages.models import Accept, Hello, Moves, Probe

_PEER_TIMEOUT = 1.5
_PATIENCE = 5  # probes, at that peer timeout


@case("liveness.answers", "L1", "3")
async def answers(stage: Stage) -> None:
    """Asked by a probe, the agent repeats its announcement, its moves and its acceptance."""
    script = await begin(stage)
    await play_lines(stage, script, script.lines)
    await expect_accept(stage, script)
    since = len(stage.wire.heard)
    stage.peers["1"].send(Probe(view=script.view, ask=(stage.id,)))
    own = {line.move for line in script.lines if line.speaker == stage.id}
    await stage.expect("L1", "its hello again", Hello, since=since)
    await stage.until(
        "L1",
        "all its moves again",
        lambda: own == {move for sent in stage.heard(Moves, since) for move in sent.moves},
    )
    await stage.expect("L1", "its accept again", Accept, since=since)
    await finish(stage, script)


@case("liveness.probes", "L2")
async def probes(stage: Stage) -> None:
    """A member's first offer is lost, and the agent asks for it."""
    script = await begin(stage, peer_timeout=_PEER_TIMEOUT)
    await play_lines(
        stage, script, [x for x in script.lines if x.speaker in "23" and not x.move.step]
    )
    await stage.expect("L2", "a probe that asks 4", Probe, lambda probe: "4" in probe.ask)
    await play(stage, script)


@case("liveness.silent-member", "L3")
async def silent_member(stage: Stage) -> None:
    """A member freezes, and the broker does not notice."""
    await begin(stage, peer_timeout=_PEER_TIMEOUT)
    frozen = stage.peers["3"]
    frozen.send(frozen.hello)
    frozen.answers = False
    await stage.until("L3", "a withdrawal of 3", lambda: frozen.address in stage.wire.withdrawn)
    await play(stage, stage.script(without=["3"]), "L3")


@case("liveness.slow-member", "L4")
async def slow_member(stage: Stage) -> None:
    """The peers answer probes, but take longer than the peer timeout over their moves."""
    script = await begin(stage, peer_timeout=_PEER_TIMEOUT)
    await stage.until(
        "L2", "a probe each retry time", lambda: len(stage.heard(Probe)) > _PATIENCE + 2
    )
    if stage.wire.withdrawn:
        raise BrokenRuleError("L4", "no withdrawal", f"one of {stage.wire.withdrawn[0].id}")
    await play(stage, script, "L4")


@case("liveness.withdrawn", "L5")
async def withdrawn(stage: Stage) -> None:
    """A peer gives the agent up by mistake."""
    script = await begin(stage)
    since = len(stage.wire.heard)
    stage.publish("peer 2", stage.topics.of(stage.address), b"", retain=True)
    await stage.expect("L5", "a new hello", Hello, since=since)
    await play(stage, script, "L5")


@case("liveness.reconnects", "L6 V1 M2")
async def reconnects(stage: Stage) -> None:
    """The connection is cut during the negotiation."""
    script = await begin(stage)
    await stage.catch_up("L1", script.view)
    since = len(stage.wire.heard)
    stage.tap.cut()
    await stage.until("L6", "a new connection", lambda: len(stage.tap.wills) > 1)
    await stage.expect("V1", "a new hello", Hello, since=since)
    await play(stage, script, "L6")


@case("liveness.leftover", "L7")
async def leftover(stage: Stage) -> None:
    """A retained announcement from an earlier run makes up the expected number."""
    ghost = stage.add_peer("9", [1])
    ghost.send(ghost.hello)
    await stage.start(APPENDIX, absent=["4"], peer_timeout=_PEER_TIMEOUT)
    await stage.until("L3", "a withdrawal of 9", lambda: ghost.address in stage.wire.withdrawn)
    await stage.expect(
        "L7", "a probe in no view", Probe, lambda p: not p.view, len(stage.wire.heard)
    )
    if any(sent.view == stage.script(without=["4", "9"]).view for sent in stage.heard(Moves)):
        raise BrokenRuleError("L7", "it to go on waiting for its fourth member", "a move")
    stage.peers["4"].announce()
    await play(stage, stage.script(without=["9"]), "L7")
