"""An agent that stays after concluding sends no probes, so only its reminder can heal a split."""

import pytest

from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.membership.announcer import Announcer
from mergecast.protocol.session.lifecycle import Phase
from simulator.machine import Disk, Machine
from simulator.world import PEER_TIMEOUT, World


def concluded_with(machine):
    session = machine.session
    return session.view.seating.ids if session.phase is Phase.CONCLUDED else None


@pytest.mark.parametrize("reminds", [True, False])
def test_a_staying_agent_that_was_given_up_unawares_meets_its_peers_again(monkeypatch, reminds):
    if not reminds:
        monkeypatch.setattr(Announcer, "remind", lambda *_: None)
    worlds = (World(seed, verbose=False) for seed in range(99))
    world = next(each for each in worlds if each.truth and each.broker.retains and not each.key)
    world.job_time = lambda: 0.01

    def start(id_):
        settings = Settings(swarm="s", id=id_, peer_timeout=PEER_TIMEOUT, expect=2, stay=True)
        machine = Machine(world, settings, world.layout.manifest, Disk(world.truth, world.truth))
        machine.start()
        return machine

    def wait(peer_timeouts):
        world.clock.run(world.clock.now + peer_timeouts * PEER_TIMEOUT)

    idle, peer = start("a"), start("b")
    wait(2)
    assert concluded_with(idle) == concluded_with(peer) == ("a", "b")

    # A newcomer makes the peer wait for the idle agent, and so find it silent.
    idle.is_cut_off, connection = True, idle.connection
    newcomer = start("c")
    wait(5)
    assert concluded_with(peer) == concluded_with(newcomer) == ("b", "c")

    idle.is_cut_off = False
    wait(6)
    assert idle.connection is connection, "a new connection would have announced it anyway"
    views = {concluded_with(machine) for machine in (idle, peer, newcomer)}
    assert views == ({("a", "b", "c")} if reminds else {("a", "b"), ("b", "c")})
