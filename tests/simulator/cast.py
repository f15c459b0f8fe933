"""Who takes part in a world: what each machine holds, and every option that it runs with."""

from typing import NamedTuple

from mergecast.protocol.folders.entries import ZEROS
from mergecast.protocol.folders.layout import extents_of
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.messages.models import FEATURES, MANIFEST_2, SKIPS
from simulator.folders import Disk, make_up_contents, make_up_folder
from simulator.machine import Machine

PIECE = 64
PEER_TIMEOUT, TIMEOUT = 2.5, 60
GROUP, OTHER_GROUP = "239.255.77.1:7701", "239.255.77.2:7701"


class Scale(NamedTuple):
    agents: range
    pieces: range
    """In one long file, beside a few short ones."""
    generation: int
    """The most packets in one. A few, so that a small folder goes through what gigabytes would."""
    largest_payload: int
    """Of a broker that takes only small packets. The smallest cuts a row in three."""


SMALL = Scale(range(2, 6), range(1), 4, 168)
MANY_AGENTS = Scale(range(6, 21), range(1), 16, 192)
MANY_PIECES = Scale(range(2, 6), range(100, 500), 64, 2048)
LARGE = Scale(range(16, 21), range(240, 320), 256, 2048)
SMALL_SHARE = Scale(range(2, 7), range(10, 60), 4, 168)
CROWDED_SHARE = Scale(range(9, 21), range(10, 60), 8, 192)


class Cast:
    def __init__(self, world, scale, *, needs_folder=False):
        self._world, self._rng = world, (rng := world.rng)
        self._size = rng.choice(scale.agents)
        self._packets = 10 + rng.choice(scale.pieces)
        self._version = rng.choice([1, 2])
        self.layout, self.truth = None, {}
        if needs_folder or scale is LARGE or rng.random() < 0.6:
            sizes = [rng.choice([0, 9, 20, 20, PIECE, 150, 300]) for _ in range(rng.randint(1, 4))]
            contents = make_up_contents(rng, [*sizes, PIECE * rng.choice(scale.pieces)], PIECE)
            self.layout, self.truth = make_up_folder(contents, PIECE, self._version)

        # Each is the chance that one member has the option.
        self._expects = rng.choice([1, 1, 1, 0.5, 0])
        self._costs, self._fairness = (rng.choice([0, 0, 0.5, 1]) for _ in range(2))
        self._multicasts = rng.choice([0, 0.85]) if self.layout else 0
        optional = [name for name in FEATURES if name != MANIFEST_2 or self._version == 1]
        self._lacks = {name: rng.choice([0, 0, 0, 0, 0.4, 1]) for name in optional}
        # Rows are mixed most where nobody holds everything.
        self._shares = rng.choice([(0, 0.5, 0.8, 1), (0, 0.5, 0.8, 1), (0.5, 0.8)])
        self._rate = rng.choice([None, 1e6])

    def machines(self):
        rng, machines = self._rng, [self._machine(number) for number in range(self._size)]
        machines[-1].corrupts = bool(self.layout) and rng.random() < 0.15
        machines[0].is_deaf = rng.random() < 0.3
        for machine in machines:
            machine.lag = rng.choice([0, 0.005, 0.02, 0.05])
        return machines

    def _machine(self, number):
        rng, world, settings = self._rng, self._world, self._settings(number)
        if not self.layout:
            return Machine(world, settings, rng.getrandbits(self._packets))
        manifest = self.layout.manifest
        subject = manifest.digest if number and rng.random() < 0.2 else manifest
        machine = Machine(world, settings, subject, self._disk())
        machine.lacks = {name for name, chance in self._lacks.items() if rng.random() < chance}
        if SKIPS not in machine.lacks and rng.random() < 0.08:
            files = range(len(manifest.files))
            machine.disk.keep_only(self.layout, rng.sample(files, len(files) // 2))
        return machine

    def _settings(self, number):
        rng, world = self._rng, self._world
        channel = Channel.parse(GROUP if rng.random() < 0.9 else OTHER_GROUP, self._rate)
        return Settings(
            swarm="s",
            id=str(number),
            expect=self._size if rng.random() < self._expects else None,
            timeout=TIMEOUT + (world.stay and 1000),
            peer_timeout=PEER_TIMEOUT,
            stay=world.stay,
            key=world.key,
            encrypt=world.encrypts,
            cost=rng.choice([0, 0.5, 2, 10]) if rng.random() < self._costs else 1,
            fair=rng.random() < self._fairness,
            channel=channel if rng.random() < self._multicasts else None,
        )

    def _disk(self):
        rng, layout = self._rng, self.layout
        share = rng.choice(self._shares)
        disk = Disk(self.truth, [extent for extent in self.truth if rng.random() < share])
        lacked = [extent for extent in self.truth if extent not in disk.extents]
        if lacked and rng.random() < 0.1:
            disk.unwritable.add(lacked.pop(rng.randrange(len(lacked))))
        if self._version == 2:
            disk.strays = [extent for extent in lacked if rng.random() < 0.15]
            files = range(len(layout.manifest.files))
            zeros = [e for n in files for e in extents_of(layout.manifest, n) if e.hash == ZEROS]
            repeats = [place for extent in disk.extents for place in layout.places(extent)[1:]]
            disk.unfilled = [place for place in zeros + repeats if rng.random() >= share]
        return disk
