"""Real datagrams, only ever between network namespaces of our own."""

from contextlib import contextmanager

import pytest

from mergecast.protocol.messages.datagrams import SYMBOL_BYTES
from support import broker_tap
from support.lan import switch_of
from support.lan_repair import GROUP, LanRepair
from support.programs import MERGECAST

MIB = 1024 * 1024


@pytest.fixture
def lan_repair(bridged_hosts, start_mosquitto, tmp_path):
    @contextmanager
    def make(count, size):
        with bridged_hosts(count) as hosts, LanRepair(hosts, tmp_path, size) as lan:
            lan.lay_out(lan.random_loss(0.2))
            lan.start_broker()
            yield lan

    return make


def test_eight_hosts_at_five_percent_loss_send_little_more_than_the_minimum(lan_repair):
    with lan_repair(8, 32 * MIB) as lan:
        for host in lan.hosts:
            host.lose_multicast(0.05)
        switch = switch_of(lan.hosts)
        switch.count_incoming(datagrams="ip daddr 224.0.0.0/4 meta l4proto udp")
        tap = lan.run_on(lan.hosts[0], *broker_tap.COMMAND, lan.hosts[0].address, "s")
        tap.wait_for_output("listening")
        results = [agent.result() for agent in lan.start_agents(env={"MERGECAST_KEY": "k" * 32})]
        assert lan.are_whole(range(8))
        least = results[0]["minimum"] * 65536
        repairs = sum(result["repair_datagrams_sent"] for result in results) * SYMBOL_BYTES
        assert 0.04 < repairs / least < 0.3
        # Receipts go by the clock, and a busy machine sends many. So data is counted apart.
        by_broker = sum(map(int, tap.stdout.split())) * len(lan.hosts)
        data = switch.counted_bytes()["datagrams"] + by_broker
        assert 1.08 < data / least < 1.3, "the data crossed the wire more than once"
        assert (data - repairs) / least < 1.08, "beside repairs, more than headers was added"
        assert sum(result["pieces_sent"] for result in results) == results[0]["sum_rate"]
        assert not any(result["served_over_mqtt"] for result in results)


def test_a_mixed_swarm_with_heavy_loss_a_blocked_host_and_a_killed_one(lan_repair):
    with lan_repair(6, 16 * MIB) as lan:
        for host in lan.hosts:
            host.lose_multicast(1 if host is lan.hosts[1] else 0.2)
        agents = lan.start_agents(
            lambda number: ["--multicast", GROUP, "--rate", "20Mbit"] * (number != 2)
        )
        agents[1].wait_for_output("does not arrive; using MQTT instead")
        agents[4].process.kill()
        survivors = [0, 1, 2, 3, 5]
        served = [agents[number].result()["served_over_mqtt"] for number in survivors]
        assert served == [False, True, False, False, False]
        assert lan.are_whole(survivors)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--multicast", "10.0.0.1:7701"], "IPv4 group"),
        (["--multicast", "239.1.1.1"], "IPv4 group"),
        (["--multicast", GROUP, "--rate", "fast"], "200Mbit"),
        (["--multicast", GROUP, "--interface", "10.77.0.99"], "--interface"),
    ],
)
def test_bad_options(bridged_hosts, launch, tmp_path, options, cause):
    agent = [
        "agent",
        "--broker",
        "mqtt://127.0.0.1:1",
        "--swarm",
        "s",
        "--id",
        "a",
        "--dir",
        tmp_path,
    ]
    with bridged_hosts(1) as (host,):
        program = launch(*agent, "--manifest", "0" * 64, *options, command=host.command(*MERGECAST))
        assert cause in program.finish(2).stderr
