"""Stories for the live page: of simulated swarms, and made up for a crowd."""

import math
import random
from dataclasses import replace

from mergecast.protocol import Instance, solve
from mergecast.protocol.interface.actions import Subscribe
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.messages.models import Hello, Output, Pieces
from mergecast.protocol.observing.story import Figures, Participant, Round, Stage, Story
from mergecast.protocol.session.observer import Observer
from simulator.folders import Disk, make_up_folder
from simulator.machine import Machine
from simulator.network import Weather
from simulator.world import PEER_TIMEOUT, World

PIECE = 64


def observe(world):
    """An observer of the world's broker. It keeps its actions and its stories."""
    observer, route = Observer("s", world.key), world.broker.route
    observer.actions, observer.stories = [], []
    observer.connected(world.clock.now)

    stems, alarms = ["mergecast/v1/s/agent/"], {math.inf}

    def advance():
        actions = observer.advance(world.clock.now)
        observer.actions += actions
        observer.stories.append(observer.story)
        stems.extend(a.filter.removesuffix("+/+") for a in actions if isinstance(a, Subscribe))
        if observer.deadline not in alarms:
            alarms.add(observer.deadline)
            world.clock.at(observer.deadline, advance)

    def tapped(topic, payload, *rest):
        if topic.startswith(tuple(stems)):
            observer.receive(topic, payload, False, world.clock.now)
            advance()
        route(topic, payload, *rest)

    world.broker.route = tapped
    return observer


def calm_world(sizes, seed=1):
    """A world without faults or machines, whose folder has files of these sizes."""
    world, rng = World(seed, verbose=False), random.Random(seed)
    world.layout, world.truth = make_up_folder([rng.randbytes(size) for size in sizes], PIECE, 2)
    world.machines.clear()
    world.key, world.stay, world._slow_jobs, world._usual_job_time = None, False, False, 0.01
    world.broker.weather, world.broker.retains, world.broker.largest_payload = Weather(), True, None
    return world


def add_member(world, id_, held, **settings):
    settings = Settings(swarm="s", id=id_, peer_timeout=PEER_TIMEOUT, **settings)
    world.machines.append(Machine(world, settings, world.layout.manifest, Disk(world.truth, held)))
    return world.machines[-1]


def scattered(ids, pieces=60, **settings):
    """Each member lacks about a third of one file, and no piece is lost."""
    world, rng = calm_world([pieces * PIECE]), random.Random(2)
    for seat, id_ in enumerate(ids):
        extents = enumerate(world.truth)
        held = [each for n, each in extents if rng.random() < 0.6 or n % len(ids) == seat]
        add_member(world, id_, held, **{"expect": len(ids), **settings})
    return world


def run(world, seconds=60):
    for machine in world.machines:
        machine.start()
    world.clock.run(world.clock.now + seconds, lambda: all(m.outcome for m in world.machines))


def crowd(count, packets=200):
    """Halfway through a transfer, with a real plan. One member is in each kind of trouble."""
    rng, ids = random.Random(3), [f"pi-{number}" for number in range(1, count + 1)]
    kinds = [rng.getrandbits(packets) | rng.getrandbits(packets) for _ in range(9)]
    has_sets = [rng.choice(kinds) & ~(1 << rng.randrange(packets)) for _ in ids]
    instance = Instance(tuple(ids), tuple(has_sets))
    plan, pieces = solve(instance), Pieces(count=packets, size=65536)
    members = [
        Participant(
            id_,
            Hello.holding(has, manifest="0" * 64, pieces=pieces),
            received=rng.uniform(0.5, 0.7),
            output=Output(planned=rate, frames=rate * 2 // 3, bytes=rate * 2 // 3 * pieces.size),
        )
        for id_, has, rate in zip(ids, has_sets, map(plan.rates.get, ids), strict=True)
    ]
    troubles = [
        {"is_awaited": True},
        {"is_slow": True, "received": 0.1},
        {"is_served_over_mqtt": True},
        {"departure": "left"},
    ]
    members[:4] = (replace(each, **how) for each, how in zip(members, troubles, strict=False))
    merges = tuple(replace(merge, proposer=merge.members[-1]) for merge in plan.merges)
    figures = Figures(packets, instance.uncoded_broadcast, instance.unicast, plan.sum_rate)
    return Story(True, (), (Round(1, tuple(members), figures, Stage.SENDING, merges),))
