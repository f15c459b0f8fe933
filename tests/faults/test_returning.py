"""Agents that lose the broker for a while, and come back to the view that they were in."""

import random

import pytest

from mergecast.protocol.interface.actions import Concluded
from mergecast.protocol.interface.events import Agreed
from mergecast.protocol.interface.settings import Settings
from simulator.folders import Disk, make_up_folder
from simulator.machine import Machine
from simulator.network import Weather
from simulator.slow_world import CHANNEL
from simulator.world import World

PIECE = 1024


class Pair(World):
    """A source that stays, and a member that holds nothing."""

    def __init__(self, pieces, **options):
        self._pieces, self._options, self.agreed = pieces, options, []
        super().__init__(seed=0, verbose=False)

    def populate(self, _scale):
        self.broker.weather, self.broker.datagram_loss = Weather(), 0
        self._usual_job_time, self._slow_jobs, self.stay, self.key = 0.01, False, True, None
        content = random.Random(0).randbytes(PIECE * self._pieces)
        self.layout, self.truth = make_up_folder([content], PIECE, 2)
        self.machines = [self._member("source", self.truth, stay=True), self._member("empty", ())]
        for machine in self.machines:
            machine.start()

    def witness(self, machine, action):
        super().witness(machine, action)
        if isinstance(action, Agreed) and machine is self.machines[0]:
            self.agreed.append(action.view)

    def cut_off(self, machine, seconds):
        machine.is_cut_off, connection = True, machine.connection
        self.broker.drop(connection, will=True)
        machine.lose(connection)
        self.clock.after(seconds, setattr, machine, "is_cut_off", False)

    def _member(self, id_, held, stay=False):
        settings = Settings(swarm="s", id=id_, expect=2, stay=stay, **self._options)
        return Machine(self, settings, self.layout.manifest, Disk(self.truth, held))


@pytest.mark.parametrize("channel", [None, CHANNEL])
def test_a_sender_that_enters_a_view_again_goes_on_with_its_numbers(channel):
    world = Pair(1200, channel=channel)
    empty = world.machines[1]
    world.clock.run(60, lambda: len(empty.disk.extents) > 600)
    world.cut_off(empty, 3)
    world.broker.datagram_loss = 1
    world.clock.after(3, setattr, world.broker, "datagram_loss", 0.1)
    world.clock.run(200, lambda: empty.outcome)
    assert world.agreed[0] == world.agreed[-1] != world.agreed[1]
    assert isinstance(empty.outcome, Concluded)
    source_counted, empty_counted = world.counters
    assert empty_counted.dropped["repeated"] < 10  # Announcements do come twice.
    assert bool(source_counted.repair_datagrams_sent) == bool(channel)


def test_a_concluded_agent_calls_the_roll_without_spinning():
    world = Pair(4, hosts=("10.0.0.1",))
    source, empty = world.machines
    empty.session.leave = list  # It loses power as it concludes.
    world.clock.run(5)
    world.cut_off(source, 1)
    world.clock.run(30, most_steps=2000)
    assert list(source.session.announcements) == [source.session.me]
