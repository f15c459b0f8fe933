from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.protocol import InputError, Instance, Plan, bitmaps, solve, verify
from mergecast.protocol.limits import MAX_CLIENTS, MAX_PACKETS
from support import instances, naive
from support.instances import CASES, EVEN_FAMILIES, FAMILIES


def merges_with_their_parts(holdings, plan):
    partition = [(client,) for client in holdings]
    for merge in plan.merges:
        parts = [part for part in partition if part[0] in merge.members]
        yield merge, parts, partition
        partition = [part for part in partition if part not in parts] + [merge.members]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_answers(case):
    plan = solve(case["clients"])
    verify(case["clients"], plan)
    coalitions = [list(map(int, merge.members)) for merge in plan.merges]
    assert plan.sum_rate == case["sum_rate"]
    if "rates" in case:
        assert list(plan.rates.values()) == case["rates"]
        assert coalitions == case["coalitions"]
    if "first_coalitions" in case:
        assert coalitions[:2] == case["first_coalitions"]


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=120)
@given(data=st.data())
def test_sum_is_the_all_partitions_formula_and_every_merge_meets_every_cut(family, data):
    holdings = data.draw(instances.drawn([family]))
    plan = solve(holdings)
    assert plan.sum_rate == sum(plan.rates.values()) == naive.minimum(holdings)
    for rates in [plan.rates, *(merge.rates for merge in plan.merges)]:
        assert naive.broken_cuts(holdings, rates) == []


@settings(max_examples=400)
@given(instances.drawn(FAMILIES + EVEN_FAMILIES, clients=8))
def test_each_merge_is_the_best_pair_or_a_minimal_set(holdings):
    for merge, parts, partition in merges_with_their_parts(holdings, solve(holdings)):

        def xi(parts, alpha=merge.alpha):
            return naive.xi(holdings, alpha, parts)

        best = min(
            combinations(partition, 2),
            key=lambda pair: (xi(pair), sorted(int(part[0]) for part in pair)),
        )
        if xi(best) < 0:
            assert set(parts) == set(best)
        else:
            assert xi(parts) < 0 or parts == partition
            assert all(xi(subset) >= 0 for subset in naive.proper_subsets(parts))


@settings(max_examples=150)
@given(instances.drawn(clients=60, packets=200))
def test_larger_plans_prove_themselves_and_survive_json(holdings):
    plan = solve(holdings)
    verify(holdings, plan)
    assert Plan.from_json(plan.to_json()) == plan


@given(st.sets(st.integers(0, 300), min_size=1), st.data())
def test_highest_members_of_a_bitmap(numbers, data):
    count = data.draw(st.integers(0, len(numbers) + 2))
    kept, found = bitmaps.up_to(bitmaps.from_numbers(numbers), count)
    assert bitmaps.to_numbers(kept)[::-1] == sorted(numbers, reverse=True)[:count]
    assert found == min(count, len(numbers))


def test_clients_are_ordered_by_length_then_text():
    assert Instance.of({"10": [], "b": [], "2": []}).clients == ("2", "b", "10")


def test_a_number_and_its_text_are_one_packet():
    assert Instance.of({"a": [7, "x"], "b": ["7", "x", "x"]}).packet_count == 2


def test_baselines():
    instance = Instance.of({"a": [1, 2, 3], "b": [1], "c": [1, 2]})
    assert (instance.uncoded_broadcast, instance.unicast) == (2, 3)


@pytest.mark.parametrize(
    ("holdings", "cause"),
    [
        ({}, "no clients"),
        ({1: [], "1": []}, "twice"),
        ({"a/b": []}, "'/'"),
        ({"+": []}, "'\\+'"),
        ({"a\x1b": []}, "control"),
        ({"": []}, "1 to 64"),
        ({"a": "abc"}, "list of packets"),
        ({"a": [1.0]}, "1.0"),
        ({"a": [1, True]}, "True"),
        ({"a": [[1]]}, "whole numbers or names"),
        (dict.fromkeys(range(MAX_CLIENTS + 1), ()), "limit"),
        ({"a": range(MAX_PACKETS + 1)}, "limit"),
    ],
)
def test_bad_holdings_are_refused_with_the_cause(holdings, cause):
    with pytest.raises(InputError, match=cause):
        solve(holdings)
