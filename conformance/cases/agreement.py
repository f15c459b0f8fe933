"""Wrong moves, and the end of a negotiation."""

from collections.abc import Mapping, Sequence

from mergecast.conformance.cases.catalog import APPENDIX, FIGURE_1, case
from mergecast.conformance.cases.views import start_negotiation
from mergecast.conformance.expected import Turn
from mergecast.conformance.harness import Harness
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.steps import (
    accept,
    expect_accept,
    expect_plan,
    finish,
    negotiate,
    send_move,
    take_turns,
)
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
    harness: Harness,
    culprit: str,
    holdings: Mapping[str, Sequence[int]] = APPENDIX,
    kind: str = "pair",
    move: Fields | None = None,
    proposal: Fields | None = None,
) -> None:
    """A peer's move is wrong. The agent names that peer, and finishes without it."""
    await harness.start(holdings)
    expected = harness.expected_negotiation()
    right = next(
        turn for turn in expected.turns if (turn.sender, turn.move.kind) == (culprit, kind)
    )
    assert right.move.proposal
    changes = move or {"proposal": right.move.proposal.model_copy(update=proposal)}
    opening = [
        turn
        for turn in expected.turns
        if turn != right and (turn.move.step, turn.move.kind) == (0, "pair")
    ]
    await take_turns(harness, expected, opening)
    send_move(harness, expected, Turn(culprit, right.move.model_copy(update=changes)))
    await _expect_to_go_on_without(harness, culprit)


@case("reject.other-plan", "A1")
async def other_plan(harness: Harness) -> None:
    """A peer accepts a plan that was not negotiated."""
    expected = await start_negotiation(harness)
    await take_turns(harness, expected, expected.turns)
    await expect_accept(harness, expected)
    harness.peers["4"].send_repeatable(Accept(view=expected.view, plan="0" * 32))
    accept(harness, expected, ["2", "3"])
    await _expect_to_go_on_without(harness, "4")


async def _expect_to_go_on_without(harness: Harness, culprit: str) -> None:
    reject = await harness.expect("A1", f"a reject of {culprit}", Reject)
    wanted = (*harness.peers[culprit].address, "wrong-move")
    if (reject.id, reject.incarnation, reject.reason) != wanted:
        raise BrokenRuleError("A1", f"a reject of {wanted}", reject.model_dump_json())
    harness.peers[culprit].announce()  # it stays rejected
    await negotiate(harness, harness.expected_negotiation(without=[culprit]), "A1")


@case("reject.hearsay", "A2")
async def hearsay(harness: Harness) -> None:
    """One peer rejects another without cause."""
    expected = await start_negotiation(harness)
    id_, incarnation = harness.peers["3"].address
    harness.peers["2"].send(Reject(id=id_, incarnation=incarnation, reason="wrong-move", detail=""))
    await harness.catch_up("A2", expected.view)
    await negotiate(harness, expected, "A2")


@case("commit.waits-for-all", "A5 A4", "4")
async def waits_for_all(harness: Harness) -> None:
    """One acceptance is late, and the agent, which is the committer, waits for it."""
    expected = await start_negotiation(harness)
    await take_turns(harness, expected, expected.turns)
    await expect_accept(harness, expected)
    accept(harness, expected, list(harness.peers)[1:])
    await harness.catch_up("A5", expected.view)
    if harness.heard(Commit):
        raise BrokenRuleError("A5", "no commit before the last accept", "a commit")
    await finish(harness, expected)


@case("commit.covers-a-lost-accept", "A6 A5")
async def covers_a_lost_accept(harness: Harness) -> None:
    """No acceptance arrives. A commit of another plan does not end the view; the right one does."""
    expected = await start_negotiation(harness)
    await take_turns(harness, expected, expected.turns)
    await expect_accept(harness, expected)
    harness.peers[expected.committer].send(Commit(view=expected.view, plan="0" * 32))
    await harness.catch_up("A5", expected.view)
    harness.peers[expected.committer].send(Commit(view=expected.view, plan=expected.plan_digest))
    await expect_plan(harness, expected, "A6")
