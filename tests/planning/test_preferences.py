import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mergecast.protocol import InputError, Instance, solve, verify
from support import instances
from support.integer_program import FlowProgram
from support.mailroom import Mailroom
from support.plans import without_proposers


def prices(data, holdings):
    return {client: data.draw(st.sampled_from([0, 1, 1, 2, 7])) for client in holdings}


def cost_of(plan, costs):
    return sum(costs[client] * rate for client, rate in plan.rates.items())


@settings(max_examples=80)
@given(instances.drawn(clients=6, packets=20), st.data())
def test_cheapest_among_the_fewest(holdings, data):
    costs, program, ones = prices(data, holdings), FlowProgram(holdings), [1] * len(holdings)
    plan = solve(holdings, costs=costs)
    verify(holdings, plan)
    fewest = program.minimise(ones)
    assert plan.sum_rate == fewest
    assert cost_of(plan, costs) == program.minimise(list(costs.values()), [(ones, fewest)])


@settings(max_examples=60)
@given(instances.drawn(clients=6, packets=24), st.booleans(), st.data())
def test_fairest_among_the_cheapest(holdings, with_costs, data):
    costs = prices(data, holdings) if with_costs else dict.fromkeys(holdings, 1)
    plan, program = solve(holdings, costs=costs, fair=True), FlowProgram(holdings)
    verify(holdings, plan)
    cheapest = cost_of(solve(holdings, costs=costs), costs)
    assert cost_of(plan, costs) == cheapest
    bounds = [([1] * len(holdings), plan.sum_rate), (list(costs.values()), cheapest)]
    for threshold in range(max(plan.rates.values())):
        excess = sum(max(0, rate - threshold) for rate in plan.rates.values())
        assert excess == program.least_excess(threshold, bounds)


@settings(max_examples=60)
@given(instances.drawn(clients=8), st.data())
def test_agents_that_each_announce_their_own_setting_reach_the_solvers_plan(holdings, data):
    costs, instance, room = prices(data, holdings), Instance.of(holdings), Mailroom()
    asking = data.draw(st.sampled_from([None, *holdings]))
    for id_, has in zip(instance.clients, instance.has_sets, strict=True):
        room.join(id_, has, expect=len(holdings), cost=costs[id_], fair=id_ == asking)
    room.drain(random.Random(0))
    plans = [without_proposers(outcome.plans[0]) for outcome in room.outcomes.values()]
    assert plans == [solve(holdings, costs=costs, fair=bool(asking))] * len(holdings)


@pytest.mark.parametrize(
    "costs", [{"a": -1}, {"a": float("nan")}, {"a": "2"}, {"a": True}, {"z": 1}, [1]]
)
def test_bad_costs(costs):
    with pytest.raises(InputError, match="cost"):
        solve({"a": [1]}, costs=costs)
