import asyncio
import json
import signal
import subprocess

import pytest

from support.brokers import free_port, retained_topics, wait_for
from support.programs import ROOT

PAPER = ROOT / "examples" / "paper.json"
AGENT = ["agent", "--broker", "mqtt://127.0.0.1:1", "--swarm", "s", "--id", "a", "--has", "1"]


def assert_one_error_line(result, code, cause):
    assert (result.code, result.err.count("\n")) == (code, 1), result.err
    assert cause in result.err


def test_solve_shows_the_tree_the_rates_and_the_saving(cli):
    out = cli("solve", PAPER).out
    for expected in (
        "├─ {1, 2, 3}",
        "1=3  2=2  3=0  4=0",
        "5 broadcasts",
        "saves 28%",
        "saves 61%",
    ):
        assert expected in out
    assert "\x1b" not in out


def test_swarm_gives_the_plan_of_solve_and_verify_takes_it(cli, tmp_path):
    swarm = cli("swarm", PAPER, "--json")
    assert "proposed by 3" in swarm.err
    (tmp_path / "plan.json").write_text(swarm.out)
    assert cli("verify", PAPER, tmp_path / "plan.json", "--json").json["valid"]
    assert [merge.pop("proposer") for merge in swarm.json["merges"]] == ["3", "1"]
    assert cli("solve", PAPER, "--json").json.items() <= {**swarm.json, "method": "im"}.items()


def test_verify_fails_a_wrong_plan(cli, tmp_path):
    plan = cli("solve", PAPER, "--json").json
    (tmp_path / "plan.json").write_text(json.dumps({**plan, "sum_rate": 4}))
    result = cli("verify", PAPER, tmp_path / "plan.json", "--json")
    assert_one_error_line(result, 1, "add up to 5")
    assert result.json["valid"] is False


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b'{"clients": {"a": [1,]}}', "line 1"),
        (b'{"clients": {}}', "no clients"),
        (b'{"clients": {"a": [1], "a": [2]}}', "'a' appears twice"),
        (b'{"clients": {"a/#": [1]}}', "'/'"),
        (b'{"clients": {"\\ud800": [1]}}', "may not contain"),
        (b'{"client": 3}', "looks like"),
        (b'{"version": 2, "clients": {"a": []}}', "version 2"),
        (b"[" * 100_000, "nested"),
        (b'{"clients": {"a": [' + b"9" * 5000 + b"]}}", "too long"),
    ],
    ids=lambda value: str(value)[:30],
)
@pytest.mark.parametrize("command", ["solve", "swarm"])
def test_bad_files(cli, tmp_path, command, content, cause):
    (tmp_path / "bad.json").write_bytes(content)
    assert_one_error_line(cli(command, tmp_path / "bad.json"), 2, cause)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "missing\x1b[2J.json"], "missing\\x1b[2J.json: No such file"),
        (["solve", ROOT], "directory"),
        (["solve"], "FILE"),
        (["nonsense"], "nonsense"),
        ([*AGENT, "--id", "a+"], "'+'"),
        ([*AGENT, "--swarm", "a/b"], "swarm name"),
        ([*AGENT, "--has", "3-1"], "backwards"),
        ([*AGENT, "--has", "x"], "1,3-7"),
        ([*AGENT, "--has", "1-999999999999"], "highest packet number"),
        ([*AGENT, "--expect", "0"], "1 to 512"),
        ([*AGENT, "--timeout", "nan"], "positive"),
        ([*AGENT, "--broker", "http://127.0.0.1"], "mqtt://"),
        (["broker", "--listen", "1883"], "HOST:PORT"),
    ],
)
def test_bad_arguments(cli, arguments, cause):
    assert_one_error_line(cli(*arguments), 2, cause)


def test_a_broker_that_never_answers(cli):
    result = cli(*AGENT, "--timeout", 0.3, "--json")
    assert result.code == 1
    assert "broker at mqtt://127.0.0.1:1" in result.json["error"]


def test_agents_as_separate_commands_with_options_from_the_environment(launch):
    port = free_port()
    env = {"MERGECAST_BROKER": f"mqtt://127.0.0.1:{port}", "MERGECAST_SWARM": "s"}
    agents = [
        launch("agent", "--id", id_, "--has", has, "--expect", 3, "--json", env=env)
        for id_, has in (("a", "1-2"), ("b", "2,3"), ("c", ""))
    ]
    broker = launch("broker", "--listen", f"127.0.0.1:{port}")
    assert [agent.result()["sum_rate"] for agent in agents] == [3, 3, 3]
    assert "already in use" in launch("broker", "--listen", f"127.0.0.1:{port}").finish(1).stderr
    broker.process.terminate()
    broker.finish()


def children_of(pid):
    listing = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True)
    return listing.stdout.split()


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_swarm_leaves_no_process(launch, number, code):
    swarm = launch("swarm", PAPER, "--processes")
    wait_for(lambda: len(children_of(swarm.process.pid)) == 5, "the broker and four agents")
    children = children_of(swarm.process.pid)
    swarm.process.send_signal(number)
    swarm.finish(code)
    assert wait_for(lambda: not any(map(is_running, children)), "the children to end")


def test_ctrl_c_while_loading_gives_no_traceback(launch, tmp_path):
    (tmp_path / "typer.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    assert launch("--version", env={"PYTHONPATH": str(tmp_path)}).finish(130).stderr == ""


def test_ctrl_c_leaves_no_retained_message(launch, mosquitto):
    agent = launch(*AGENT[:2], mosquitto, *AGENT[3:])
    agent.wait_for_output("joined")
    assert asyncio.run(retained_topics(mosquitto))
    agent.process.send_signal(signal.SIGINT)
    agent.finish(130)
    assert not asyncio.run(retained_topics(mosquitto))


def test_output_survives_an_ascii_terminal(launch):
    solve = launch("solve", PAPER, env={"PYTHONIOENCODING": "ascii"})
    assert "|- {1, 2, 3}" in solve.finish().stdout
