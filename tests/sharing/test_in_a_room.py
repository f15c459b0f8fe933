"""`share` and `join` between network namespaces."""

import shutil
import signal

from mergecast.agents import describe
from support.brokers import wait_for
from support.folders import contents, fingerprint, make_folder, noise, spoil
from support.shares import side_by_side

MIB = 1024 * 1024
JOINERS = range(1, 8)
BROADCAST = ("--via", "broadcast")
HOSTING = "this machine runs the broker now"


def test_eight_hosts_become_whole_beside_another_share_and_nothing_can_be_read(lan_of, tmp_path):
    with lan_of(8, 4 * MIB) as lan:
        make_folder(lan.original, {"plans/merger-with-acme.txt": b"sell everything " * 999})
        other = make_folder(tmp_path / "other", {"holiday.jpg": noise(MIB)})
        lan.damage([1, 2, 3], 0.3)
        for number in (4, 5, 6):  # The last one has no folder at all.
            shutil.copytree(lan.original, lan.copy(number))
        spoil(lan.copy(4) / "sample-1.bin", 70_000)
        (lan.copy(5) / "sample-2.bin").write_bytes(b"an older version")
        shutil.rmtree(lan.copy(6) / "plans")
        before, capture = fingerprint(lan.original), lan.capture(0)

        sharer, ticket = lan.share("--expect", 8)
        other_sharer, other_ticket = lan.share("--expect", 2, folder=other)
        beside = lan.run(1, "join", other_ticket, tmp_path / "other-copy")
        results = [each.result() for each in [lan.join(n, ticket, "--json") for n in JOINERS]]
        for program in (sharer, other_sharer, beside):
            program.finish()

        assert lan.are_whole(JOINERS)
        assert contents(tmp_path / "other-copy") == contents(other)
        assert fingerprint(lan.original) == before
        assert not any(result["served_over_mqtt"] for result in results)
        assert sharer.stdout.count("joined  ") == sharer.stdout.count("whole   ") == 7
        seen, manifest = capture.read_bytes(), describe(lan.original, version=2)
        assert len(seen) > 2 * MIB
        assert b"_mergecast-share" in seen
        secrets = [b"merger-with", b"sample-1", b"holiday", b"sell everything", ticket.encode()]
        for digest in (manifest.digest, *(h for file in manifest.files for h in file.hashes)):
            secrets += [digest[:16].encode(), bytes.fromhex(digest[:16])]
        for path in (*lan.original.glob("*.bin"), other / "holiday.jpg"):
            content = path.read_bytes()
            secrets += [content[at : at + 16] for at in range(100, len(content), 65536)]
        assert not [secret for secret in secrets if secret in seen]


def test_a_share_outlasts_its_broker(lan_of):
    scenarios = (sharer_s_link_is_cut, two_are_killed_without_multicast, two_brokers_become_one)
    side_by_side(lan_of, *scenarios)


def sharer_s_link_is_cut(lan_of):
    with lan_of(8, 6 * MIB, "2mbit") as lan:
        lan.damage(JOINERS, 0.7)
        sharer, ticket = lan.share()
        joiners = [lan.join(number, ticket) for number in JOINERS]
        sharer.wait_for_output("joined  ", 7)
        lan.wait_until_data_flows_to(7)
        lan.plug(0, is_in=False)
        assert not lan.are_whole(JOINERS)
        lan.lift_link_rates()
        outputs = [joiner.finish().stdout for joiner in joiners]
        assert lan.are_whole(JOINERS)
        assert any(HOSTING in output for output in outputs)


def two_are_killed_without_multicast(lan_of):
    with lan_of(8, 4 * MIB, "4mbit") as lan:
        lan.block_multicast()
        lan.damage(JOINERS, 0.6)
        sharer, ticket = lan.share(*BROADCAST)  # So the broker carries the data when it dies.
        joiners = [lan.join(number, ticket, *BROADCAST) for number in JOINERS]
        sharer.wait_for_output("joined  ", 7)
        joiners[-1].wait_for_output("using MQTT instead")
        joiners[-1].process.kill()
        sharer.process.kill()
        assert not lan.are_whole([7])
        lan.lift_link_rates()
        joiners[-1] = lan.run(7, "join", lan.copy(7))  # It knows neither ticket nor broker.
        for joiner in joiners:
            joiner.finish()
        assert lan.are_whole(JOINERS)


def two_brokers_become_one(lan_of):
    with lan_of(4, MIB) as lan:
        sharer, ticket = lan.share()
        stayers = [lan.join(number, ticket, "--stay") for number in (1, 2)]
        for stayer in stayers:
            stayer.wait_for_output("Serving later arrivals")
        lan.hosts[2].drop(f"ip saddr {lan.hosts[1].address}")
        sharer.process.send_signal(signal.SIGINT)
        sharer.finish()
        for stayer in stayers:
            stayer.wait_for_output(HOSTING)
        assert lan.runs_a_broker(2, ticket)
        lan.hosts[2].run("nft", "flush", "ruleset")
        wait_for(lambda: not lan.runs_a_broker(2, ticket), "the later broker to give way")

        # Only mDNS can tell a newcomer where they are now.
        assert len(lan.join(3, ticket, "--json").result()["members"]) >= 2
        assert lan.are_whole([3])

        # The sharer returns at another address, and those with the old ticket go over to it.
        lan.hosts[0].run("ip", "address", "flush", "dev", "eth0")
        lan.hosts[0].run("ip", "address", "add", "10.77.0.200/24", "dev", "eth0")
        sharer, _ = lan.share("--expect", 3)
        sharer.finish()


def test_a_restarted_joiner_holds_up_nobody(lan_of):
    with lan_of(3, 4 * MIB, "4mbit") as lan:
        # With this much patience, waiting for its former self would outlast the test.
        patient = ("--peer-timeout", 600)
        sharer, ticket = lan.share("--expect", 3, *patient)
        other, victim = lan.join(1, ticket, *patient), lan.join(2, ticket)
        sharer.wait_for_output("joined  ", 2)
        lan.wait_until_data_flows_to(2)
        victim.process.kill()
        assert not lan.are_whole([2])
        lan.lift_link_rates()
        for program in (lan.run(2, "join", lan.copy(2)), other, sharer):
            program.finish()
        assert lan.are_whole([1, 2])


def test_a_sharer_shows_a_member_that_pulls_from_its_start_to_its_death(lan_of):
    with lan_of(2, 8 * MIB, "4mbit") as lan:
        sharer, ticket = lan.share("--peer-timeout", 2)
        joiner = lan.join(1, ticket, "--id", "guest")
        sharer.wait_for_output("joined  guest, with 0%")
        lan.wait_until_data_flows_to(1)
        joiner.process.kill()
        sharer.wait_for_output("gone    guest, at ")


def test_a_late_joiner_wastes_little_and_is_served_by_all(lan_of):
    with lan_of(3, 24 * MIB, "50mbit") as lan:
        sharer, ticket = lan.share("--expect", 3, *BROADCAST)
        lan.plug(2, is_in=False)
        joiners = [lan.join(number, ticket, "--json", *BROADCAST) for number in (1, 2)]
        joiners[0].wait_for_output("%     received")
        lan.plug(2, is_in=True)
        early, late = (joiner.result() for joiner in joiners)
        sharer.finish()
        assert lan.are_whole([1, 2])
        assert early["pieces_sent"] > 0
        # The late one needs every piece once, on top of those that the early one had by then.
        pieces = late["pieces_recovered"]
        had = 2 * pieces - late["unicast"]
        needed = (pieces + had) * 24 * MIB / pieces
        assert 1 < sum(host.bytes_sent() for host in lan.hosts) / needed < 1.3
