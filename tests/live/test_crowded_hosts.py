"""Hosts with bridges for containers and virtual machines, beside their real network."""

import sys

import pytest

from support.lan_repair import GROUP, LanRepair
from support.programs import MERGECAST

ALONE = ["agent", "--broker", "auto", "--swarm", "s", "--id", "a", "--has", 1, "--expect", 1]
ADVERTISE = ["broker", "--listen", "0.0.0.0:1883", "--allow-anonymous", "--advertise"]
CHOOSE = f"""
import asyncio, sys
from mergecast.agents.network import Network
from mergecast.agents.roaming import check_choice, likely_interfaces
from mergecast.protocol import InputError
from mergecast.protocol.interface.channel import Channel
for host in sys.argv[1:]:
    try:
        asyncio.run((network := Network()).face(host))
        check_choice(network, channel := Channel.parse("{GROUP}"), print)
        print(likely_interfaces(network, channel)[0].address)
    except InputError as error:
        print(error)
"""


def add_bridges(host, addresses):
    commands = (
        f"link add {name} up type bridge\naddress add {address}/24 dev {name}\n"
        for name, address in addresses.items()
    )
    host.run("ip", "-batch", "-", input="".join(commands))


def test_a_broker_among_a_hundred_bridges_is_found_at_its_real_address(bridged_hosts, launch):
    """That is more than one socket may join groups on, and than one mDNS packet holds."""
    with bridged_hosts(2) as hosts:
        for host in hosts:
            add_bridges(host, {f"br-{n:012x}": f"172.18.{n}.1" for n in range(100)})
        here, there = (host.command(*MERGECAST) for host in hosts)
        # The other host has the same bridge addresses, and a broker of its own behind them.
        launch(*ADVERTISE[:-1], command=there).wait_for_output("1883")
        launch(*ADVERTISE, command=here).wait_for_output("advertised")
        for command in (here, there):
            agent = launch(*ALONE, "--json", command=command).finish()
            assert f"found mqtt://{hosts[0].address}:1883" in agent.stderr


def test_multicast_stays_off_the_bridge_that_leads_to_a_local_broker(
    bridged_hosts, launch, tmp_path
):
    with bridged_hosts(2) as hosts, LanRepair(hosts, tmp_path, 1 << 20) as lan:
        add_bridges(hosts[0], {"docker0": "172.17.0.1"})
        lan.lay_out(lan.random_loss(0.3))
        launch(*ADVERTISE[:-1], command=hosts[0].command(*MERGECAST)).wait_for_output("1883")
        shared = ["--swarm", "s", "--expect", 2, "--manifest", tmp_path / "manifest.json", "--json"]
        agents = [
            launch(
                *("agent", "--broker", f"mqtt://{broker}", "--multicast", GROUP, *shared),
                *("--id", number, "--dir", lan.folders[number]),
                command=hosts[number].command(*MERGECAST),
            )
            for number, broker in enumerate(["172.17.0.1", hosts[0].address])
        ]
        assert [agent.result()["served_over_mqtt"] for agent in agents] == [False, False]
        assert lan.are_whole([0, 1])


@pytest.mark.parametrize("default_route", [False, True])
def test_which_network_is_chosen(bridged_hosts, default_route):
    def choices(*brokers):
        return host.run(sys.executable, "-P", "-c", CHOOSE, *brokers).splitlines()

    with bridged_hosts(1) as (host,):
        add_bridges(host, {"docker0": "172.17.0.1", "virbr0": "192.168.122.1"})
        if default_route:
            host.run("ip", "route", "add", "default", "via", "10.77.0.254")
        on_this_machine = ["127.0.0.1", "::1", "172.17.0.1", "172.17.0.2", "192.168.122.9"]
        assert choices(*on_this_machine) == [host.address] * 5

        add_bridges(host, {"br-lan": "10.78.0.1"})
        remote, named, unclear = choices("10.78.0.2", "10.78.0.1", "127.0.0.1")
        assert remote == named == "10.78.0.1"
        if default_route:
            assert unclear == host.address
        else:
            assert "--interface" in unclear
            assert "10.77.0.1 (eth0), 10.78.0.1 (br-lan)" in unclear

        for device in ("eth0", "br-lan"):  # only containers and virtual machines are left to reach
            host.run("ip", "link", "delete", device)
        assert choices("172.17.0.2") == ["172.17.0.1"]
