"""Honest peers, and the agent under test in one seat after another."""

from collections.abc import Mapping, Sequence

from mergecast.conformance.cases.catalog import APPENDIX, FIGURE_1, case
from mergecast.conformance.harness import Harness
from mergecast.conformance.rules import BrokenRuleError, blaming
from mergecast.conformance.steps import (
    expect_accept,
    finish,
    moves_made,
    negotiate,
    send_move,
    take_turns,
)
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.planning.preferences import UNIT_PRICE

RING = {str(n): [n, n % 14 + 1] for n in range(1, 15)}
EQUALS = {str(n): [1, 2, 3] for n in range(1, 5)} | {"5": [4]}
ODD_IDS = {"10": [0, 9], "2": [0, 1], "b": [1, 17], "é": [9, 17], "A b": []}
CAMPS = {
    "1": [0, 1, 2, 4, 6, 8, 9],
    "2": [0, 3, 4, 10, 12, 13, 5],
    "3": [0, 1, 3, 4, 6, 7, 8, 9, 10],
    "4": [0, 3, 8, 10, 12, 13],
    "5": [0, 1, 2, 3, 4, 6, 7, 8, 9, 10],
    "6": [0, 3, 4, 8, 10, 12, 11],
    "7": [0, 2, 3, 6, 7, 8, 9, 10, 13],
}
RISING = {
    "1": [1, 2, 4, 6, 7],
    "2": [0, 5, 9, 10, 11],
    "3": [3, 5, 6, 8, 11, 12],
    "4": [1, 2, 3, 4, 6, 7, 11],
    "5": [0, 5, 9, 10, 13],
    "6": [3, 5, 6, 8, 11, 12],
    "7": [1, 2, 3, 4, 6, 7, 10, 11],
}
SHRINKING = {
    "1": [3, 4, 5, 6, 9, 11, 13],
    "2": [2, 3, 7, 10, 11, 12],
    "3": [1, 2, 4, 7, 8, 10, 13],
    "4": [0, 2, 4, 6, 11, 13],
    "5": [3, 6, 7, 11, 12],
    "6": [0, 1, 2, 4, 7, 9, 10, 12],
    "7": [0, 2, 3, 4, 5, 11, 12],
}
ALIKE = {"1": [1, 2, 3, 4], "2": [1, 2, 3, 5], "3": [1, 2, 4, 5], "4": [1]}
UNEVEN = {"1": [1, 4, 5, 6], "2": [3, 4, 6], "3": [2, 3, 5], "4": [2, 3, 4, 6]}
"""Without a wish for fairness, its rates are not the fairest."""


@case("plan.alone", "V3 A3 C1", holdings={"1": [1, 2]})
@case("plan.empty-has-set", "V1 V3", holdings={"1": [], "2": [1, 2], "3": [2, 3]})
@case("plan.nothing-to-send", "N1 N3", "2", holdings={"1": [1], "2": [1], "3": [1]})
@case("plan.seat-order", "V3", "10", holdings=ODD_IDS)
@case("plan.ties-first", "N1 N3 N5", "1", holdings=EQUALS)
@case("plan.ties-last", "N1 N3 N5", "4", holdings=EQUALS)
@case("plan.large-coalitions", "N4", "2", holdings=CAMPS)
@case("plan.alpha-rises", "N7", "6", holdings=RISING)
@case("search.first-share", "N8", "6", holdings=RING)
@case("search.middle-share", "N8", "12", holdings=RING)
@case("search.last-share", "N8 N4", "14", holdings=RING)
@case("search.listener", "N5", "3", holdings=RING)
@case("search.minimal-set", "N8 N4", "7", holdings=SHRINKING)
async def honest(harness: Harness, holdings: Mapping[str, Sequence[int]]) -> None:
    """With honest peers, every move is the specified one."""
    await harness.start(holdings)
    await negotiate(harness, harness.expected_negotiation())


for _seat in FIGURE_1:
    _RULES = "T1 T2 T4 M1 M2 N1 N4 N5 N6 A3 C1"
    case(f"paper.figure-1.seat-{_seat}", f"{_RULES} N8", _seat, holdings=FIGURE_1)(honest)
    case(f"paper.appendix.seat-{_seat}", f"{_RULES} N3", _seat, holdings=APPENDIX)(honest)


@case("order.waits-for-offers", "N2", "3")
async def waits_for_offers(harness: Harness) -> None:
    """One member's first offer is late, and the agent makes no second move until it comes."""
    await harness.start(APPENDIX)
    expected = harness.expected_negotiation()
    late = next(turn for turn in expected.turns if turn.sender == "4")
    await take_turns(
        harness, expected, [turn for turn in expected.turns if not turn.move.step and turn != late]
    )
    await harness.catch_up("N2", expected.view)
    if early := [move for move in moves_made(harness) if move.step]:
        raise BrokenRuleError("N2", "no move past step 0 yet", early[0].model_dump_json())
    await negotiate(harness, expected)


@case("order.reversed", "N9", "4")
async def reversed_order(harness: Harness) -> None:
    """Each peer's moves all arrive at once, the peers in reverse, and are never repeated."""
    await harness.start(APPENDIX)
    expected = harness.expected_negotiation()
    own = [turn for turn in expected.turns if turn.sender == harness.id]
    await take_turns(harness, expected, own[:1])
    for turn in sorted(expected.turns, key=lambda turn: turn.sender, reverse=True):
        if turn not in own:
            harness.peers[turn.sender].answers = False
            send_move(harness, expected, turn)
    await take_turns(harness, expected, own, "N9")
    await expect_accept(harness, expected, "N9")
    await finish(harness, expected)


@case("preference.cheapest", "P1 P2", "3", prices={"1": 5_000_000, "2": 500_000}, own=2.5)
@case("preference.fairest", "P2", "3", holdings=UNEVEN, fair="4")
@case("preference.both", "P2", "3", prices={"1": 2_000_000}, fair="2")
async def preferences(
    harness: Harness,
    holdings: Mapping[str, Sequence[int]] = ALIKE,
    prices: Mapping[str, int] | None = None,
    own: float = 1,
    fair: str = "",
) -> None:
    """Members announce prices, or ask for fairness, and the last merge's rates follow."""
    await harness.start(holdings, absent=holdings, cost=own)
    if (announced := harness.heard(Hello)[0].cost) != own * UNIT_PRICE:
        raise BrokenRuleError("P1", f"cost {own * UNIT_PRICE:.0f}", f"cost {announced}")
    for id_, peer in harness.peers.items():
        terms = {"cost": (prices or {}).get(id_, UNIT_PRICE), "fair": id_ == fair}
        peer.hello = peer.hello.model_copy(update=terms)
        peer.announce()
    expected = harness.expected_negotiation()
    for turn in expected.turns:
        is_last = turn.move.proposal and len(turn.move.proposal.rates) == len(holdings)
        with blaming("P2", instead_of="N4" if is_last else ""):
            await take_turns(harness, expected, [turn], "P2")
    await expect_accept(harness, expected, "P2")
    await finish(harness, expected)
