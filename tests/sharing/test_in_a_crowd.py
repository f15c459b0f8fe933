"""Rooms that are large, held or troubled, between network namespaces."""

from support import troubles
from support.programs import MERGECAST

MIB = 1024 * 1024


def test_a_room_of_forty_finishes(lan_of):
    joiners = range(1, 41)
    with lan_of(41, 2 * MIB) as lan:
        sharer, ticket = lan.share("--expect", 41)
        for joiner in [lan.join(number, ticket) for number in joiners]:
            joiner.finish(timeout=300)
        assert sharer.finish().stdout.count("whole   ") == 40
        assert lan.are_whole(joiners)


def test_together_holds_the_start_and_sends_one_copy(lan_of):
    with lan_of(4, 8 * MIB) as lan:
        sharer, ticket = lan.share("--expect", 4, "--together")
        joiners = [lan.join(number, ticket, "--json") for number in (1, 2)]
        sharer.wait_for_output("joined  ", times=2)
        joiners[0].wait_for_output("held until 4 members are here")
        assert sum(host.bytes_sent() for host in lan.hosts) < MIB

        results = [each.result() for each in (*joiners, lan.join(3, ticket, "--json"))]
        sharer.finish()
        assert lan.are_whole([1, 2, 3])
        assert {(each["via"], each["via_reason"]) for each in results} == {
            ("broadcast", "together")
        }
        assert sum(host.bytes_sent() for host in lan.hosts) < 2 * 8 * MIB


def test_together_needs_a_number(cli, tmp_path):
    outcome = cli("share", tmp_path, "--together", "--interface", "127.0.0.1")
    assert (outcome.code, "--together needs --expect" in outcome.err) == (2, True)


def test_a_member_that_loses_much_gets_a_broadcast_of_its_own_and_is_named(lan_of):
    with lan_of(2, 16 * MIB) as lan:
        lan.hosts[0].run("ip", "link", "set", "eth0", "gso_max_segs", "1")
        sharer, ticket = lan.share()
        troubles.lose_packets(lan.hosts[1], 0.3)
        assert lan.join(1, ticket, "--json").result(timeout=240)["via_reason"] == "lossy"
        assert lan.are_whole([1])
        assert "it loses packets" in sharer.stdout


def test_a_disk_that_hangs_holds_up_nobody_and_is_named(lan_of):
    with lan_of(4, 4 * MIB) as lan:
        sharer, ticket = lan.share()
        troubles.slow_link(lan.hosts, 3, "10mbit")  # That gives the time to step in.
        disk = troubles.Disk(lan.copy(3), lan.scratch)
        troubled = lan.run(3, "join", ticket, lan.copy(3), command=[*disk.prefix, *MERGECAST])
        sharer.wait_for_output("joined  ")
        with disk.hanging():
            for joiner in [lan.join(number, ticket) for number in (1, 2)]:
                joiner.finish()
            sharer.wait_for_output("its disk does not answer")
            assert troubled.process.poll() is None
        troubled.finish()
        assert lan.are_whole([1, 2, 3])
