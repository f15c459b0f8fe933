"""Swarms with a key."""

from pathlib import Path

from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.cases.repair import PAPER
from mergecast.conformance.cases.views import begin
from mergecast.conformance.play import play
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.scene import Scene
from mergecast.conformance.stage import LATEST, Stage
from mergecast.protocol.messages import codec, frames
from mergecast.protocol.messages.models import Bye, Hello, Moves, Probe
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.topics import Address

_KEY = b"the key of the conformance suite"


def _use_key(stage: Stage) -> None:
    path = Path(stage.scratch.name) / "key"
    path.write_bytes(_KEY + b"\n")
    stage.options["key_file"] = path
    stage.wire.seal = Seal(_KEY)


@case("key.negotiation", "K1 K4")
async def negotiation(stage: Stage) -> None:
    """Every message carries its tag, and the agent says goodbye."""
    _use_key(stage)
    await stage.start(APPENDIX)
    await play(stage, stage.script())
    if not stage.heard(Bye):
        raise BrokenRuleError("K4", "a bye before the withdrawal", "none")


@case("key.outsider", "K2")
async def outsider(stage: Stage) -> None:
    """Announcements with no tag, another key's tag and another topic's tag make no member."""
    _use_key(stage)
    await stage.start(APPENDIX, absent=["4"])
    topic, body = stage.topics.of(Address("9", LATEST)), codec.encode(Hello.holding(1), 1)
    for forged in (body, Seal(b"other").close(topic, body), Seal(_KEY).close("other", body)):
        stage.publish("outsider", topic, forged, sealed=False)
    await stage.catch_up("K2")
    if stage.heard(Moves):
        raise BrokenRuleError("K2", "it to go on waiting for its fourth member", "a move")


@case("key.forged-withdrawal", "K3")
async def forged_withdrawal(stage: Stage) -> None:
    """An outsider withdraws a member."""
    _use_key(stage)
    script = await begin(stage)
    stage.publish("outsider", stage.peers["3"].topic, b"", retain=True)
    probe = await stage.expect("L2", "a probe", Probe)  # later than any settle time
    if probe.view != script.view:
        raise BrokenRuleError("K3", f"it to stay in view {script.view}", f"view {probe.view}")
    await play(stage, script, "K3")


@case("key.bye", "K4")
async def bye(stage: Stage) -> None:
    """A member says goodbye."""
    _use_key(stage)
    await begin(stage)
    stage.peers["4"].answers = False
    stage.peers["4"].send(Bye())
    stage.peers["2"].send(Probe(view=(smaller := stage.script(without=["4"])).view, ask=()))
    await play(stage, smaller, "K4")


@case("repair.with-key", "K1 K2")
async def frames_with_key(stage: Stage) -> None:
    """Frames carry tags too. Wrong ones without a tag come first, and must not take their place."""
    _use_key(stage)
    scene = Scene(stage, 7)
    await scene.start(PAPER)
    script = await scene.negotiate()
    await scene.agree(script)
    rows = scene.rows(script, stage.peers)
    for row in rows:
        forged = frames.encode(row._replace(payload=row.payload[::-1]))
        stage.publish("outsider", stage.topics.data, forged, sealed=False)
    scene.send(rows)
    await scene.expect_frames("D4", scene.rows(script, [stage.id]))
    await scene.expect_finished(script, "K2")
    await scene.conclude(script)
