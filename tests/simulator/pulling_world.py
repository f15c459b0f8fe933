"""A world whose members may pull, over links that have faults of their own."""

import math
from dataclasses import replace

from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.messages.models import DIRECT
from simulator.cast import GROUP, PIECE, Cast
from simulator.lines import Line
from simulator.links import Firewall
from simulator.world import TIME_TO_HEAL, World

_VIAS = ("auto",), ("auto",), ("direct",), ("auto", "auto", "direct", "broadcast")


def with_links(settings, via, *, listens=True):
    """No packet leaves the simulator, and the addresses are those set aside for examples."""
    return replace(
        settings,
        via=via,
        channel=settings.channel and replace(settings.channel, rate=None),
        link_hosts=(f"192.0.2.{settings.id}",),
        link_port=7700 if listens else None,
    )


class PullingWorld(World):
    def populate(self, scale):
        rng = self.rng
        super().populate(scale, Cast(self, scale, needs_folder=True))
        self.most_unsent = rng.choice([2 * PIECE, self.most_unsent])
        vias, walled = rng.choice(_VIAS), rng.choice([0, 0, 0.3, 1])
        # Pulls have to last for seconds, or no fault would meet them and nothing be measured.
        bits = 8 * 150 * self.layout.piece_count
        seconds = rng.choice([0, 1, 4, 10])
        for machine in self.machines:
            if (via := rng.choice(vias)) != "broadcast":
                machine.settings = with_links(machine.settings, via, listens=rng.random() < 0.9)
            elif rng.random() < 0.5:
                machine.lacks.add(DIRECT)
            if rng.random() < walled:
                machine.firewall = rng.choice(list(Firewall))
            rate = bits / seconds * rng.choice([1, 1, 5]) if seconds else math.inf
            machine.link_line = Line(self.clock, max(rate, 2000))
        if rng.random() < 0.4:  # Else it is rare that enough members hear multicast to choose it.
            for machine in self.machines:
                machine.settings = replace(machine.settings, channel=Channel.parse(GROUP))
        for machine in self.machines:
            if machine.settings.channel and machine.settings.channel.rate:  # That keeps it out too.
                machine.settings = replace(machine.settings, via="auto")
        if rng.random() < 0.15:
            self.broker.group_line = Line(self.clock, rng.choice([50e3, 1e6]))

    def run(self):
        rng = self.rng
        for _ in range(rng.choice([0, 1, 3, 8])):
            fault = rng.choice([self._break_link, self._stall_link])
            self.clock.at(rng.uniform(0, rng.choice([2, 9])), fault, rng.choice(self.machines))
        if rng.random() < 0.3:
            self._run_without_losing_anyone()
            return
        for _ in range(rng.randrange(3)):  # Pulls publish little, so these go by the clock.
            fault = rng.choice([self._crash, self._freeze, self._cut_off, self._spoil])
            self.clock.at(rng.uniform(0, 2), fault, rng.choice(self.machines), 2)
        super().run()

    def _run_without_losing_anyone(self):
        """Then each has to end with all that any honest member had at the start."""
        honest = [machine for machine in self.machines if not machine.corrupts]
        held = {extent for machine in honest for extent in machine.disk.extents}
        for machine in self.machines:
            machine.settings = replace(machine.settings, expect=len(self.machines))
            machine.start()
        self.clock.run(2 * TIME_TO_HEAL, self._is_complete)
        assert self._is_complete(), "stall: the swarm did not finish, though only links failed"
        for machine in self.machines:
            assert isinstance(machine.outcome, Concluded), f"stall: {machine.outcome}"
            lacked = held - machine.disk.extents.keys() - machine.disk.unwritable
            lacked -= machine.disk.unwanted
            assert not lacked, f"unsafe: {machine.settings.id} ended without what another had"

    def _break_link(self, machine):
        if end := self._any_link_of(machine):
            self.trace(machine, f"has {end.link} break")
            end.lose()
            end.close(noticed=self.rng.random() < 0.7)

    def _stall_link(self, machine):
        if end := self._any_link_of(machine):
            self.trace(machine, f"has {end.link} stall")
            end.is_stalled = end.other.is_stalled = True

    def _any_link_of(self, machine):
        ends = list(machine.links.open.values()) if machine.session else []
        return self.rng.choice(ends) if ends else None
