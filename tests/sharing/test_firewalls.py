"""Fixed ports, port forwarding, and what `join` and `doctor` say of a firewall."""

import re

from mergecast.agents.sharing.ticket import Ticket
from support import lan as namespaces
from support.folders import fingerprint
from support.shares import Lan, side_by_side

MIB = 1024 * 1024
PORT = 7700


def ports_in_use(host):
    listed = host.run("ss", "--no-header", "--listening", "--numeric", "--tcp", "--udp")
    return {
        (line.split()[0], int(line.split()[4].rpartition(":")[2])) for line in listed.splitlines()
    }


def test_one_rule_is_enough(lan_of):
    side_by_side(lan_of, one_tcp_port_on_the_sharer, one_port_number_for_all)


def one_tcp_port_on_the_sharer(lan_of):
    with lan_of(3, 6 * MIB, "20mbit") as lan:
        lan.hosts[0].firewall(f"tcp dport {PORT}")
        for host in lan.hosts[1:]:
            host.firewall()
        sharer, ticket = lan.share("--port", PORT)
        joiners = [lan.join(number, ticket, "--json") for number in (1, 2)]
        assert [joiner.result()["via"] for joiner in joiners] == ["direct", "direct"]
        assert lan.are_whole([1, 2])
        assert f"UDP port {PORT}" in joiners[0].stderr
        assert len(re.findall(rf"multicast does not reach .*UDP port {PORT}", sharer.stdout)) == 2

        checks = lan.doctor(1, ticket)
        assert [each["works"] for each in checks.values()] == [True, False, True, True, False]
        assert "UDP port 5353" in checks["discovery"]["advice"]
        assert f"UDP port {PORT}" in checks["multicast"]["advice"]
        assert "waiting for" not in sharer.stdout


def one_port_number_for_all(lan_of):
    with lan_of(3, 2 * MIB, "20mbit") as lan:
        for host in lan.hosts:
            host.firewall(f"tcp dport {PORT}", f"udp dport {{ {PORT}, 5353 }}")
        sharer, ticket = lan.share("--port", PORT, "--expect", 3, "--together")
        assert f"TCP {PORT} " in sharer.stdout
        assert f"UDP {PORT} " in sharer.stdout
        first = lan.join(1, ticket, "--port", PORT, "--json")
        first.wait_for_output("held until")
        sharer.wait_for_output("joined")

        before, said = fingerprint(lan.original), sharer.stdout
        checks = lan.doctor(2, ticket)
        assert all(each["works"] for each in checks.values()), checks
        assert 10e6 < checks["multicast"]["rate"] < 40e6
        assert (fingerprint(lan.original), sharer.stdout) == (before, said)
        for host in lan.hosts[:2]:
            assert ports_in_use(host) - {("udp", 5353)} == {("tcp", PORT), ("udp", PORT)}

        results = [each.result() for each in (lan.join(2, ticket, "--json"), first)]
        assert {(each["via"], each["served_over_mqtt"]) for each in results} == {
            ("broadcast", False)
        }
        assert not any(each["lost_members"] for each in results)


def test_a_sharer_behind_port_forwarding(bridged_hosts, tmp_path):
    assert bridged_hosts
    with (
        namespaces.routed_hosts(1, 1, "1gbit") as ((outside,), (inside,), router),
        Lan([inside, outside], tmp_path, MIB) as lan,
    ):
        outside.ip("route delete default")
        rule = f"tcp dport 9000 dnat to {inside.address}:{PORT}"
        chain = f"chain in {{ type nat hook prerouting priority -100; {rule}; }}"
        router.run("nft", "-f", "-", input=f"table ip forwarding {{ {chain}; }}\n")
        outside.firewall()
        _, ticket = lan.share("--port", PORT, "--advertise", f"{router.address}:9000")
        assert lan.join(1, ticket, "--json").result()["via"] == "direct"
        assert lan.are_whole([1])


def test_a_firewall_that_rejects_is_not_taken_for_the_end_of_the_share(lan_of):
    with lan_of(3, MIB) as lan:
        lan.hosts[0].firewall("udp dport 5353", verdict="reject")
        lan.hosts[2].drop("udp sport 5353")
        _, ticket = lan.share()
        port = f"TCP port {Ticket.parse(ticket).port}"
        with_mdns, without = (lan.join(number, ticket) for number in (1, 2))

        checks = lan.doctor(1, ticket, code=1)
        assert [each["works"] for each in checks.values()] == [True, True, False, None, None]
        assert checks["broker"]["advice"] == f"open {port} in the sharer's firewall"
        assert f"advertised at 10.77.0.1, but connections to {port} are refused" in (
            with_mdns.finish(1).stderr
        )
        assert f"10.77.0.1 refuses connections to {port}" in without.finish(1).stderr
        assert "firewall" in without.stderr
