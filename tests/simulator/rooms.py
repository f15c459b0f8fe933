"""Calm swarms on a network of a given kind, with the real timers and limits."""

import random
import re
from collections import Counter
from dataclasses import replace
from ipaddress import IPv4Network

from mergecast.protocol.interface.actions import Concluded, Multicast, Publish
from mergecast.protocol.interface.events import Notice, Troubled
from mergecast.protocol.interface.settings import Settings
from simulator.folders import Disk, make_up_folder
from simulator.lines import Line
from simulator.machine import Machine
from simulator.network import Weather
from simulator.pulling_world import with_links
from simulator.sharing import ShareMachine, as_joiner, as_sharer, name_of
from simulator.slow_world import CHANNEL
from simulator.world import World

_TYPE = re.compile(rb'"type":"(\w+)"')


class Room(World):
    """A switch, on which each member has `rate` bits per second each way."""

    def __init__(self, pieces, piece=1024, rate=4e6, seed=1, content=None):
        """`content` makes so many bytes, which are otherwise random."""
        self._content = content or random.Random(0).randbytes
        self.size, self.rate, self._piece = pieces * piece, rate, piece
        self.notices, self.reasons_given, self.broker_bytes = [], set(), 0
        super().__init__(seed, verbose=False)

    def populate(self, _scale):
        self.broker.weather, self.broker.datagram_loss = Weather(delay=0), 0
        self._usual_job_time, self._slow_jobs, self.stay, self.key = 0.002, False, False, None
        content = self._content(self.size)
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
        return self._plug_in(Machine(self, settings, self.layout.manifest, Disk(self.truth, held)))

    def _plug_in(self, machine):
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


class ShareRoom(Room):
    """A sharer and empty joiners, which are numbered from 1."""

    def __init__(self, joiners, pieces, piece=16 * 1024, rate=4e6, *, together=False, via="auto"):
        super().__init__(pieces, piece, rate)
        self.key, self.slow_rate = b"key", rate / 20
        self.whole_at, self.troubles, self.published = {}, [], Counter()
        self.broadcast_bytes, self._via = 0, via
        self.sharer = self._add(lambda s: as_sharer(s, together * (joiners + 1)), self.truth)
        self.joiners = [self.add_joiner() for _ in range(joiners)]

    def add_joiner(self):
        return self._add(as_joiner, ())

    def _add(self, role, held):
        settings = Settings(swarm="s", id=str(len(self.machines)), channel=CHANNEL, key=self.key)
        manifest = self.layout.manifest
        subject = manifest if held else manifest.digest
        settings = role(with_links(settings, self._via))
        machine = ShareMachine(self, settings, subject, Disk(self.truth, held))
        machine.lag, machine.tick = 0.04, 0.004
        return self._plug_in(machine)

    def put_behind_a_router(self, machines, rate):
        router = Line(self.clock, rate)
        for machine in self.machines:
            machine.router = router if machine in machines else None
            network = IPv4Network("198.51.100.0/24" if machine.router else "192.0.2.0/24")
            host = str(network[int(machine.name) + 1])
            machine.settings = replace(machine.settings, link_hosts=(host,), subnets=(network,))
        return router

    def wait_for(self, machines, seconds=100):
        """Return when the last of these concluded, which each has to do with a whole copy."""
        self.clock.run(
            self.clock.now + seconds, lambda: all(m.outcome for m in machines), most_steps=3_000_000
        )
        for machine in machines:
            assert isinstance(machine.outcome, Concluded), (machine.name, machine.outcome)
            assert machine.disk.extents == self.truth
        return max(self.whole_at[machine] for machine in machines)

    def run(self, seconds=100):
        self.start()
        return self.wait_for(self.joiners, seconds)

    def _check_that_nothing_is_left(self, _machine, _claimed):
        """`wait_for` demands a whole copy."""

    def witness(self, machine, action):
        super().witness(machine, action)
        match action:
            case Concluded():
                self.whole_at.setdefault(machine, self.clock.now)
            case Troubled():
                self.troubles.append((name_of(action.id), action.cause))
            case Multicast():
                self.broadcast_bytes += sum(map(len, action.payloads))
            case Publish(bulk=False):
                self.published.update(_TYPE.findall(action.payload))
