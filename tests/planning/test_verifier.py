from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.protocol import InputError, Instance, Plan, PlanError, solve, verify
from mergecast.protocol.planning.verifier import shortfall
from support import instances, naive

PAPER = instances.CASE["paper-figure-1"]["clients"]


@settings(max_examples=400)
@given(instances.drawn(clients=6, packets=12), st.data())
def test_feasibility_by_flows_is_feasibility_by_cuts(holdings, data):
    rates = [data.draw(st.integers(0, 5)) for _ in holdings]
    has_sets = Instance.of(holdings).has_sets
    by_flows = not any(shortfall(has_sets, rates, seat) for seat in range(len(rates)))
    assert by_flows == (not naive.broken_cuts(holdings, dict(zip(holdings, rates, strict=True))))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rates": {"1": 1, "2": 2, "3": 1, "4": 1}}, "client '2' cannot decode"),
        ({"rates": {"1": 3, "2": 2, "3": 1, "4": 1}, "sum_rate": 7}, "not proven minimal"),
        ({"rates": {"1": 4, "2": 2, "3": -1, "4": 0}}, "negative"),
        ({"rates": {"1": 3, "2": 2}}, "'3' appears 0 times"),
        ({"sum_rate": 4}, "add up to 5"),
        ({"certificate": (("1", "2"), ("3", "4"))}, "only shows that 3"),
        ({"certificate": (("1", "2", "3", "4"),)}, "only shows that 0"),
        ({"certificate": (("1", "2"), ("2", "3", "4"))}, "'2' appears 2 times"),
        ({"certificate": (("1", "2", "3", "4"), ())}, "empty part"),
        ({"certificate": (("1", "2", "3", "4"), ("5",))}, "not a client"),
    ],
)
def test_wrong_plans_are_named(change, cause):
    with pytest.raises(PlanError, match=cause):
        verify(PAPER, replace(solve(PAPER), **change))


@pytest.mark.parametrize(
    "change",
    [{"version": 2}, {"sum_rate": "5"}, {"rates": []}, {"certificate": [1]}, {"merges": [{}]}],
)
def test_malformed_plans_are_bad_input(change):
    with pytest.raises(InputError):
        Plan.from_json({**solve(PAPER).to_json(), **change})
