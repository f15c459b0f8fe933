"""The steps of a negotiation: the peers make their moves, and the subject must make its own."""

from collections.abc import Iterable

from mergecast.conformance.expected import ExpectedNegotiation, Turn
from mergecast.conformance.harness import Harness
from mergecast.conformance.rules import BrokenRuleError
from mergecast.protocol.messages.models import Accept, Commit, Move, Moves


async def negotiate(
    harness: Harness, expected: ExpectedNegotiation, rule: str | None = None
) -> None:
    """The whole negotiation, to the subject's exit. Silence is blamed on `rule`, if given."""
    await take_turns(harness, expected, expected.turns, rule)
    await expect_accept(harness, expected, rule)
    await finish(harness, expected)


async def take_turns(
    harness: Harness, expected: ExpectedNegotiation, turns: Iterable[Turn], rule: str | None = None
) -> None:
    for turn in turns:
        if turn.sender == harness.id:
            await _expect_move(harness, expected, turn.move, rule)
        else:
            send_move(harness, expected, turn)


def send_move(harness: Harness, expected: ExpectedNegotiation, turn: Turn) -> None:
    harness.peers[turn.sender].send_repeatable(Moves(view=expected.view, moves=(turn.move,)))


def accept(
    harness: Harness, expected: ExpectedNegotiation, ids: Iterable[str], first_seed: int = 0
) -> None:
    message = Accept(
        view=expected.view, plan=expected.plan_digest, seeds=expected.seeds(first_seed)
    )
    for id_ in ids:
        if id_ != harness.id and id_ in expected.speakers:
            harness.peers[id_].send_repeatable(message)


def moves_made(harness: Harness, view: str | None = None) -> list[Move]:
    return [m for sent in harness.heard(Moves) if view in (None, sent.view) for m in sent.moves]


async def expect_accept(
    harness: Harness, expected: ExpectedNegotiation, rule: str | None = None
) -> Accept:
    accepted = await harness.expect(
        rule or "A3", "an accept", Accept, lambda message: message.view == expected.view
    )
    if accepted.plan != expected.plan_digest:
        raise BrokenRuleError("A3", f"plan {expected.plan_digest}", f"plan {accepted.plan}")
    allowed = [turn.move for turn in expected.turns if turn.sender == harness.id]
    for move in moves_made(harness, expected.view):
        if move not in allowed:
            raise BrokenRuleError("N5", "no move out of turn", move.model_dump_json())
    return accepted


async def finish(harness: Harness, expected: ExpectedNegotiation) -> None:
    """From the subject's acceptance to its exit."""
    accept(harness, expected, expected.ids)
    await commit(harness, expected)
    await expect_plan(harness, expected, "C1")


async def commit(harness: Harness, expected: ExpectedNegotiation) -> None:
    if expected.committer != harness.id:
        harness.peers[expected.committer].send_repeatable(
            Commit(view=expected.view, plan=expected.plan_digest)
        )
    elif len(expected.ids) > 1:
        wanted = (expected.view, expected.plan_digest)
        await harness.expect(
            "A4", "a commit", Commit, lambda sent: (sent.view, sent.plan) == wanted
        )


async def expect_plan(harness: Harness, expected: ExpectedNegotiation, rule: str) -> None:
    (plan,) = expected.plans
    await harness.expect_result(rule, {"sum_rate": plan.sum_rate, "rates": plan.rates})


async def _expect_move(
    harness: Harness, expected: ExpectedNegotiation, wanted: Move, rule: str | None
) -> None:
    def made() -> Move | None:
        turn = (wanted.generation, wanted.step, wanted.kind)
        moves = moves_made(harness, expected.view)
        return next((m for m in moves if (m.generation, m.step, m.kind) == turn), None)

    described = wanted.model_dump_json()
    try:
        move = await harness.until(
            rule or ("N1" if wanted.kind == "pair" else "N8"), described, made
        )
    except BrokenRuleError:
        if not rule and moves_made(harness) and not moves_made(harness, expected.view):
            observed = f"view {harness.heard(Moves)[-1].view}"
            raise BrokenRuleError("V3", f"view {expected.view}", observed) from None
        raise
    if move != wanted:
        raise BrokenRuleError(_rule_for(wanted, move), described, move.model_dump_json())


def _rule_for(wanted: Move, made: Move) -> str:
    """The rule that the first difference points to."""
    if made.history != wanted.history:
        return "N6"
    if not made.proposal or not wanted.proposal or made.proposal.parts != wanted.proposal.parts:
        return "N1" if wanted.kind == "pair" else "N8"
    return "N4" if made.proposal.rates != wanted.proposal.rates else "N7"
