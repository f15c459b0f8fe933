import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.protocol import solve
from mergecast.protocol.interface.actions import Failed
from mergecast.protocol.interface.events import Left
from mergecast.protocol.negotiation import merging
from mergecast.protocol.planning import partition
from mergecast.protocol.planning.coalition import Coalition
from support import instances
from support.instances import CASE, CASES
from support.mailroom import Mailroom
from support.plans import without_proposers

PAPER = CASE["paper-figure-1"]["clients"]
APPENDIX = CASE["paper-appendix-4x8"]["clients"]


def assert_all_reach_the_solvers_plan(room, holdings):
    plans = [room.outcomes[client].plans[0] for client in holdings]
    assert all(plan == plans[0] for plan in plans)
    assert without_proposers(plans[0]) == solve(holdings)


@settings(max_examples=300)
@given(instances.drawn(clients=10), st.integers(0, 2**32), st.sampled_from([0, 0.3]))
def test_any_delivery_order_with_duplicates_gives_the_solvers_plan(holdings, seed, duplicates):
    room = Mailroom.of(holdings)
    room.drain(random.Random(seed), duplicates)  # the clock stands still: no timer may be needed
    assert_all_reach_the_solvers_plan(room, holdings)
    assert room.retained == {}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_cases(case):
    room = Mailroom.of(case["clients"])
    room.drain()
    assert_all_reach_the_solvers_plan(room, case["clients"])


@pytest.mark.parametrize("clients", [2, 3, 4, 6, 10, 20, 40])
def test_uniform_has_sets_take_at_most_five_publishes_each(clients):
    for seed in range(5):
        room = Mailroom.of(instances.holdings(instances.uniform, seed, clients, 50))
        room.drain()
        assert len(room.outcomes) == clients
        assert len(room.published) <= 5 * clients


@pytest.mark.parametrize("family", [*instances.FAMILIES, instances.ring])
def test_no_family_takes_ten_publishes_each(family):
    room = Mailroom.of(instances.holdings(family, 1, 30, 300))
    room.drain()
    assert len(room.outcomes) == 30
    assert len(room.published) < 10 * 30


def test_the_proposers_role_moves_around():
    room = Mailroom.of(instances.holdings(instances.uniform, 1, 20, 50))
    proposers = [merge.proposer for merge in room.run()["1"].plans[0].merges]
    assert len(set(proposers)) >= len(proposers) - 1 > 10


def test_a_search_round_is_shared_out():
    room = Mailroom.of(instances.holdings(instances.ring, 0, 24, 24))
    room.drain()
    searchers = {each.topic for each in room.published if b'"search"' in each.payload}
    assert len(searchers) == 4


def corrupting(culprit, kind, change):
    def tamper(sender, message):
        for move in message.get("moves", []) if sender == culprit else []:
            if move["kind"] == kind:
                move.update(change(move))
        return message

    return tamper


def proposing(**fields):
    return lambda move: {"proposal": {**move["proposal"], **fields}}


@pytest.mark.parametrize(
    ("holdings", "culprit", "kind", "change", "cause"),
    [
        (APPENDIX, "1", "pair", proposing(rates=[1, 0]), "wrong rates"),
        (APPENDIX, "2", "pair", proposing(xi=-9), "sizes or ξ"),
        (APPENDIX, "2", "pair", proposing(sizes=[1, 1]), "sizes or ξ"),
        (APPENDIX, "2", "pair", proposing(parts=[1, 9]), "do not exist"),
        (APPENDIX, "2", "pair", proposing(parts=[1, 1]), "do not exist"),
        (APPENDIX, "2", "pair", proposing(parts=[0, 2], sizes=[5, 6], xi=-3), "its own"),
        (APPENDIX, "4", "pair", lambda move: {"history": "0" * 32}, "history"),
        (PAPER, "3", "search", proposing(rates=[2, 2, 1]), "wrong rates"),
        (PAPER, "3", "search", proposing(parts=[0, 1], sizes=[5, 4], xi=0), "not negative"),
    ],
)
def test_a_wrong_move_is_rejected_by_name_and_the_rest_finish(
    holdings, culprit, kind, change, cause
):
    room = Mailroom.of(holdings)
    room.tamper = corrupting(culprit, kind, change)
    room.run()
    honest = {client: has for client, has in holdings.items() if client != culprit}
    assert_all_reach_the_solvers_plan(room, honest)
    for client in honest:
        gone = [event for event in room.events[client] if isinstance(event, Left)]
        assert any(event.id == culprit and cause in event.reason for event in gone)


def test_a_false_none_is_traced_to_its_share(monkeypatch):
    holdings = {  # clients 1, 2 and 5 must merge first, and they lie in the share of client 6
        "1": [1, 2, 3, 5, 6, 13, 22, 23],
        "2": [1, 5, 6, 10, 11, 12, 13, 14, 19, 20, 21],
        "3": [15, 16, 17, 18],
        "4": [0, 15, 16, 17, 18],
        "5": [4, 10, 11, 12, 22, 23],
        "6": [4, 7, 8, 9, 15, 16, 17, 18, 22, 23],
        "7": [1, 4, 5, 14],
        "8": [14, 19, 20, 21],
    }
    monkeypatch.setattr(merging, "search_share", lambda *_: None)
    room = Mailroom.of(holdings)
    room.drain()
    rejects = [json.loads(each.payload) for each in room.published if b'"reject"' in each.payload]
    assert {(each["id"], "'none'" in each["detail"]) for each in rejects} == {("6", True)}


def test_agents_refuse_a_plan_that_shared_code_got_wrong(monkeypatch):
    def lopsided(parts, has_sets, merged=partition.rates.merged):
        right = merged(parts, has_sets)
        rates = (0,) * (len(right.rates) - 1) + (sum(right.rates),)
        return Coalition(right.members, rates, right.has, right.size)

    monkeypatch.setattr(partition.rates, "merged", lopsided)
    outcome = Mailroom.of({"a": [1], "b": [2]}).run()["b"]
    assert isinstance(outcome, Failed)
    assert "could not decode" in str(outcome.error)
