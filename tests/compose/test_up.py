"""`docker compose up`, as the manual describes it."""

import json
import runpy
import signal

import pytest

from mergecast.protocol import solve
from support.containers import wait_until
from support.engine import docker
from support.programs import ROOT

REPLICA = runpy.run_path(str(ROOT / "examples" / "replica.py"))
DEFAULT_SIZE, PIECES = 5, 64


def holdings(size):
    return {
        str(number): REPLICA["surviving_pieces"](PIECES, number, size)
        for number in range(1, size + 1)
    }


@pytest.fixture
def check_swarm(tmp_path):
    """Every agent exits 0, and together they have sent the minimum. One copy is compared too."""

    def check(agents, size):
        results, plan = [agent.result() for agent in agents], solve(holdings(size))
        assert [result["complete"] for result in results] == [True] * size
        assert all(result["members"] == list(holdings(size)) for result in results)
        assert sum(result["pieces_sent"] for result in results) == plan.sum_rate
        assert agents[-1].holds_sample(4, tmp_path)
        return [agent.state["StartedAt"] for agent in agents]

    return check


@pytest.mark.parametrize("size", [1, 2, DEFAULT_SIZE, 12, 100])
def test_every_packet_exists_somewhere(size):
    assert set().union(*holdings(size).values()) == set(range(PIECES))


def test_plain_up_shows_the_negotiation_and_its_result(compose):
    up = compose.up_attached()
    minimum = solve(holdings(DEFAULT_SIZE)).sum_rate
    up.wait_for_output("exited with code", times=DEFAULT_SIZE, timeout=600)
    assert compose.exit_codes() == [0] * DEFAULT_SIZE, up.stdout
    for line in (f"agreed  on {minimum} broadcasts", "Every file is verified"):
        up.wait_for_output(line, times=DEFAULT_SIZE)
    for number, has in holdings(DEFAULT_SIZE).items():
        assert f"joined  {number} with {len(has)} packets" in up.stdout
    assert "merge   {" in up.stdout

    up.process.send_signal(signal.SIGINT)
    assert compose.broker().exit_code() == 0


def test_up_works_again_and_at_any_size(compose, check_swarm):
    first = check_swarm(compose.up(MERGECAST_JSON=1), DEFAULT_SIZE)
    second = check_swarm(compose.up(MERGECAST_JSON=1), DEFAULT_SIZE)
    assert not set(first) & set(second), "the agents did not run again"
    check_swarm(compose.up(AGENTS=12, MERGECAST_JSON=1), 12)
    agents = compose.up(AGENTS=3, MERGECAST_JSON=1, MERGECAST_MULTICAST="239.255.77.1:7701")
    check_swarm(agents, 3)
    results = [agent.result() for agent in agents]
    assert sum(result["datagrams_sent"] for result in results) > 46 * results[0]["minimum"]
    assert not any(result["served_over_mqtt"] for result in results)


def test_replicas_fill_gaps_in_the_containers_numbers(compose, check_swarm):
    compose.run("up", "--no-start", AGENTS=3, MERGECAST_JSON=1)
    docker("rm", *(agent.id for agent in compose.agents()[:2]))
    agents = compose.up(AGENTS=3, MERGECAST_JSON=1)
    assert [agent.number for agent in agents] == [3, 4, 5]
    check_swarm(agents, 3)


def test_containers_are_unprivileged_and_closed_to_the_network(compose):
    # One replica of two keeps running, as it waits for the other.
    (agent,) = compose.up("--scale", "agent=1", AGENTS=2)
    agent.wait_for_log("awaiting 1 more")
    broker = compose.broker()
    for container in (agent, broker):
        assert int(container.execute("stat", "--format=%u", "/proc/1")) != 0
        assert int(container.execute("id", "-u")) != 0
        assert docker("port", container.id) == ""
        assert list(container.inspect()["NetworkSettings"]["Networks"]) == [compose.network]
    assert agent.execute("sh", "-c", "echo kept >note && cat /home/agent/note") == "kept\n"

    wait_until(lambda: broker.state["Health"]["Status"] == "healthy", lambda: broker.state, 30)
    (image,) = json.loads(docker("image", "inspect", broker.inspect()["Image"]))
    assert not image["Config"].get("Healthcheck"), "Podman would build the image without it"
    shipped = (ROOT / "broker" / "mosquitto.conf").read_text()
    assert broker.execute("cat", "/etc/mosquitto/conf.d/mergecast.conf") == shipped
    assert "conf.d/mergecast.conf" in broker.logs()
