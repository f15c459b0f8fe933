"""What `share` and `join` say of a transfer is what happened on the network."""

import re
import signal

import pytest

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
