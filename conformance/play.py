"""Going through a script: the peers say their lines, and the subject must say its own."""

from collections.abc import Iterable

from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.script import Line, Script
from mergecast.conformance.stage import Stage
from mergecast.protocol.messages.models import Accept, Commit, Move, Moves


async def play(stage: Stage, script: Script, rule: str | None = None) -> None:
    """The whole negotiation, to the subject's exit. Silence is blamed on `rule`, if given."""
    await play_lines(stage, script, script.lines, rule)
    await expect_accept(stage, script, rule)
    await finish(stage, script)


async def play_lines(
    stage: Stage, script: Script, lines: Iterable[Line], rule: str | None = None
) -> None:
    for line in lines:
        if line.speaker == stage.id:
            await _expect_move(stage, script, line.move, rule)
        else:
            say(stage, script, line)


def say(stage: Stage, script: Script, line: Line) -> None:
    stage.peers[line.speaker].state(Moves(view=script.view, moves=(line.move,)))


def accept(stage: Stage, script: Script, ids: Iterable[str], first_seed: int = 0) -> None:
    message = Accept(view=script.view, plan=script.plan_digest, seeds=script.seeds(first_seed))
    for id_ in ids:
        if id_ != stage.id:
            stage.peers[id_].state(message)


def moves_made(stage: Stage, view: str | None = None) -> list[Move]:
    return [m for sent in stage.heard(Moves) if view in (None, sent.view) for m in sent.moves]


async def expect_accept(stage: Stage, script: Script, rule: str | None = None) -> Accept:
    accepted = await stage.expect(
        rule or "A3", "an accept", Accept, lambda message: message.view == script.view
    )
    if accepted.plan != script.plan_digest:
        raise BrokenRuleError("A3", f"plan {script.plan_digest}", f"plan {accepted.plan}")
    allowed = [line.move for line in script.lines if line.speaker == stage.id]
    for move in moves_made(stage, script.view):
        if move not in allowed:
            raise BrokenRuleError("N5", "no move out of turn", move.model_dump_json())
    return accepted


async def finish(stage: Stage, script: Script) -> None:
    """From the subject's acceptance to its exit."""
    accept(stage, script, script.ids)
    await commit(stage, script)
    await expect_plan(stage, script, "C1")


async def commit(stage: Stage, script: Script) -> None:
    if script.committer != stage.id:
        stage.peers[script.committer].state(Commit(view=script.view, plan=script.plan_digest))
    elif len(script.ids) > 1:
        wanted = (script.view, script.plan_digest)
        await stage.expect("A4", "a commit", Commit, lambda sent: (sent.view, sent.plan) == wanted)


async def expect_plan(stage: Stage, script: Script, rule: str) -> None:
    (plan,) = script.plans
    await stage.expect_result(rule, {"sum_rate": plan.sum_rate, "rates": plan.rates})


async def _expect_move(stage: Stage, script: Script, wanted: Move, rule: str | None) -> None:
    def made() -> Move | None:
        turn = (wanted.generation, wanted.step, wanted.kind)
        moves = moves_made(stage, script.view)
        return next((m for m in moves if (m.generation, m.step, m.kind) == turn), None)

    expected = wanted.model_dump_json()
    try:
        move = await stage.until(rule or ("N1" if wanted.kind == "pair" else "N8"), expected, made)
    except BrokenRuleError:
        if not rule and moves_made(stage) and not moves_made(stage, script.view):
            observed = f"view {stage.heard(Moves)[-1].view}"
            raise BrokenRuleError("V3", f"view {script.view}", observed) from None
        raise
    if move != wanted:
        raise BrokenRuleError(_rule_for(wanted, move), expected, move.model_dump_json())


def _rule_for(wanted: Move, made: Move) -> str:
    """The rule that the first difference points to."""
    if made.history != wanted.history:
        return "N6"
    if not made.proposal or not wanted.proposal or made.proposal.parts != wanted.proposal.parts:
        return "N1" if wanted.kind == "pair" else "N8"
    return "N4" if made.proposal.rates != wanted.proposal.rates else "N7"
