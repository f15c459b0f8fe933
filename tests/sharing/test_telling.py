"""What `share` and `join` say of a transfer is what happened on the network."""

import re
import signal
from unittest.mock import Mock

import pytest

from mergecast.agents import Notice, Progressed, Pulled
from mergecast.agents.sharing.attendance import Attendance
from mergecast.cli.board import Board
from simulator.rooms import ShareRoom
from support import troubles
from support.folders import noise

MIB = 1024 * 1024
SENT = r"sent ([\d.]+) MiB of data, which took ([\d.]+) MiB on the wire"


@pytest.mark.parametrize("via", ["broadcast", "direct"])
def test_a_stopped_share_tells_who_is_whole_and_what_its_interface_sent(lan_of, via):
    with lan_of(4, 16 * MIB, "40mbit") as lan:
        if via == "broadcast":
            # Nobody is told what a host's own queue drops, so the switch has to do the dropping.
            # The interface must also count each datagram's headers, and not once for a bundle.
            lan.hosts[0].run("tc", "qdisc", "del", "dev", "eth0", "root")
            lan.hosts[0].run("ip", "link", "set", "eth0", "gso_max_segs", "1")
        sharer, ticket = lan.share("--via", via)
        # What is queued for this one is never sent, whichever way it was to go.
        troubles.slow_link(lan.hosts, 3, "4mbit")
        quitter = lan.join(3, ticket)
        lan.wait_until_data_flows_to(3)
        quitter.process.send_signal(signal.SIGINT)
        quitter.finish(130)
        sharer.wait_for_output("gone    ")
        joiners = [each.finish() for each in [lan.join(number, ticket) for number in (1, 2)]]
        sharer.wait_for_output("whole   ", times=2)
        sharer.process.send_signal(signal.SIGINT)
        said = sharer.finish().stdout
        assert re.search(r"Whole \(2\): \S+, \S+\nNot whole \(1\): \S+ \(left at \d+%\)", said)
        data, on_wire = map(float, re.search(SENT, said).groups())
        # The interface also counts TCP's headers, what was sent again, and the control messages.
        assert 16 <= data <= on_wire <= lan.hosts[0].bytes_sent() / MIB + 0.05 < 1.15 * on_wire
        for joiner in joiners:
            *before, last = re.findall(r"^\d+% +received: .*", joiner.stdout, re.M)
            assert re.fullmatch(r"100% +received: 16 MiB of 16 MiB, [\d.]+ MiB/s", last)
            assert any(re.search(r"MiB/s, \d+ s left", line) for line in before)


def test_a_share_that_nobody_joins_says_so(lan_of):
    with lan_of(1, MIB) as lan:
        sharer, _ = lan.share("--expect", 2)
        sharer.process.send_signal(signal.SIGINT)
        assert sharer.finish(130).stdout.endswith("Stopped.\nNobody joined.\n")


def test_a_dry_run_is_no_member_and_a_part_counts_by_its_own_size(lan_of):
    with lan_of(3, MIB, "40mbit") as lan:
        (lan.original / "part").write_bytes(noise(MIB // 2))
        (lan.original / "rest").write_bytes(noise(8 * MIB, 1))
        sharer, ticket = lan.share("--via", "direct")
        watcher = lan.run(0, "watch", ticket)
        watcher.wait_for_output("joined")
        lan.join(1, ticket, "--dry-run", "--id", "visitor").process.wait()
        lan.join(2, ticket, "--only", "part", "--id", "picky").finish()
        watcher.wait_for_output("whole   picky")
        assert "gone" not in watcher.stdout
        assert re.findall("joined .*", sharer.stdout) == ["joined  picky, with 0%"]


def test_a_member_is_told_of_as_whole_once_however_late_its_earlier_news_is_handled():
    room, said = ShareRoom(1, 64, via="direct"), []
    display = Board(Mock(), shows_members=True)
    display.on_standing = lambda standing: said.append(standing.state)
    room.start()
    sharer, joiner = room.sharer.session, room.joiners[0].session.me
    attendance = Attendance(sharer, Mock(), display, stays=True)
    room.clock.run(100, lambda: (h := sharer.announcements.get(joiner)) and h.role.aside)
    for event in Notice("other news"), Pulled(joiner.id, 9, 64), Progressed(joiner.id, 0, 0, True):
        attendance(event)
    assert said == ["whole"]
