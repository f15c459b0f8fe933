"""Which way the data of a share goes, on networks of different kinds."""

from mergecast.agents.sharing.ticket import Ticket
from support.brokers import wait_for

MIB = 1024 * 1024
JOINERS = (1, 2, 3)
_NEW_CONNECTIONS = "tcp flags & (syn | ack) == syn"


def _results(lan, ticket):
    results = [each.result() for each in [lan.join(n, ticket, "--json") for n in JOINERS]]
    assert lan.are_whole(JOINERS)
    return results


def _let_only_mqtt_reach_the_sharer(lan, ticket):
    """Links have the same port, so this goes by their greeting."""
    lan.hosts[0].drop(f"tcp dport {Ticket.parse(ticket).port} @ih,0,32 0x{b'mcd1'.hex()}")


def _multicast_bytes_at(host):
    lines = host.run("grep", "IpExt:", "/proc/net/netstat").splitlines()
    names, counts = map(str.split, lines)
    return int(counts[names.index("InMcastOctets")])


def test_without_multicast_the_joiners_pass_on_what_they_pull(lan_of):
    with lan_of(4, 24 * MIB, "40mbit") as lan:
        lan.block_multicast()
        _, ticket = lan.share()
        results = _results(lan, ticket)

        assert {(each["via"], each["via_reason"]) for each in results} == {
            ("direct", "no-multicast")
        }
        assert all(each["bytes_served"] > 4 * MIB for each in results)
        assert lan.hosts[0].bytes_sent() < 2 * 24 * MIB


def test_with_multicast_the_joiners_go_over_to_the_broadcast(lan_of):
    with lan_of(4, 16 * MIB, "10mbit") as lan:
        _, ticket = lan.share()
        joiners = [lan.join(n, ticket, "--json") for n in JOINERS]
        wait_for(lambda: _multicast_bytes_at(lan.hosts[1]) > 2 * MIB, "the broadcast to begin")
        lan.lift_link_rates()
        results = [each.result() for each in joiners]

        assert lan.are_whole(JOINERS)
        assert all(each["bytes_pulled"] < each["bytes_received"] for each in results)


def test_a_sharer_behind_a_firewall_serves_over_the_links_that_it_opens(lan_of):
    with lan_of(4, 4 * MIB) as lan:
        lan.block_multicast()
        _, ticket = lan.share()
        _let_only_mqtt_reach_the_sharer(lan, ticket)

        assert {each["via"] for each in _results(lan, ticket)} == {"direct"}


def test_where_no_link_can_be_made_the_broker_carries_the_data(lan_of):
    with lan_of(4, 2 * MIB) as lan:
        lan.block_multicast()
        _, ticket = lan.share()
        _let_only_mqtt_reach_the_sharer(lan, ticket)
        for number in JOINERS:
            lan.hosts[number].drop(_NEW_CONNECTIONS)

        for each in _results(lan, ticket):
            assert each["via_reason"] == "unreachable"
            assert each["served_over_mqtt"]
            assert not each["bytes_pulled"]
