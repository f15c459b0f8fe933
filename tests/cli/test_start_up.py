"""Loading is most of a short run, so each command stays clear of what it does not use."""

import importlib
import json
import sys

import pytest

from support.programs import ROOT

WHAT_IS_LOADED = """
import json, runpy, sys
try:
    runpy.run_module("mergecast.cli", run_name="__main__")
except SystemExit as ended:
    print(json.dumps([ended.code, list(sys.modules)]))
"""
SELDOM_USED = {
    "amqtt",
    "zeroconf",
    "rich.progress",
    "mergecast.conformance",
    "mergecast.html_report",
}
MODELS = {"mergecast.protocol.messages.models", "mergecast.protocol.folders.manifest"}
NETWORK = {"aiomqtt", "paho"}
PLANNING = {"mergecast.protocol.planning.methods", "mergecast.file_readers.tables"}


@pytest.fixture
def loaded_by(launch):
    def run(*arguments):
        program = launch("-c", WHAT_IS_LOADED, *arguments, command=[sys.executable, "-P"])
        code, modules = json.loads(program.finish().stdout.splitlines()[-1])
        assert code == 0
        return set(modules)

    return run


def test_the_version_needs_only_typer(loaded_by):
    heavy = {"asyncio", "numpy", "pydantic", "rich", "mergecast.cli.commands"}
    assert not loaded_by("--version") & (heavy | SELDOM_USED | NETWORK | PLANNING)


def test_solving_loads_no_network_and_no_messages(loaded_by):
    loaded = loaded_by("solve", ROOT / "examples" / "paper.csv")
    assert loaded >= PLANNING
    assert not loaded & ({"asyncio", "mergecast.agents"} | MODELS | SELDOM_USED | NETWORK)


def test_an_agent_loads_no_other_method_and_no_reader_of_tables(loaded_by, mosquitto):
    alone = ["--swarm", "start-up", "--id", "1", "--has", "1", "--expect", "1"]
    loaded = loaded_by("agent", "--broker", mosquitto, *alone)
    assert loaded >= NETWORK
    assert not loaded & (SELDOM_USED | PLANNING)


def test_the_broker_loads_no_arithmetic(loaded_by):
    assert not loaded_by("broker", "--help") & ({"numpy"} | MODELS | SELDOM_USED | NETWORK)


def test_a_mistyped_command_is_matched_against_all(cli):
    assert "Did you mean 'solve'?" in cli("slove").err


@pytest.mark.parametrize("name", ["mergecast.protocol", "mergecast.agents"])
def test_names_that_load_on_first_use_behave_as_any_other(name):
    package = importlib.import_module(name)
    assert set(package.__all__) <= set(dir(package))
    assert all(hasattr(package, each) for each in package.__all__)
    assert not hasattr(package, "absent")
