"""Calm swarms on a network of a given kind, with the real timers and limits."""

import random

from mergecast.protocol.interface.actions import Concluded, Publish
from mergecast.protocol.interface.events import Notice
from mergecast.protocol.interface.settings import Settings
from simulator.folders import Disk, make_up_folder
from simulator.lines import Line
from simulator.machine import Machine
from simulator.network import Weather
from simulator.pulling_world import with_links
from simulator.slow_world import CHANNEL
from simulator.world import World


class Room(World):
    """A switch, on which each member has `rate` bits per second each way."""

    def __init__(self, pieces, piece=1024, rate=4e6, seed=1):
        self.size, self.rate, self._piece = pieces * piece, rate, piece
        self.notices, self.reasons_given, self.broker_bytes = [], set(), 0
        super().__init__(seed, verbose=False)

    def populate(self, _scale):
        self.broker.weather, self.broker.datagram_loss = Weather(delay=0), 0
        self._usual_job_time, self._slow_jobs, self.stay, self.key = 0.002, False, False, None
        content = random.Random(0).randbytes(self.size)
        self.layout, self.truth = make_up_folder([content], self._piece, 2)
        self.machines = []

    @property
    def copy_seconds(self):
        return 8 * self.size / self.rate

    def add(self, held=(), via="auto", *, multicast=False, listens=True):
        settings = Settings(
            swarm="s", id=str(len(self.machines)), channel=CHANNEL if multicast else None
        )
        settings = with_links(settings, via, listens=listens)
        machine = Machine(self, settings, self.layout.manifest, Disk(self.truth, held))
        machine.uplink, machine.downlink = (Line(self.clock, self.rate, 0.001) for _ in range(2))
        machine.counters = machine.reason = None  # They outlast its session.
        self.machines.append(machine)
        return machine

    def fill(self, empty, **options):
        """One whole copy, and so many members with nothing."""
        return [self.add(self.truth, **options), *(self.add(**options) for _ in range(empty))]

    def share_one_medium(self):
        medium = Line(self.clock, self.rate, 0.001)
        for machine in self.machines:
            machine.uplink, machine.downlink = medium, Line(self.clock)

    def start(self):
        for machine in self.machines:
            machine.start()

    def run(self, seconds=100):
        """Until all have ended, which each has to do with a whole copy."""
        self.start()
        self.clock.run(seconds, self._is_complete, most_steps=3_000_000)
        for machine in self.machines:
            assert isinstance(machine.outcome, Concluded), machine.outcome
            assert machine.disk.extents == self.truth

    def witness(self, machine, action):
        self.trace(machine, action)
        if isinstance(action, Publish) and action.bulk:
            self.broker_bytes += len(action.payload)
        elif isinstance(action, Notice):
            self.notices.append((machine.settings.id, action.text))
        if machine.session:
            machine.counters, machine.reason = machine.session.counters, machine.session.reason
            self.reasons_given.add(machine.reason)
