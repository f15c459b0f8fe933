"""`docker compose up`, as the manual describes it."""

import http.client
import json
import re
import runpy
import signal
from contextlib import closing

import pytest

from mergecast.protocol import solve
from support.brokers import free_port
from support.containers import compose_commands, wait_until
from support.engine import docker
from support.programs import ROOT

REPLICA = runpy.run_path(str(ROOT / "examples" / "replica.py"))
DEFAULT_SIZE, PIECES = 5, 64
NEXT = "Open http://127.0.0.1:8080/ to step through the merges. Ctrl-C stops."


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

    return check


@pytest.mark.parametrize("size", [1, 2, DEFAULT_SIZE, 12, 100])
def test_every_packet_exists_somewhere(size):
    assert set().union(*holdings(size).values()) == set(range(PIECES))


def page(port):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", "/")
        return connection.getresponse().read().decode()


@pytest.mark.parametrize("command", compose_commands(), ids=" ".join)
def test_plain_up_narrates_once_serves_the_page_and_works_again(compose, command, tmp_path):
    compose.command = command
    up = compose.up_attached()
    minimum = solve(holdings(DEFAULT_SIZE)).sum_rate
    up.wait_for_output("exited with code", times=DEFAULT_SIZE, timeout=600)
    assert compose.exit_codes() == [0] * DEFAULT_SIZE, up.stdout
    up.wait_for_output(NEXT)
    logged = re.findall(r"(broker|watch|agent)[-_]\d+ +\|(.*)", up.stdout)
    assert NEXT in logged[-1][1], up.stdout
    assert {service for service, _ in logged} - {"broker"} == {"watch"}
    assert up.stdout.count(f"agreed  on {minimum} broadcasts") == 1
    for number, has in holdings(DEFAULT_SIZE).items():
        assert f"joined  {number} with {len(has)} packets" in up.stdout
    assert "merge   {" in up.stdout
    on_wire = re.search(r"By multicast, .* That took ([\d.]+) MiB on the wire", up.stdout)
    assert minimum / 16 < float(on_wire[1]) < 1.15 * minimum / 16
    assert "Over a broker" not in up.stdout + page(8080)
    for text in (f"All {DEFAULT_SIZE} members are whole", " proposed "):
        assert text in page(8080)
    assert page(8080).count(f">{minimum} packets<") == 2, "it is both the minimum and what was sent"
    assert compose.agents()[-1].holds_sample(4, tmp_path)

    compose.up()
    assert compose.exit_codes() == [0] * DEFAULT_SIZE
    up.wait_for_output("every member has finished", times=2)
    wait_until(lambda: "broadcast in 2 rounds" in page(8080), lambda: page(8080), 30)

    up.process.send_signal(signal.SIGINT)
    assert compose.broker().exit_code() == 0


def test_up_works_at_any_size(compose, check_swarm):
    check_swarm(agents := compose.up(AGENTS=12, MERGECAST_JSON=1, MERGECAST_MULTICAST=""), 12)
    assert not any(agent.result()["datagrams_sent"] for agent in agents)
    agents = compose.up(AGENTS=3, MERGECAST_JSON=1)
    check_swarm(agents, 3)
    results = [agent.result() for agent in agents]
    assert sum(result["datagrams_sent"] for result in results) > 46 * results[0]["minimum"]
    assert not any(result["served_over_mqtt"] for result in results)


def test_agents_turn_to_the_broker_where_multicast_does_not_arrive(compose, check_swarm):
    with compose.overridden("networks: {default: {internal: true}}"):
        check_swarm(agents := compose.up(AGENTS=3, MERGECAST_JSON=1), 3)
        assert all(agent.result()["served_over_mqtt"] for agent in agents)
        compose.containers("watch")[0].wait_for_log("Over a broker")


def test_replicas_fill_gaps_in_the_containers_numbers(compose, check_swarm):
    compose.run("up", "--no-start", AGENTS=3, MERGECAST_JSON=1)
    docker("rm", *(agent.id for agent in compose.agents()[:2]))
    agents = compose.up(AGENTS=3, MERGECAST_JSON=1)
    assert [agent.number for agent in agents] == [3, 4, 5]
    check_swarm(agents, 3)


def test_containers_are_unprivileged_and_closed_to_the_network(compose):
    port = free_port()
    # One replica of two keeps running, as it waits for the other.
    (agent,) = compose.up("--scale", "agent=1", AGENTS=2, VERBOSE=1, WEB_PORT=port)
    agent.wait_for_log("awaiting 1 more")
    broker, (watch,) = compose.broker(), compose.containers("watch")
    wait_until(lambda: "1 member so far" in page(port), lambda: page(port), 30)
    for container in (agent, broker, watch):
        assert int(container.execute("stat", "--format=%u", "/proc/1")) != 0
        assert int(container.execute("id", "-u")) != 0
        published = f"{port}/tcp -> 127.0.0.1:{port}" if container is watch else ""
        assert docker("port", container.id).strip() == published
        assert list(container.inspect()["NetworkSettings"]["Networks"]) == [compose.network]
    assert agent.execute("sh", "-c", "echo kept >note && cat /home/agent/note") == "kept\n"

    wait_until(lambda: broker.state["Health"]["Status"] == "healthy", lambda: broker.state, 30)
    (image,) = json.loads(docker("image", "inspect", broker.inspect()["Image"]))
    assert not image["Config"].get("Healthcheck"), "Podman would build the image without it"
    shipped = (ROOT / "broker" / "mosquitto.conf").read_text()
    assert broker.execute("cat", "/etc/mosquitto/conf.d/mergecast.conf") == shipped
    assert "conf.d/mergecast.conf" in broker.logs()
