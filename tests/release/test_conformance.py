"""Today's agent passes the suite of each release, and today's suite has lost none of the cases."""

import json
import shlex

import pytest

from support.release import RELEASES, TODAY, released, since

GROUP = "239.255.77.1:7701"


@pytest.fixture
def suite(launch, bridged_hosts):
    """Runs an install's suite, with its optional cases too. Returns the cases and the exit code."""

    def run(install, agent, *options):
        options = ["--agent-cmd", shlex.join(agent), "--multicast", GROUP, *options]
        options += ["--encrypt"] if install in (TODAY, *since("bea7738")) else []
        program = launch("conformance", *options, "--json", command=host.command(*install.command))
        code = program.process.wait()
        return json.loads(program.finish(code).stdout)["cases"], code

    with bridged_hosts(1) as (host,):
        yield run


@pytest.fixture(scope="module")
def catalogs():
    return {}


@pytest.fixture
def catalog(suite, catalogs):
    """An install's cases, each as its id, rules and description. A failing agent lists them."""

    def of(install):
        if install not in catalogs:
            cases, code = suite(install, ["false"], "--jobs", 16)
            assert code == 1
            catalogs[install] = {(c["id"], tuple(c["rules"]), c["description"]) for c in cases}
        return catalogs[install]

    return of


def test_cases_keep_their_ids_and_rules(release, catalog):
    def rules_by_case(install):
        return {(id_, rule) for id_, rules, _ in catalog(install) for rule in rules}

    assert len(catalog(release)) == release.cases
    assert not rules_by_case(release) - rules_by_case(TODAY)


@pytest.mark.timeout(600)
def test_todays_agent_passes(release, suite, catalog):
    """A case runs in the first release that has it, and again in any that changed what it asks."""
    earlier = [catalog(released(each)) for each in RELEASES[: RELEASES.index(release)]]
    due = sorted(id_ for id_, *_ in catalog(release).difference(*earlier))
    # A release that adds nothing still has its checks of every message, which any case applies.
    due = due or ["repair.sender"]
    chosen = [word for id_ in due for word in ("--case", id_)]
    cases, code = suite(release, [*TODAY.command, "agent"], *chosen, "--timeout", 60)
    failed = [case for case in cases if case["verdict"] != "pass"]
    assert not [(case["id"], case.get("rule"), case.get("observed")) for case in failed]
    assert (sorted(case["id"] for case in cases), code) == (due, 0)
