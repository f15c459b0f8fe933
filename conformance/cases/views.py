"""Agents that come, go and share ids."""

from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.play import (
    accept,
    commit,
    expect_accept,
    expect_plan,
    finish,
    moves_made,
    play,
    play_lines,
    say,
)
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.script import Script
from mergecast.conformance.stage import EARLIEST, LATEST, Stage
from mergecast.protocol.messages.models import Hello, Move, Moves, Probe, Reject


async def begin(stage: Stage, **options: float) -> Script:
    """Start the paper's four clients, and stop at the subject's first move."""
    await stage.start(APPENDIX, absent=(), **options)
    script = stage.script()
    await play_lines(stage, script, [next(x for x in script.lines if x.speaker == stage.id)])
    return script


@case("view.waits-for-expected", "V2")
async def waits_for_expected(stage: Stage) -> None:
    """Three of four agents are there, and the agent does not start."""
    await stage.start(APPENDIX, absent=["4"])
    await stage.catch_up("L1")
    if moves_made(stage):
        raise BrokenRuleError("V2", "no move with three of four agents", "a move")
    stage.peers["4"].announce()
    await play(stage, stage.script())


@case("view.follows-a-running-swarm", "V2 V7")
async def follows(stage: Stage) -> None:
    """Fewer agents than expected are there, but they already speak in a view with this one."""
    await stage.start(APPENDIX, expect=9)
    script = stage.script()
    say(stage, script, next(line for line in script.lines if line.speaker != stage.id))
    await play(stage, script, "V2")


@case("view.join", "V4")
async def join(stage: Stage) -> None:
    """A fifth agent joins during the negotiation."""
    await begin(stage)
    stage.add_peer("5", [2, 9]).announce()
    await play(stage, stage.script(), "V4")


@case("view.departure", "V4")
async def departure(stage: Stage) -> None:
    """A member leaves during the negotiation."""
    await begin(stage)
    await stage.catch_up("L1")
    stage.peers["3"].withdraw()
    await play(stage, stage.script(without=["3"]), "V4")


@case("view.has-set-changes", "V4")
async def has_set_changes(stage: Stage) -> None:
    """A member announces a larger has-set during the negotiation."""
    await begin(stage)
    stage.peers["4"].hello = Hello.holding(0b1111110)
    stage.peers["4"].announce()
    await play(stage, stage.script(), "V4")


@case("view.stale-messages", "V6")
async def stale(stage: Stage) -> None:
    """Moves that would be wrong in this view arrive under the name of another."""
    script = await begin(stage)
    wrong = Move(generation=0, step=0, kind="pair", history="1" * 32, proposal=None)
    for peer in stage.peers.values():
        peer.send(Moves(view="0" * 32, moves=(wrong,)))
    await play(stage, script, "V6")


@case("view.early-messages", "V7", "4")
async def early(stage: Stage) -> None:
    """Two members' moves arrive before the last announcement, and are never repeated."""
    await stage.start(APPENDIX, absent=["3"])
    script = stage.script()
    ahead = [line for line in script.lines if line.speaker in "12" and not line.move.step]
    for line in ahead:
        stage.peers[line.speaker].answers = False
        say(stage, script, line)
    stage.peers["3"].announce()
    await play_lines(stage, script, [line for line in script.lines if line not in ahead], "V7")
    await expect_accept(stage, script, "V7")
    await finish(stage, script)


@case("view.finished-member-leaves", "V5")
async def finished_member_leaves(stage: Stage) -> None:
    """A member accepts and leaves while another's acceptance is still on its way."""
    script = await begin(stage)
    await play_lines(stage, script, script.lines)
    await expect_accept(stage, script)
    leaver = next(id_ for id_ in stage.peers if id_ != script.committer)
    accept(stage, script, [leaver])
    stage.peers[leaver].withdraw()
    since = len(stage.wire.heard)
    probe = await stage.expect("L2", "a probe", Probe, since=since)  # later than any settle time
    if probe.view != script.view:
        raise BrokenRuleError("V5", f"it to stay in view {script.view}", f"view {probe.view}")
    accept(stage, script, set(script.ids) - {leaver})
    await commit(stage, script)
    await expect_plan(stage, script, "V5")


@case("view.later-namesake", "V8")
async def later_namesake(stage: Stage) -> None:
    """A later agent announces the same id."""
    script = await begin(stage)
    namesake = stage.add_peer(stage.id, [1], LATEST)
    namesake.announce()
    wanted = (stage.id, LATEST, "duplicate-id")
    await stage.expect(
        "V8", f"a reject of {wanted}", Reject, lambda r: (r.id, r.incarnation, r.reason) == wanted
    )
    await play(stage, script, "V8")


@case("view.earlier-namesake", "V9 C2")
async def earlier_namesake(stage: Stage) -> None:
    """An earlier agent has the same id, and says so."""
    await stage.start(APPENDIX, absent=APPENDIX)
    owner = stage.add_peer(stage.id, [1], EARLIEST)
    owner.announce()
    id_, incarnation = stage.address
    owner.send(Reject(id=id_, incarnation=incarnation, reason="duplicate-id", detail="taken"))
    await stage.expect_exit("V9", 2)


@case("view.nobody-comes", "C2 T4")
async def nobody_comes(stage: Stage) -> None:
    """The expected peers never come."""
    await stage.start(APPENDIX, absent=APPENDIX, timeout=2)
    await stage.expect_exit("C2", 1)
