"""Agents that come, go and share ids."""

from mergecast.conformance import reference
from mergecast.conformance.cases.catalog import APPENDIX, case
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.harness import EARLIEST, LATEST, Harness
from mergecast.conformance.rules import BrokenRuleError
from mergecast.conformance.steps import (
    accept,
    commit,
    expect_accept,
    expect_plan,
    finish,
    moves_made,
    negotiate,
    send_move,
    take_turns,
)
from mergecast.protocol.messages.models import Move, Moves, Probe, Reject


async def start_negotiation(harness: Harness, **options: float) -> ExpectedNegotiation:
    """Start the paper's four clients, and stop at the subject's first move."""
    await harness.start(APPENDIX, absent=(), **options)
    expected = harness.expected_negotiation()
    await take_turns(
        harness, expected, [next(turn for turn in expected.turns if turn.sender == harness.id)]
    )
    return expected


@case("view.waits-for-expected", "V2")
async def waits_for_expected(harness: Harness) -> None:
    """Three of four agents are there, and the agent does not start."""
    await harness.start(APPENDIX, absent=["4"])
    await harness.catch_up("L1")
    if moves_made(harness):
        raise BrokenRuleError("V2", "no move with three of four agents", "a move")
    harness.peers["4"].announce()
    await negotiate(harness, harness.expected_negotiation())


@case("view.follows-a-running-swarm", "V2 V7")
async def follows(harness: Harness) -> None:
    """Fewer agents than expected are there, but they already speak in a view with this one."""
    await harness.start(APPENDIX, expect=9)
    expected = harness.expected_negotiation()
    send_move(harness, expected, next(turn for turn in expected.turns if turn.sender != harness.id))
    await negotiate(harness, expected, "V2")


@case("view.join", "V4")
async def join(harness: Harness) -> None:
    """A fifth agent joins during the negotiation."""
    await start_negotiation(harness)
    harness.add_peer("5", [2, 9]).announce()
    await negotiate(harness, harness.expected_negotiation(), "V4")


@case("view.departure", "V4")
async def departure(harness: Harness) -> None:
    """A member leaves during the negotiation."""
    await start_negotiation(harness)
    await harness.catch_up("L1")
    harness.peers["3"].withdraw()
    await negotiate(harness, harness.expected_negotiation(without=["3"]), "V4")


@case("view.has-set-changes", "V4")
async def has_set_changes(harness: Harness) -> None:
    """A member announces a larger has-set during the negotiation."""
    await start_negotiation(harness)
    harness.peers["4"].hello = reference.hello(range(1, 7))
    harness.peers["4"].announce()
    await negotiate(harness, harness.expected_negotiation(), "V4")


@case("view.stale-messages", "V6")
async def stale(harness: Harness) -> None:
    """Moves that would be wrong in this view arrive under the name of another."""
    expected = await start_negotiation(harness)
    wrong = Move(generation=0, step=0, kind="pair", history="1" * 32, proposal=None)
    for peer in harness.peers.values():
        peer.send(Moves(view="0" * 32, moves=(wrong,)))
    await negotiate(harness, expected, "V6")


@case("view.early-messages", "V7", "4")
async def early(harness: Harness) -> None:
    """Two members' moves arrive before the last announcement, and are never repeated."""
    await harness.start(APPENDIX, absent=["3"])
    expected = harness.expected_negotiation()
    ahead = [turn for turn in expected.turns if turn.sender in "12" and not turn.move.step]
    for turn in ahead:
        harness.peers[turn.sender].answers = False
        send_move(harness, expected, turn)
    harness.peers["3"].announce()
    await take_turns(
        harness, expected, [turn for turn in expected.turns if turn not in ahead], "V7"
    )
    await expect_accept(harness, expected, "V7")
    await finish(harness, expected)


@case("view.finished-member-leaves", "V5")
async def finished_member_leaves(harness: Harness) -> None:
    """A member accepts and leaves while another's acceptance is still on its way."""
    expected = await start_negotiation(harness)
    await take_turns(harness, expected, expected.turns)
    await expect_accept(harness, expected)
    leaver = next(id_ for id_ in harness.peers if id_ != expected.committer)
    accept(harness, expected, [leaver])
    harness.peers[leaver].withdraw()
    since = len(harness.wire.heard)
    probe = await harness.expect("L2", "a probe", Probe, since=since)  # later than any settle time
    if probe.view != expected.view:
        raise BrokenRuleError("V5", f"it to stay in view {expected.view}", f"view {probe.view}")
    accept(harness, expected, set(expected.ids) - {leaver})
    await commit(harness, expected)
    await expect_plan(harness, expected, "V5")


@case("view.later-namesake", "V8")
async def later_namesake(harness: Harness) -> None:
    """A later agent announces the same id."""
    expected = await start_negotiation(harness)
    namesake = harness.add_peer(harness.id, [1], LATEST)
    namesake.announce()
    wanted = (harness.id, LATEST, "duplicate-id")
    await harness.expect(
        "V8", f"a reject of {wanted}", Reject, lambda r: (r.id, r.incarnation, r.reason) == wanted
    )
    await negotiate(harness, expected, "V8")


@case("view.earlier-namesake", "V9 C2")
async def earlier_namesake(harness: Harness) -> None:
    """An earlier agent has the same id, and says so."""
    await harness.start(APPENDIX, absent=APPENDIX)
    owner = harness.add_peer(harness.id, [1], EARLIEST)
    owner.announce()
    id_, incarnation = harness.address
    owner.send(Reject(id=id_, incarnation=incarnation, reason="duplicate-id", detail="taken"))
    await harness.expect_exit("V9", 2)


@case("view.nobody-comes", "C2 T4")
async def nobody_comes(harness: Harness) -> None:
    """The expected peers never come."""
    await harness.start(APPENDIX, absent=APPENDIX, timeout=2)
    await harness.expect_exit("C2", 1)
