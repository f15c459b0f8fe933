"""A calm scenario with one slow member: nobody may be given up, and everybody ends whole.

Timers, pieces and windows have their real sizes, since what matters is how they fit the rate.
"""

import random

from mergecast.protocol.folders.manifest import DEFAULT_PIECE_BYTES
from mergecast.protocol.interface.actions import Concluded, Reconnect
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.events import Left
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_PIECE_BYTES
from simulator.folders import Disk, make_up_folder
from simulator.lines import Line
from simulator.machine import Machine
from simulator.network import Weather
from simulator.pulling_world import with_links
from simulator.world import World

CHANNEL = Channel.parse("239.255.77.1:7701")
FAST = 100e6
SECONDS_TO_AGREE, MOST_OVER_IDEAL = 20, 3


class SlowWorld(World):
    def populate(self, _scale):
        rng = self.rng
        self.broker.weather, self.broker.datagram_loss = Weather(delay=0), 0
        self._usual_job_time, self._slow_jobs, self.stay = 0.01, False, False
        self.has_multicast = rng.random() < 0.25
        rate, delay = rng.choice([250e3, 250e3, 250e3, 1e6]), rng.choice([0.01, 0.3, 0.3])
        piece = rng.choice([DEFAULT_PIECE_BYTES, MAX_PIECE_BYTES] * 2 + [4096, 256 * 1024])
        self._ideal_seconds = rng.uniform(20, 40)
        size = max(int(self._ideal_seconds * rate / 8), piece)
        self._ideal_seconds = (size + piece) * 8 / rate  # a short piece is padded
        content = random.Random(rng.random()).randbytes(size)
        self.layout, self.truth = make_up_folder([content], piece, rng.choice([1, 2]))

        count = rng.randint(2, 4)
        shares = [1, 0, *(rng.choice([0, 0.5, 1]) for _ in range(count - 2))]
        self.machines = [self._make_member(n, count, share) for n, share in enumerate(shares)]
        source, empty, anyone = *self.machines[:2], rng.choice(self.machines)
        slow, up, down = rng.choice(
            [(source, rate, FAST), (empty, FAST, rate), (anyone, rate, rate), (anyone, FAST, rate)]
        )
        slow.uplink = Line(self.clock, up, delay)
        slow.downlink = Line(self.clock, down, delay, nagle=rng.random() < 0.5)
        self.trace(slow, f"has {up:,.0f} bit/s up, {down:,.0f} down, and {delay} s each way")
        self.trace(None, f"{size=} {piece=} {shares=} multicast={self.has_multicast}")

    def run(self):
        for machine in self.machines:
            machine.start()
        limit = SECONDS_TO_AGREE + MOST_OVER_IDEAL * self._ideal_seconds
        self.clock.run(limit, self._is_complete)
        for machine in self.machines:
            assert isinstance(machine.outcome, Concluded), f"too slow: {machine.outcome}"
            assert machine.disk.extents == self.truth, "a copy is not whole"

    def witness(self, machine, action):
        super().witness(machine, action)
        assert not isinstance(action, Reconnect), "taken for dead: a slow connection"
        self._check_that_nobody_is_given_up(machine, action)

    def _check_that_nobody_is_given_up(self, machine, _action):
        if machine.session and (view := machine.session.view):
            assert len(view.seating.ids) == len(self.machines), "taken for dead: a slow member"

    def _make_member(self, number, count, share):
        channel = CHANNEL if self.has_multicast else None
        settings = Settings(
            swarm="s",
            id=str(number),
            expect=count,
            key=self.key,
            encrypt=self.encrypts,
            channel=channel,
        )
        disk = Disk(self.truth, [extent for extent in self.truth if self.rng.random() < share])
        manifest = self.layout.manifest
        by_digest = number and self.rng.random() < 0.2
        return Machine(self, settings, manifest.digest if by_digest else manifest, disk)


class SlowPullingWorld(SlowWorld):
    def populate(self, scale):
        super().populate(scale)
        via = self.rng.choice(["auto", "direct"])
        for machine in self.machines:
            machine.settings = with_links(machine.settings, via)
        # Without a broadcast, a slow holder may have to send to each of the others.
        self._ideal_seconds *= len(self.machines) - 1

    def _check_that_nobody_is_given_up(self, _machine, action):
        """A view rightly goes without those who pull."""
        is_given_up = isinstance(action, Left) and action.reason != "left"
        assert not is_given_up, "taken for dead: a slow member"
