"""A result reports the first agreed plan, unless pulls did that plan's work."""

from types import SimpleNamespace

import pytest

from mergecast.protocol.session.first_plan import FirstPlan


def view(sum_rate):
    return SimpleNamespace(
        negotiator=SimpleNamespace(sum_rate=sum_rate), seating=SimpleNamespace(seats={"member": 0})
    )


@pytest.mark.parametrize(
    ("sum_rate", "is_concluded", "pulling", "stands"),
    [
        (0, True, set(), True),
        (0, False, {"newcomer"}, False),
        (9, False, {"newcomer"}, True),
        (9, False, {"member"}, False),
        (9, True, {"member"}, True),
    ],
)
def test_which_plan_stands(sum_rate, is_concluded, pulling, stands):
    plan, first, second = FirstPlan(), view(sum_rate), view(5)
    plan.on_agreed(first, has_direct_data=False)
    if is_concluded:
        plan.on_concluded()
    plan.note_pulling(pulling, first)
    plan.on_agreed(second, has_direct_data=bool(pulling))
    assert plan.view is (first if stands else second)


def test_a_plan_that_is_agreed_after_a_member_left_for_pulls_gives_way():
    plan, first, second = FirstPlan(), view(9), view(0)
    plan.note_pulling({"member"}, first)
    for each in (first, second):
        plan.on_agreed(each, has_direct_data=True)
    assert plan.view is second
