"""A repair between hosts on a bridge, with Mosquitto on the first."""

from contextlib import ExitStack

from mergecast.agents import describe, samples
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import DEFAULT_PIECE_BYTES
from support.brokers import MOSQUITTO, SHIPPED_CONFIGURATION
from support.programs import MERGECAST, Program

GROUP = "239.255.77.1:7701"


class LanRepair(ExitStack):
    def __init__(self, hosts, scratch, size, piece_size=DEFAULT_PIECE_BYTES, version=2):
        super().__init__()
        self.hosts, self.scratch, self.original = hosts, scratch, scratch / "original"
        self.folders = [scratch / f"copy-{number}" for number in range(len(hosts))]
        if not self.original.exists():
            samples.make_up_folder(self.original, size, seed=1)
        self.layout = Layout(describe(self.original, version=version, piece_size=piece_size))
        (scratch / "manifest.json").write_bytes(self.layout.manifest.to_bytes())

    def lay_out(self, kept):
        for folder, pieces in zip(self.folders, kept, strict=True):
            samples.copy_pieces(self.layout, self.original, folder, pieces)

    def random_loss(self, share):
        return samples.surviving_pieces(self.layout.piece_count, len(self.hosts), share, seed=1)

    def run_on(self, host, *command, **options):
        program = Program(command=host.command(*command), **options)
        self.callback(program.close)
        return program

    def start_broker(self):
        path = self.scratch / "mosquitto.conf"
        path.write_text(
            f"listener 1883 {self.hosts[0].address}\nallow_anonymous true\n{SHIPPED_CONFIGURATION}"
        )
        self.run_on(self.hosts[0], MOSQUITTO, "-c", path).wait_for_output("running")

    def start_agents(self, options=lambda number: ["--multicast", GROUP], env=None):
        shared = [
            *MERGECAST,
            "agent",
            "--broker",
            f"mqtt://{self.hosts[0].address}",
            "--swarm",
            "s",
        ]
        shared += [
            "--expect",
            len(self.hosts),
            "--manifest",
            self.scratch / "manifest.json",
            "--json",
        ]
        return [
            self.run_on(host, *shared, "--id", n, "--dir", folder, *options(n), env=env)
            for n, (host, folder) in enumerate(zip(self.hosts, self.folders, strict=True))
        ]

    def are_whole(self, numbers):
        manifest = self.layout.manifest
        return not any(
            samples.differing_files(manifest, self.original, self.folders[n]) for n in numbers
        )
