"""`--json` still has each release's fields, and the exit codes are the same.

The results of `agent` and `watch` are compared in the mixed swarms, and those of `manifest`,
`verify` and a dry run with the stored things. Shares and backups have their own modules too.
"""

import shlex

import pytest

from support.programs import ROOT
from support.release import changed_values, lost_fields

PAPER = ROOT / "examples" / "paper.json"


@pytest.fixture
def both(release, launch, cli):
    def run(*words, code=0):
        then = launch(*words, "--json", command=release.command).result(code)
        now = cli(*words, "--json")
        assert now.code == code, now.err
        assert not lost_fields(then, now.json)
        return then, now.json

    return run


def test_solve(both):
    assert not changed_values(*both("solve", PAPER, "--cost", "1=3,2=0.5", "--fair"))


def test_solve_by_the_method_that_counts_evaluations(both):
    then, _ = both("solve", PAPER, "--method", "paper")
    assert "evaluations" in then


def test_compare(both):
    then, now = both("compare", PAPER)
    for name, method in then["methods"].items():
        assert now["methods"][name]["sum_rate"] == method["sum_rate"]


def test_swarm(both):
    then, now = both("swarm", PAPER)
    assert not changed_values(then["merges"], now["merges"])


def test_demo(both):
    _, now = both("demo", "--agents", 3, "--size", "1MiB")
    assert now["complete"]


def test_a_wrong_plan(both, tmp_path):
    plan = tmp_path / "plan.json"
    plan.write_text('{"sum_rate": 0, "rates": {"1":0, "2":0, "3":0, "4":0}, "certificate": []}')
    _, now = both("verify", PAPER, plan, code=1)
    assert now["valid"] is False


def test_bad_input(both, tmp_path):
    _, now = both("solve", tmp_path / "absent.json", code=2)
    assert "absent.json" in now["error"]


def test_a_repair_with_pieces_that_exist_nowhere(both, mosquitto, released_manifest, original):
    manifest, _ = released_manifest()
    (original / "exact.bin").unlink()
    alone = ["--broker", mosquitto, "--swarm", "s", "--id", "a", "--expect", 1]
    then, now = both("agent", *alone, "--manifest", manifest, "--dir", original, code=3)
    assert then["incomplete_files"] == now["incomplete_files"] == ["exact.bin"]


def test_conformance_with_an_agent_that_fails(both, release, mosquitto):
    # It says that it holds another packet, so that the suite has messages to show.
    liar = shlex.join(["sh", "-c", 'exec "$@" --has 99', "sh", *release.command, "agent"])
    options = ["--broker", mosquitto, "--case", "reject.rates", "--agent-cmd", liar]
    then, _ = both("conformance", *options, code=1)
    assert then["cases"][0]["wire"]


def test_the_comparisons_find_losses_and_allow_additions():
    then = {"a": 1, "list": [{"b": "x"}], "dropped": {"stale": 1}}
    more = {"a": 1.0, "list": [{"b": "x", "c": 1}], "dropped": {"stale": 1}, "d": None}
    less = {"a": "1", "list": [{}], "dropped": {}}
    assert lost_fields(then, more) == changed_values(then, more) == []
    assert lost_fields(then, less) == [".a: number", ".list[].b: str"]
    assert len(changed_values(then, less)) == 3
