"""A share between hosts on a bridge, run with no option that a user would not give."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from mergecast.agents import describe, samples
from mergecast.agents.sharing.ticket import Ticket
from mergecast.protocol.folders.layout import Layout
from support.brokers import wait_for
from support.lan import switch_of
from support.programs import MERGECAST, Program

CAPTURE = """
import socket, sys
tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
tap.setsockopt(socket.SOL_SOCKET, 33, 1 << 27)  # SO_RCVBUFFORCE
tap.bind(("eth0", 0))
print("capturing", flush=True)
with open(sys.argv[1], "wb", 0) as file:
    while True:
        file.write(tap.recv(1 << 17))
"""


def side_by_side(lan_of, *scenarios):
    """They mostly wait for timeouts."""
    with ThreadPoolExecutor(len(scenarios)) as threads:
        list(threads.map(lambda scenario: scenario(lan_of), scenarios))


def ticket_of(sharer):
    sharer.wait_for_output("Serving until")
    return re.search(r"mergecast join (\w+)", sharer.stdout + sharer.stderr)[1]


class Lan(ExitStack):
    def __init__(self, hosts, scratch, size):
        super().__init__()
        self.hosts, self.scratch, self.original = hosts, scratch, scratch / "original"
        samples.make_up_folder(self.original, size, seed=1)

    def copy(self, number):
        return self.scratch / f"copy-{number}"

    def damage(self, numbers, loss):
        """These hosts each lack other pieces, and hold all of them between them."""
        layout = Layout(describe(self.original, version=2))
        kept = samples.surviving_pieces(layout.piece_count, len(numbers), loss, seed=1)
        for number, pieces in zip(numbers, kept, strict=True):
            samples.copy_pieces(layout, self.original, self.copy(number), pieces)

    def run(self, number, *words, command=MERGECAST):
        program = Program(command=self.hosts[number].command(*command, *words))
        self.callback(program.close)
        return program

    def share(self, *options, folder=None):
        sharer = self.run(0, "share", folder or self.original, *options)
        return sharer, ticket_of(sharer)

    def doctor(self, number, ticket, code=0):
        """The checks by name."""
        result = self.run(number, "doctor", ticket, "--json").result(code)
        assert result["can_join"] == (code == 0)
        return {check["name"]: check for check in result["checks"]}

    def join(self, number, ticket, *options):
        return self.run(number, "join", ticket, self.copy(number), *options)

    def capture(self, number):
        path = self.scratch / "capture"
        self.run(number, path, command=[sys.executable, "-c", CAPTURE]).wait_for_output("capturing")
        return path

    def wait_until_data_flows_to(self, number):
        def received():
            return int(self.hosts[number].run("cat", "/sys/class/net/eth0/statistics/rx_bytes"))

        enough = received() + 200_000
        wait_for(lambda: received() > enough, "data to flow")

    def plug(self, number, *, is_in):
        """At the switch, so that the host sees nothing but silence."""
        state = ["master", "br0"] if is_in else ["nomaster"]
        switch_of(self.hosts).run("ip", "link", "set", f"port{number}", *state)

    def lift_link_rates(self):
        """Slow links give a test time to step in, and after that would only cost time."""
        for number, host in enumerate(self.hosts):
            for end, device in ((host, "eth0"), (switch_of(self.hosts), f"port{number}")):
                end.run("tc", "qdisc", "delete", "dev", device, "root")

    def block_multicast(self):
        """That includes mDNS."""
        for host in self.hosts:
            host.lose_multicast(1)

    def runs_a_broker(self, number, ticket):
        command = self.hosts[number].command("cat", "/proc/net/tcp")
        listening = f":{Ticket.parse(ticket).port:04X} 00000000:0000 0A "
        return listening in subprocess.check_output(command, text=True)

    def are_whole(self, numbers):
        manifest = describe(self.original, version=2)
        copies = map(self.copy, numbers)
        return not any(samples.differing_entries(manifest, self.original, each) for each in copies)
