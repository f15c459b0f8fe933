"""Addresses that come late or change, several networks, and IPv6."""

import re
import signal

from mergecast.agents.sharing.ticket import Ticket
from support import lan as namespaces
from support.brokers import wait_for
from support.folders import contents
from support.shares import side_by_side, ticket_of

MIB = 1024 * 1024
NO_NETWORK = "this machine is on no network"


def tickets_of(sharer):
    return re.findall(r"mergecast join (\w+)", sharer.stdout)


def test_a_share_follows_its_addresses(lan_of):
    side_by_side(
        lan_of,
        the_sharer_moves,
        a_joiner_moves,
        all_start_before_the_network,
        a_joiner_loses_its_network,
        agents_follow_a_broker_that_moves,
    )


def wait_until_alone(joiner):
    """It waits for peers if the bytes so far have not made up one piece."""
    alone = re.compile("waiting for (somebody to bring|peers)")
    wait_for(lambda: alone.search(joiner.stdout + joiner.stderr), "it to be alone")


def the_sharer_moves(lan_of):
    with lan_of(4, 4 * MIB, "4mbit") as lan:
        ticket_file = lan.scratch / "ticket"
        sharer, ticket = lan.share("--ticket-file", ticket_file)
        under_way = lan.join(1, ticket)
        lan.wait_until_data_flows_to(1)
        lan.hosts[0].move_to("10.77.0.99")
        lan.lift_link_rates()
        lan.join(2, ticket).finish()
        under_way.finish()

        _, new_ticket = tickets_of(sharer)
        assert Ticket.parse(new_ticket).hosts == ("10.77.0.99",)
        assert ticket_file.read_text().strip() == new_ticket
        lan.hosts[3].lose_multicast(1)
        lan.join(3, new_ticket).finish()
        assert lan.are_whole([1, 2, 3])
        assert "waiting for the broker" not in sharer.stdout


def a_joiner_moves(lan_of):
    with lan_of(2, 4 * MIB, "4mbit") as lan:
        _, ticket = lan.share()
        joiner = lan.join(1, ticket, "--json")
        lan.wait_until_data_flows_to(1)
        lan.hosts[1].move_to("10.77.0.99")
        lan.lift_link_rates()
        assert joiner.result()["via"] == "direct"
        assert lan.are_whole([1])


def a_joiner_loses_its_network(lan_of):
    with lan_of(2, 4 * MIB, "4mbit") as lan:
        _, ticket = lan.share()
        joiner = lan.join(1, ticket, "--peer-timeout", 2)
        lan.wait_until_data_flows_to(1)
        lan.hosts[1].ip("link set eth0 down")
        joiner.wait_for_output(NO_NETWORK)
        wait_until_alone(joiner)
        checks = lan.doctor(1, ticket)  # The joiner runs a broker by now.
        assert [checks[name]["works"] for name in ("discovery", "folder")] == [None, False]
        lan.lift_link_rates()
        lan.hosts[1].ip("link set eth0 up")
        joiner.finish()
        assert lan.are_whole([1])
        assert (joiner.stdout + joiner.stderr).count("runs the broker now") == 1


def all_start_before_the_network(lan_of):
    with lan_of(2, MIB) as lan:
        for host in lan.hosts:
            host.ip("link set eth0 down")
        sharer, ticket = lan.share()
        assert NO_NETWORK in sharer.stdout
        lan.run(0, "join", ticket, lan.copy(0)).finish()
        joiner = lan.join(1, ticket)
        joiner.wait_for_output(NO_NETWORK)
        for host in lan.hosts:
            host.ip("link set eth0 up")
        joiner.finish()
        assert lan.are_whole([0, 1])
        wait_for(lambda: len(tickets_of(sharer)) == 2, "a ticket with the address")
        assert Ticket.parse(tickets_of(sharer)[1]).hosts == (lan.hosts[0].address,)


def test_a_member_with_a_bridge_for_guests_keeps_the_broker_that_it_has_started(lan_of):
    """It hears its own advert on the bridge, at an address that would outrank its own."""
    with lan_of(3, MIB) as lan:
        lan.hosts[1].ip(
            "link add docker0 type veth peer name guest",
            *(f"link set {end} up" for end in ("docker0", "guest")),
            "address add 10.0.0.1/24 dev docker0",
        )
        sharer, ticket = lan.share()
        stand_in = lan.join(1, ticket, "--stay")
        stand_in.wait_for_output("Serving later arrivals")
        sharer.close()
        stand_in.wait_for_output("runs the broker now")
        assert lan.doctor(2, ticket)["discovery"]["works"]
        lan.join(2, ticket).finish()
        assert (stand_in.stdout + stand_in.stderr).count("runs the broker now") == 1


def agents_follow_a_broker_that_moves(lan_of):
    with lan_of(3, MIB) as lan:
        lan.run(0, "broker", "--listen", "0.0.0.0:1883", "--allow-anonymous", "--advertise")
        shared = ["agent", "--broker", "auto", "--swarm", "s", "--expect", 2, "--peer-timeout", 2]
        first = lan.run(1, *shared, "--id", 1, "--has", 1)
        first.wait_for_output("found mqtt://10.77.0.1:")
        lan.hosts[0].move_to("10.77.0.99")
        lan.run(2, *shared, "--id", 2, "--has", 2).finish()
        first.finish()


def add_uplinks(host, count):
    """The first has the default route. Each leads to an adapter that nobody listens on."""
    for n in range(count):
        host.ip(
            f"link add up{n} type veth peer name far{n}",
            *(f"link set {end}{n} addrgenmode none" for end in ("up", "far")),
            *(f"link set {end}{n} up" for end in ("up", "far")),
            f"address add 10.1.{n}.1/24 dev up{n}",
        )
    host.ip("route add default via 10.1.0.254")


def test_a_sharer_with_many_uplinks_is_found_and_multicasts_where_the_members_are(lan_of):
    with lan_of(4, 8 * MIB) as lan:
        sharers = lan.hosts[0]
        sharers.ip("link delete eth0")
        add_uplinks(sharers, 24)
        far_end = f"peer name eth0 netns {sharers.namespace}"
        switch = namespaces.switch_of(lan.hosts)
        switch.ip(f"link add port0 type veth {far_end}", "link set port0 master br0 up")
        sharers.ip("link set eth0 up", f"address add {sharers.address}/24 dev eth0")
        sharer, ticket = lan.share("--expect", 4, "--together")
        assert sharers.address not in Ticket.parse(ticket).hosts

        assert lan.doctor(1, ticket)["multicast"]["works"]
        results = [each.result() for each in [lan.join(n, ticket, "--json") for n in (1, 2, 3)]]
        sharer.finish()
        assert lan.are_whole([1, 2, 3])
        assert {(each["via"], each["served_over_mqtt"]) for each in results} == {
            ("broadcast", False)
        }
        assert sharers.bytes_sent("up0") < 0.1 * MIB
        assert sharers.bytes_sent() < 1.4 * 8 * MIB


def test_only_ipv6(lan_of):
    side_by_side(lan_of, a_share_over_ipv6, agents_over_ipv6, a_bare_cable)


def use_ipv6(lan):
    for number, host in enumerate(lan.hosts, 1):
        host.move_to(f"fd77::{number}")


def a_share_over_ipv6(lan_of):
    with lan_of(3, MIB) as lan:
        use_ipv6(lan)
        sharer, ticket = lan.share()
        assert Ticket.parse(ticket).hosts == ("fd77::1",)
        assert lan.join(1, ticket, "--json").result()["via"] == "direct"
        lan.hosts[0].move_to("fd77::99")
        assert lan.join(2, ticket, "--json").result()["via"] == "direct"
        assert lan.are_whole([1, 2])
        works = [check["works"] for check in lan.doctor(1, ticket).values()]
        assert works == [True, True, True, True, None]
        lan.hosts[1].move_to("10.77.0.2")
        lan.hosts[1].ip("address flush dev eth0 scope link")
        assert "no route to fd77::1" in lan.doctor(1, ticket, code=1)["broker"]["detail"]
        assert NO_NETWORK not in sharer.stdout


def agents_over_ipv6(lan_of):
    with lan_of(2, MIB) as lan:
        manifest = lan.scratch / "manifest.json"
        lan.run(0, "manifest", lan.original, "-o", manifest).finish()
        for host in lan.hosts:
            host.move_to(None)
            host.ip("link set eth0 down")
        lan.run(0, "broker", "--listen", "[::]:1883", "--allow-anonymous", "--advertise")
        shared = ["--broker", "auto", "--swarm", "s", "--expect", 2, "--manifest", manifest]
        shared += ["--via", "auto", "--multicast", "239.255.77.1:7701", "--json"]
        agents = [
            lan.run(number, "agent", *shared, "--id", number, "--dir", folder)
            for number, folder in enumerate([lan.original, lan.copy(1)])
        ]
        for agent in agents:
            agent.wait_for_output(NO_NETWORK)
        for host in lan.hosts:
            host.ip("link set eth0 up")
        use_ipv6(lan)
        assert [agent.result()["via"] for agent in agents] == ["direct", "direct"]
        assert contents(lan.copy(1)) == contents(lan.original)


def a_bare_cable(lan_of):
    """Each end has only the link-local address that it gave itself."""
    with lan_of(2, MIB) as lan:
        for host in lan.hosts:
            host.move_to(None)
        _, ticket = lan.share()
        assert lan.join(1, ticket, "--json").result()["via"] == "direct"
        assert lan.are_whole([1])


def test_a_share_goes_on_when_its_machine_wakes(lan_of):
    with lan_of(3, 16 * MIB, "20mbit") as lan:
        sharer = lan.run(0, "share", lan.original, "--via", "broadcast")
        joiners = [lan.join(n, ticket_of(sharer), "--peer-timeout", 2) for n in (1, 2)]
        joiners[1].wait_for_output("received")
        lan.plug(0, is_in=False)
        sharer.process.send_signal(signal.SIGSTOP)
        for joiner in joiners:
            joiner.wait_for_output("waiting for somebody to bring")
        lan.plug(0, is_in=True)
        sharer.process.send_signal(signal.SIGCONT)
        for joiner in joiners:
            joiner.finish()
        assert lan.are_whole([1, 2])
