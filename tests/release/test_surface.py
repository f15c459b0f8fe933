"""Every public name, argument and option of each release is still there. More may be added."""

import json
from functools import cache
from pathlib import Path

import pytest

from support.release import FIRST, TODAY, against, changed_values, contents, output_of, since

PROGRAMS = Path(__file__).with_name("programs")

# These may be left to the program to choose. What it then does is tested instead: manifests are
# the release's byte for byte, and multicast without a rate works, also in a mixed swarm.
JUDGED_BY_BEHAVIOUR = {
    "mergecast manifest --piece-size",
    "mergecast agent --rate",
    "mergecast.agents.describe(piece_size)",
    "mergecast.agents.repair(rate)",
}


@cache
def surface_of(install, sabotage=""):
    program = f"{sabotage}\nimport runpy; runpy.run_path({str(PROGRAMS / 'surface.py')!r})"
    return json.loads(output_of(*install.python, "-c", program))


def breaks(then, now):
    """What a program that was written against `then` could trip over."""
    for name, facts in then.items():
        if name not in now:
            yield f"{name}: gone"
            continue
        for fact, old in facts.items():
            new = now[name].get(fact, "absent")
            if fact == "default" and (facts["required"] or name in JUDGED_BY_BEHAVIOUR):
                continue
            if fact == "required":
                holds = old or not new
            else:
                holds = set(old) <= set(new) if isinstance(old, list) else old == new
            if not holds:
                yield f"{name}: {fact} was {old!r}, is {new!r}"
    for name, facts in now.items():
        if name not in then and facts.get("required") and facts["owner"] in then:
            yield f"{name}: new and required"


@pytest.fixture
def released_surface(release):
    return surface_of(release)


def test_nothing_public_is_lost(released_surface):
    assert released_surface.keys() >= JUDGED_BY_BEHAVIOUR
    assert list(breaks(released_surface, surface_of(TODAY))) == []


# The release never changes, so this may reach into it.
SABOTAGE = """
import dataclasses
from mergecast import agents, broker, protocol
from mergecast.cli import main
from mergecast.cli.commands import demo, planning

agents.__all__.remove("Notice")
agents.Event = agents.Hashed | agents.Recovered
agents.negotiate.__kwdefaults__["fair"] = True
del agents.repair.__kwdefaults__["rate"]
agents.Left = dataclasses.make_dataclass("Left", ["id", "reason", "when"], frozen=True)
agents.Hashed = dataclasses.make_dataclass("Hashed", ["done"], frozen=True)
protocol.verify = lambda plan, holdings: None
protocol.solve_by = lambda method, /, holdings, *, seed=0: None
del protocol.Plan.from_json, protocol.Manifest.size
broker.BrokerSettingError = type("BrokerSettingError", (broker.BrokerError,), {})
del main.app.registered_commands[-1]
demo.demo.__defaults__ = (7, *demo.demo.__defaults__[1:])
planning.Seed.__metadata__[0].envvar = "SEED"
planning.Header.__metadata__[0].param_decls = ()

protocol.__all__.append("extra")
protocol.extra = lambda needed: None
protocol.solve = lambda holdings, costs=None, *, fair=False, extra=1: None
"""


@against(FIRST)
def test_the_check_finds_each_kind_of_break_and_allows_additions(release, released_surface):
    found = list(breaks(released_surface, surface_of(release, SABOTAGE)))
    for expected in (
        "mergecast.agents.Notice: gone",
        "mergecast.agents.Event: one of",
        "mergecast.agents.negotiate(fair): default was False, is True",
        "mergecast.agents.repair(rate): required was False, is True",
        "mergecast.agents.Left(when): new and required",
        "mergecast.agents.Hashed.total: gone",
        "mergecast.protocol.verify(plan): position was 1, is 0",
        "mergecast.protocol.solve_by(method): by keyword",
        "mergecast.protocol.Plan.from_json: gone",
        "mergecast.protocol.Manifest.size: gone",
        "mergecast.broker.BrokerSettingError: is a",
        "mergecast conformance: gone",
        "mergecast demo --agents: default was 6, is 7",
        "mergecast solve --seed: variables",
        "mergecast solve --no-header: gone",
    ):
        assert any(line.startswith(expected) for line in found), expected
    assert not [line for line in found if "extra" in line or "protocol.solve(" in line]


def test_a_program_written_against_the_release_finds_the_same(
    release, launch, bridged_hosts, original, tmp_path
):
    def run(install, copy):
        program = PROGRAMS / "library_user.py"
        found = launch(program, original, copy, command=host.command(*install.python)).result()
        assert contents(copy) == contents(original)
        return found

    with bridged_hosts(1) as (host,):
        then, now = run(release, tmp_path / "then"), run(TODAY, tmp_path / "now")
    assert then["repairing"]["by multicast"]
    assert not changed_values(then, now)


@against(*since("bea7738"))
def test_so_does_one_that_shares_joins_and_undoes(release, launch, original, outdated_copy):
    def run(install, copy):
        return launch(PROGRAMS / "sharing_user.py", original, copy, command=install.python).result()

    then, now = run(release, outdated_copy("then")), run(TODAY, outdated_copy("now"))
    assert then["joined"]["complete"]
    assert then["undone"]["restored"]
    assert not changed_values(then, now)
