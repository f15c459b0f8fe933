import numpy as np
import pytest

from mergecast.protocol import InputError, Instance, bitmaps, solve, verify
from mergecast.protocol.limits import MAX_CLIENTS, MAX_PACKETS

MATRIX = [[1, 0, 1, 0], [0, 0, 1, 1], [0, 0, 0, 0]]


def named(instance):
    return {
        client: {instance.packets[bit] for bit in bitmaps.to_numbers(has)}
        for client, has in zip(instance.clients, instance.has_sets, strict=True)
    }


@pytest.mark.parametrize(
    "holdings",
    [
        [{1, 3}, {3, 4}, set()],
        ([1, 3], ("3", "4"), range(0)),
        [np.array([1, 3]), np.array([3, 4]), []],
        {1: [1, 3], 2: [3, 4], 3: []},
        MATRIX,
        dict(enumerate(MATRIX, 1)),
        [list(map(str, row)) for row in MATRIX],
        *(np.array(MATRIX, kind) for kind in (bool, int, float)),
        np.array(MATRIX, bool).tolist(),
        list(np.array(MATRIX, bool)),
    ],
)
def test_every_shape_gives_the_same_instance(holdings):
    assert named(Instance.of(holdings)) == {"1": {"1", "3"}, "2": {"3", "4"}, "3": set()}
    plan = solve(holdings)
    verify(holdings, plan)
    assert plan.sum_rate == 3


@pytest.mark.parametrize(
    ("holdings", "expected"),
    [
        ([{0}, {1}], {"1": {"0"}, "2": {"1"}}),
        ([[0], [0, 1]], {"1": {"0"}, "2": {"0", "1"}}),
        ({"a": [0], "b": [1]}, {"a": {"0"}, "b": {"1"}}),
        ([[1, 1], [0, 1]], {"1": {"1", "2"}, "2": {"2"}}),
        (np.eye(2), {"1": {"1"}, "2": {"2"}}),
        ([[True], [False]], {"1": {"1"}, "2": set()}),
        ([[], []], {"1": set(), "2": set()}),
    ],
)
def test_zeros_and_ones_with_one_reading(holdings, expected):
    assert named(Instance.of(holdings)) == expected


@pytest.mark.parametrize(
    ("holdings", "cause"),
    [
        ([[0, 1], [1, 0]], "packets 0 and 1.*astype"),
        (np.eye(2, dtype=int), "packets 0 and 1.*astype"),
        (np.array([[1, 2], [2, 3]]), "more than 0 and 1.*set"),
        ([[1, 0, 1], [0, 1]], "differ in length"),
        ([[1, 0, 1, 0], [0, 2, 1, 1]], "other values"),
        ([[1, 0, 1], [0, 2, 1]], "other values"),
        ([[True, False], [True]], "row 2 has 1"),
        (np.zeros((2, 2, 2), bool), "expected clients"),
        ("abc", "expected clients"),
        ([1, 2], "list of packets"),
        ([], "no clients"),
        (np.ones((MAX_CLIENTS + 1, 1), bool), "limit"),
        (np.ones((1, MAX_PACKETS + 1), bool), "limit"),
    ],
)
def test_doubtful_and_bad_shapes_are_refused(holdings, cause):
    with pytest.raises(InputError, match=cause):
        Instance.of(holdings)


def test_packet_names_are_kept_but_not_compared():
    instance = Instance.of({"a": ["x", 7]})
    assert Instance.of(instance).packets == ("x", "7")
    assert instance == Instance.of({"a": [1, 2]})


def test_a_column_that_nobody_holds_is_no_packet():
    assert Instance.of(MATRIX).packets == ("1", "3", "4")
