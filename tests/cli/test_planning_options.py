import json

import pytest

from support.instances import CASE
from support.programs import ROOT

PAPER = ROOT / "examples" / "paper.json"


def test_compare_puts_every_method_side_by_side(cli):
    methods = cli("compare", PAPER, "--json").json["methods"]
    sums = {name: result["sum_rate"] for name, result in methods.items()}
    assert sums == {"im": 5, "paper": 5, "sfm": 5, "dv": "13/3", "random": 5}
    assert methods["paper"]["evaluations"] > 0


def test_fractions_for_people(cli):
    assert "13/3 broadcasts" in cli("solve", PAPER, "--method", "dv").out


def test_the_papers_method_fails_openly(cli, tmp_path):
    for number in (1, 2, 3):
        (tmp_path / f"{number}.json").write_text(json.dumps(CASE[f"rates-trap-{number}"]))
    results = [cli("solve", path, "--method", "paper", "--json") for path in tmp_path.iterdir()]
    assert {(each.code, each.json["verified"]) for each in results} - {(0, True)} == {(1, False)}


@pytest.mark.parametrize("command", ["solve", "swarm"])
@pytest.mark.parametrize(
    ("options", "rates"),
    [
        (["--fair"], [2, 1, 1, 1]),
        (["--cost", "1=9,2=2.5"], [2, 1, 1, 1]),
        (["--cost", "1,2,4,3"], [3, 2, 0, 0]),
    ],
)
def test_costs_and_fairness(cli, command, options, rates):
    assert list(cli(command, PAPER, *options, "--json").json["rates"].values()) == rates


def test_costs_in_the_file_and_the_total(cli, tmp_path):
    (tmp_path / "x.json").write_text(
        '{"clients": {"a": [1], "b": [1], "c": []}, "costs": {"a": 3, "b": 2}}'
    )
    assert cli("solve", tmp_path / "x.json", "--json").json["cost"] == 2
    assert cli("solve", tmp_path / "x.json", "--cost", "a=0.25", "--json").json["cost"] == 0.25
    assert "costs are used only by" in cli("solve", tmp_path / "x.json", "--method", "sfm").out


def test_misspelt_costs_are_not_ignored(cli, tmp_path):
    (tmp_path / "x.json").write_text('{"clients": {"a": [1]}, "Cost": {"a": 3}}')
    result = cli("solve", tmp_path / "x.json")
    assert (result.code, 'rename it to "costs"' in result.err) == (2, True)


@pytest.mark.parametrize(
    "options",
    [
        ["--cost", "x"],
        ["--cost", "1,2"],
        ["--cost", "9=1"],
        ["--method", "x"],
        ["--method", "dv", "--fair"],
        ["--report", PAPER],
        ["--report", "no/such/place.html"],
    ],
)
def test_bad_options(cli, options):
    assert cli("solve", PAPER, *options).code == 2


@pytest.mark.parametrize(
    "command", [["solve", PAPER, "--method", "dv"], ["swarm", PAPER], ["demo", "--size", "1MiB"]]
)
def test_reports(cli, tmp_path, command):
    assert cli(*command, "--report", tmp_path / "page.html").code == 0
    assert "<svg" in (tmp_path / "page.html").read_text()
