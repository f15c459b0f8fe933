"""Released and today's `share` and `join` work together, and tickets outlast an upgrade."""

import json
import signal

import pytest

from support.release import (
    TODAY,
    against,
    changed_values,
    contents,
    damaged_copies,
    lost_fields,
    since,
    snapshot,
)

pytestmark = against(*since("bea7738"))

LOCAL = ("--interface", "127.0.0.1")


@pytest.fixture
def share(launch):
    """Starts a share, on loopback unless it has a host. Returns the process and its JSON."""

    def start(install, folder, *options, host=None):
        command = host.command(*install.command) if host else install.command
        where = () if host else LOCAL
        sharer = launch("share", folder, *where, *options, "--json", command=command)
        sharer.wait_for_output('"bytes"')
        sharer.wait_for_output("}\n")
        return sharer, json.loads(sharer.stdout)

    return start


def test_each_joins_the_other_s_share(release, share, launch, original, outdated_copy):
    (original / "latest").symlink_to("bin/run")
    copies, surveys, results = {}, {}, {}
    for giver, taker in ((release, TODAY), (TODAY, release)):
        copy = copies[taker] = outdated_copy(f"copy-{len(copies)}")
        (copy / "unlisted").write_text("to be pruned")
        sharer, offer = share(giver, original, "--expect", 2, "--id", "giver")
        words = ["join", offer["ticket"], copy, *LOCAL, "--id", "taker", "--prune", "--json"]
        surveys[taker] = launch(*words, "--dry-run", command=taker.command).result()
        results[taker] = launch(*words, command=taker.command).result()
        sharer.finish()
        assert snapshot(copy) == snapshot(original)
        assert results[taker]["pieces_recovered"] == surveys[taker]["pieces_missing"] > 0
    assert not changed_values(surveys[release], surveys[TODAY])
    assert not lost_fields(results[release], results[TODAY])


@pytest.mark.parametrize("sharer_is", ["released", "today's"])
def test_a_joiner_of_each_in_one_swarm(
    release, share, launch, bridged_hosts, original, released_manifest, sharer_is
):
    """Nobody is whole, so none of the three can finish without both of the others."""
    manifest, _ = released_manifest("--manifest-version", 2)
    own, *copies = damaged_copies(original, 3, 64 * 1024)
    giver = release if sharer_is == "released" else TODAY
    with bridged_hosts(3) as hosts:
        for host in hosts:
            host.lose_multicast(0.02)
        sharer, offer = share(giver, own, "--manifest", manifest, "--expect", 3, host=hosts[0])
        joiners = [
            launch("join", offer["ticket"], copy, "--json", command=host.command(*install.command))
            for install, copy, host in zip((release, TODAY), copies, hosts[1:], strict=True)
        ]
        results = [joiner.result() for joiner in joiners]
        sharer.finish()
    for folder in (own, *copies):
        assert snapshot(folder) == snapshot(original)
    for result in results:
        assert min(result["pieces_sent"], result["pieces_recovered"], result["datagrams_sent"]) > 0
        assert not result["served_over_mqtt"]


def test_a_released_joiner_finishes_beside_today_s_that_pull(
    release, share, launch, original, tmp_path
):
    sharer, offer = share(TODAY, original, "--expect", 4)
    copies = [tmp_path / f"copy-{number}" for number in range(3)]
    ways = [], ["--via", "direct"], []  # Two first copies of today's would share a broadcast.
    joiners = [
        launch("join", offer["ticket"], copy, *LOCAL, *way, "--json", command=install.command)
        for install, way, copy in zip((release, TODAY, TODAY), ways, copies, strict=True)
    ]
    released, *todays = (joiner.result() for joiner in joiners)
    sharer.finish()
    assert all(snapshot(copy) == snapshot(original) for copy in copies)
    assert released["pieces_received"] > 0
    assert all(result["pieces_pulled"] > 0 for result in todays)


def test_a_ticket_for_an_existing_broker(release, share, cli, mosquitto, original, tmp_path):
    file, copy = tmp_path / "ticket", tmp_path / "absent"
    options = ["--broker", mosquitto, "--ticket-file", file]
    sharer, _ = share(release, original, "--expect", 2, *options)
    joined = cli("join", copy, *LOCAL, *options)
    assert joined.code == 0, joined.err
    sharer.finish()
    assert contents(copy) == contents(original)


def test_both_sides_upgrade_in_the_middle_of_a_join(
    release, share, cli, kill_at_change, original, outdated_copy
):
    copy = outdated_copy()
    sharer, then = share(release, original)
    ticket = then["ticket"]
    at_first = cli("join", ticket, copy, *LOCAL, "--dry-run", "--json").json["pieces_missing"]
    kill_at_change(copy / "big.bin", "join", ticket, copy, *LOCAL)
    sharer.process.send_signal(signal.SIGTERM)
    sharer.finish()

    sharer, now = share(TODAY, original, "--expect", 2)
    assert not changed_values(then, now)  # The ticket is one of them.
    resumed = cli("join", copy, *LOCAL, "--json")
    assert resumed.code == 0, resumed.err
    sharer.finish()
    assert 0 < resumed.json["pieces_recovered"] < at_first
    assert snapshot(copy) == snapshot(original)


def test_it_joins_one_file_and_prunes_nothing_beside_it(release, share, launch, tmp_path):
    (image := tmp_path / "disk.iso").write_bytes(b"a line that compresses\n" * 20_000)
    (copy := tmp_path / "copy").mkdir()
    (copy / "mine").write_text("stays")
    _, offer = share(TODAY, image)
    launch("join", offer["ticket"], copy, *LOCAL, "--prune", command=release.command).finish()
    assert (copy / "disk.iso").read_bytes() == image.read_bytes()
    assert (copy / "mine").read_text() == "stays"


def test_a_part_of_its_share_is_joined(release, share, launch, original, tmp_path):
    _, offer = share(release, original)
    launch(
        "join", offer["ticket"], copy := tmp_path / "copy", *LOCAL, "--only", "/bin/run"
    ).finish()
    files = [path for path in copy.rglob("*") if path.is_file() and ".mergecast" not in path.parts]
    assert files == [copy / "bin/run"]
    assert files[0].read_bytes() == (original / "bin/run").read_bytes()
