"""The race's networks and its user are what the race says that they are."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from support import lan
from support.brokers import wait_for
from support.programs import ROOT

sys.path.insert(0, str(ROOT))  # The benchmarks are not installed.

from benchmarks.racing import network, report, user
from benchmarks.racing.cases import CASES
from benchmarks.racing.heat import Outcome

needs_hosts = pytest.mark.skipif(bool(lan.why_unavailable()), reason="needs network namespaces")

_SEND = """
import socket, sys
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
for _ in range(40):
    udp.sendto(bytes(1400), (sys.argv[1], 5000))
"""
_BUFFER = """
import os, socket
udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 26)
try:
    udp.setsockopt(socket.SOL_SOCKET, 33, 1 << 26)  # SO_RCVBUFFORCE
except PermissionError:
    print(os.geteuid(), udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF))
"""


def received_by(host):
    return int(host.run("cat", "/sys/class/net/eth0/statistics/rx_bytes"))


@needs_hosts
def test_only_unicast_crosses_a_cloud():
    with network.hosts_on("unicast", 2, 100) as (sender, receiver):
        for address in ("239.1.1.1", "10.77.0.255", receiver.address):
            sender.run(sys.executable, "-c", _SEND, address)
        wait_for(lambda: received_by(receiver) > 40 * 1400, "the unicast")
        assert received_by(receiver) < 50 * 1400


@needs_hosts
def test_multicast_on_wifi_takes_the_airtime_of_its_low_rate():
    with network.hosts_on("wifi", 3, 100) as hosts:
        hosts[0].run(sys.executable, "-c", _SEND, "239.1.1.1")
        wait_for(lambda: received_by(hosts[1]) > 40 * 1442, "the multicast")
        shown = lan.switch_of(hosts).run("tc", "-s", "-j", "qdisc", "show", "dev", "medium")
        airtime = json.loads(shown)[0]["bytes"] / (40 * 1442)
        assert airtime == pytest.approx(100 / network.MULTICAST_MBIT, rel=0.1)


@needs_hosts
def test_the_user_cannot_pass_the_stock_buffer_limit():
    with TemporaryDirectory() as scratch, lan.bridged_hosts(1) as (host,):
        runner = user.User(home := Path(scratch))
        user.hand_over(home)
        uid, size = map(int, host.run(*runner.command(home, sys.executable, "-c", _BUFFER)).split())
    assert uid != 0
    assert size == 2 * user.STOCK_BUFFER


@pytest.mark.parametrize(
    ("seconds", "wire", "verdict"),
    [((4, 4, 9), 30, "yes"), ((4, 5, 5), 30, "**no**"), ((4, 4, 4), 34, "**no**")],
)
def test_a_case_is_judged_by_its_medians_of_time_and_bytes(seconds, wire, verdict):
    ours = [Outcome(seconds=each, wire_bytes=wire) for each in seconds]
    theirs = [Outcome(seconds=10, wire_bytes=100)]
    assert report.cells("shared", CASES["shared"], ours, theirs)[-1] == verdict


def test_one_failed_run_misses_the_target():
    quick, slow = Outcome(seconds=1, wire_bytes=1), Outcome(seconds=9, wire_bytes=9)
    assert report.cells("cloud", CASES["cloud"], [quick, None, quick], [slow])[-1] == "**no**"
