import re
import shlex
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from mergecast.conformance.cases.catalog import CASES
from mergecast.conformance.rules import RULES
from support import generated
from support.programs import MERGECAST, ROOT

SPECIFICATION = (ROOT / "docs" / "protocol.md").read_text()
BY_DEFAULT = sum(not case.id.startswith("multicast.") for case in CASES)
PLANNING_CASES = ["--skip", "repair.*", "--skip", "key.*", "--skip", "preference.*"]


def script(name, *arguments):
    return shlex.join([sys.executable, str(Path(__file__).with_name(name)), *arguments])


def failures(result):
    return [case for case in result.json["cases"] if case["verdict"] != "pass"]


def broken_rules(result):
    return [(case["id"], case["rule"], case["observed"]) for case in failures(result)]


def test_every_must_has_an_id_and_a_case():
    blocks = re.split(r"\n(?=- )|\n\n", SPECIFICATION)
    ids = [re.match(r"- \*\*\[(\w+)\]", block) for block in blocks if "MUST" in block]
    assert all(ids), "a MUST stands outside a numbered rule"
    assert sorted(match[1] for match in ids) == sorted(RULES)
    assert {rule for case in CASES for rule in case.rules} == set(RULES)
    assert len({case.id for case in CASES}) == len(CASES) >= 30


def test_schemas_and_transcript_are_fresh():
    documents = dict(generated.documents())
    stale = [path.name for path, text in documents.items() if path.read_text() != text]
    assert not stale, "run `make docs`"
    assert set((ROOT / "docs" / "schemas").iterdir()) <= documents.keys()


@pytest.mark.timeout(400)
def test_our_agent_conforms(cli):
    result = cli("conformance", "--json", "--timeout", 40)
    assert (broken_rules(result), len(result.json["cases"]), result.code) == ([], BY_DEFAULT, 0)


def test_our_agent_conforms_on_multicast(bridged_hosts, launch):
    with bridged_hosts(1) as (host,):
        options = ["--multicast", "239.255.77.1:7701", "--case", "multicast.*", "--timeout", 60]
        result = launch(
            "conformance", *options, "--json", command=host.command(*MERGECAST)
        ).result()
    assert len(result["cases"]) == len(CASES) - BY_DEFAULT > 0


def test_the_second_agent_conforms_on_mosquitto(cli, mosquitto):
    command = script("second_agent.py")
    result = cli(
        "conformance", "--agent-cmd", command, "--broker", mosquitto, "--json", *PLANNING_CASES
    )
    assert (broken_rules(result), result.code) == ([], 0)


@pytest.mark.parametrize(
    ("fault", "case", "rule"),
    [
        ("NoWill", "transport.will", "T3"),
        ("RetainsEverything", "paper.figure-1.seat-1", "T2"),
        ("NeverSaysGoodbye", "paper.appendix.seat-2", "T4"),
        ("ChokesOnUnknownFields", "message.unknown-fields", "M4"),
        ("ReadsAnyVersion", "message.unknown-version", "M5"),
        ("BelievesRepeats", "message.old-hello", "M6"),
        ("SortsIdsAsText", "plan.seat-order", "V3"),
        ("TrustsEveryMove", "reject.rates", "A1"),
        ("SwapsItsRates", "paper.appendix.seat-1", "N4"),
        ("NeverRaisesAlpha", "plan.alpha-rises", "N7"),
        ("FindsNoCandidate", "search.minimal-set", "N8"),
        ("CommitsAtOnce", "commit.waits-for-all", "A5"),
    ],
)
def test_each_fault_is_caught_by_its_case(cli, mosquitto, fault, case, rule):
    command = script("faulty_agents.py", fault)
    options = ["--case", case, "--broker", mosquitto, "--timeout", 4, "--json"]
    result = cli("conformance", "--agent-cmd", command, *options)
    (failure,) = failures(result)
    assert (result.code, failure["id"], failure["rule"]) == (1, case, rule), failure
    assert RULES[rule] in result.err
    assert any(entry["from"] == "subject" for entry in failure["wire"])


def test_a_program_that_does_nothing_fails_every_case(cli, mosquitto, tmp_path):
    report = tmp_path / "report.xml"
    result = cli("conformance", "--agent-cmd", "true", "--broker", mosquitto, "--junit", report)
    assert result.code == 1
    assert len(ElementTree.parse(report).findall("testcase/failure")) == BY_DEFAULT


@pytest.mark.parametrize("options", [["--agent-cmd", "no-such-program"], ["--case", "nothing"]])
def test_bad_options(cli, options):
    assert cli("conformance", *options).code == 2
