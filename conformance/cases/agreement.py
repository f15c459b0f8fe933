"""Wrong moves, and the end of a negotiation."""

from collections.abc import Mapping, Sequence

from mergecast.conformance.cases.catalog import APPENDIX, FIGURE_1, case
from mergecast.conformance.cases.views import begin
from mergecast.conformance.play import (
    accept,
    expect_accept,
    expect_plan,
    finish,
    play,
    play_lines,
    say,
)
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.script import Line
from mergecast.conformance.stage import Stage
from mergecast.conformance.wire import Fields
from mergecast.protocol.messages.models import Accept, Commit, Reject


@case("reject.rates", "A1", "4", culprit="1", proposal={"rates": (1, 0)})
@case("reject.xi", "A1", "4", culprit="2", proposal={"xi": -9})
@case("reject.sizes", "A1", "4", culprit="2", proposal={"sizes": (9, 9)})
@case("reject.unknown-coalition", "A1", "4", culprit="2", proposal={"parts": (1, 7)})
@case("reject.history", "A1", "4", culprit="2", move={"history": "0" * 32})
@case("reject.no-offer", "A1", "4", culprit="2", move={"proposal": None})
@case(
    "reject.search-rates",
    "A1",
    culprit="3",
    holdings=FIGURE_1,
    kind="search",
    proposal={"rates": (1, 2, 2)},
)
@case(
    "reject.useless-set",
    "A1",
    culprit="3",
    holdings=FIGURE_1,
    kind="search",
    proposal={"parts": (0, 1), "sizes": (5, 4), "xi": 0, "rates": (3, 2)},
)
async def wrong_move(
    stage: Stage,
    culprit: str,
    holdings: Mapping[str, Sequence[int]] = APPENDIX,
    kind: str = "pair",
    move: Fields | None = None,
    proposal: Fields | None = None,
) -> None:
    """A peer's move is wrong. The agent names that peer, and finishes without it."""
    await stage.start(holdings)
    script = stage.script()
    right = next(x for x in script.lines if (x.speaker, x.move.kind) == (culprit, kind))
    assert right.move.proposal
    changes = move or {"proposal": right.move.proposal.model_copy(update=proposal)}
    opening = [x for x in script.lines if x != right and (x.move.step, x.move.kind) == (0, "pair")]
    await play_lines(stage, script, opening)
    say(stage, script, Line(culprit, right.move.model_copy(update=changes)))
    await _expect_to_go_on_without(stage, culprit)


@case("reject.other-plan", "A1")
async def other_plan(stage: Stage) -> None:
    """A peer accepts a plan that was not negotiated."""
    script = await begin(stage)
    await play_lines(stage, script, script.lines)
    await expect_accept(stage, script)
    stage.peers["4"].state(Accept(view=script.view, plan="0" * 32))
    accept(stage, script, ["2", "3"])
    await _expect_to_go_on_without(stage, "4")


async def _expect_to_go_on_without(stage: Stage, culprit: str) -> None:
    reject = await stage.expect("A1", f"a reject of {culprit}", Reject)
    wanted = (*stage.peers[culprit].address, "wrong-move")
    if (reject.id, reject.incarnation, reject.reason) != wanted:
        raise BrokenRuleError("A1", f"a reject of {wanted}", reject.model_dump_json())
    stage.peers[culprit].announce()  # it stays rejected
    await play(stage, stage.script(without=[culprit]), "A1")


@case("reject.hearsay", "A2")
async def hearsay(stage: Stage) -> None:
    """One peer rejects another without cause."""
    script = await begin(stage)
    id_, incarnation = stage.peers["3"].address
    stage.peers["2"].send(Reject(id=id_, incarnation=incarnation, reason="wrong-move", detail=""))
    await stage.catch_up("A2", script.view)
    await play(stage, script, "A2")


@case("commit.waits-for-all", "A5 A4", "4")
async def waits_for_all(stage: Stage) -> None:
    """One acceptance is late, and the agent, which is the committer, waits for it."""
    script = await begin(stage)
    await play_lines(stage, script, script.lines)
    await expect_accept(stage, script)
    accept(stage, script, list(stage.peers)[1:])
    await stage.catch_up("A5", script.view)
    if stage.heard(Commit):
        raise BrokenRuleError("A5", "no commit before the last accept", "a commit")
    await finish(stage, script)


@case("commit.covers-a-lost-accept", "A6 A5")
async def covers_a_lost_accept(stage: Stage) -> None:
    """No acceptance arrives. A commit of another plan does not end the view; the right one does."""
    script = await begin(stage)
    await play_lines(stage, script, script.lines)
    await expect_accept(stage, script)
    stage.peers[script.committer].send(Commit(view=script.view, plan="0" * 32))
    await stage.catch_up("A5", script.view)
    stage.peers[script.committer].send(Commit(view=script.view, plan=script.plan_digest))
    await expect_plan(stage, script, "A6")
