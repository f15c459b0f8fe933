import pytest
from hypothesis import given, settings

from mergecast.protocol import InputError, solve, solve_by, verify
from support import instances, naive
from support.instances import CASE, CASES

PAPERS_OWN = [case for case in CASES if "rates" in case]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_answers(case):
    verify(case["clients"], solve_by("sfm", case["clients"]).as_plan())
    fractional = solve_by("dv", case["clients"]).sum_rate
    assert case["sum_rate"] - 1 < fractional <= case["sum_rate"]
    assert str(fractional) == case.get("fractional_sum_rate", str(fractional))


@pytest.mark.parametrize("case", PAPERS_OWN, ids=lambda case: case["name"])
def test_the_papers_method_gives_the_papers_examples(case):
    solution = solve_by("paper", case["clients"])
    assert (list(solution.rates.values()), solution.flaw) == (case["rates"], None)
    assert [list(map(int, merge.members)) for merge in solution.merges] == case["coalitions"]


def test_divide_and_conquer_gives_the_papers_examples():
    rates = [solve_by("dv", case["clients"]).to_json()["rates"] for case in PAPERS_OWN]
    assert [list(each.values()) for each in rates] == [["7/3", "4/3", "1/3", "1/3"], [*"2211"]]


@settings(max_examples=250)
@given(instances.drawn(clients=6))
def test_every_method_against_the_definitions(holdings):
    verify(holdings, solve_by("sfm", holdings).as_plan())
    split, chance, printed = (solve_by(name, holdings) for name in ("dv", "random", "paper"))
    assert split.sum_rate == naive.fractional_minimum(holdings)
    assert not naive.broken_cuts(holdings, split.rates)
    assert not naive.broken_cuts(holdings, chance.rates)
    is_right = printed.sum_rate == naive.minimum(holdings) and not naive.broken_cuts(
        holdings, printed.rates
    )
    assert is_right == (printed.flaw is None)


def test_the_papers_method_says_when_it_fails_and_refuses_too_much_work():
    traps = [CASE[f"rates-trap-{number}"]["clients"] for number in (1, 2, 3)]
    assert any("cannot decode" in (solve_by("paper", trap).flaw or "") for trap in traps)
    with pytest.raises(InputError, match="limit"):
        solve_by("paper", instances.holdings(instances.ring, 0, 400, 400))


def test_the_random_scheme_is_seeded_and_mostly_minimal():
    holdings = CASE["rates-trap-1"]["clients"]
    solutions = [solve_by("random", holdings, seed=seed) for seed in range(60)]
    assert solutions[7] == solve_by("random", holdings, seed=7)
    assert sum(each.sum_rate == solve(holdings).sum_rate for each in solutions) >= 50
