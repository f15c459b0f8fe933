"""Narrow cases that the simulator's random faults seldom reach."""

import asyncio
import os
import signal
import subprocess

import pytest

from mergecast.broker import BrokerAddress, BrokerSettingError
from mergecast.broker.connection import connect
from mergecast.broker.link import BrokerLink, Delivery, Up
from mergecast.protocol.interface.actions import Publish
from mergecast.protocol.interface.events import Agreed
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.messages import codec, digests
from mergecast.protocol.messages.models import Fetch, Hello, Moves
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.session.observer import Observer
from mergecast.protocol.session.session import Session
from simulator.machine import Disk, Machine
from simulator.world import PEER_TIMEOUT, World
from support.brokers import retained_topics

STRANGER = "mergecast/v1/s/agent/x/{:024x}"


@pytest.fixture
def world():
    """A calm world with a folder, and a way to add machines that hold all of it or nothing."""
    worlds = (World(seed, verbose=False) for seed in range(99))
    world = next(each for each in worlds if each.truth and not each.key and not each._slow_jobs)
    world.machines.clear()

    def add(whole, **settings):
        id_, disk = str(len(world.machines)), Disk(world.truth, world.truth if whole else ())
        settings = Settings(
            swarm="s", id=id_, peer_timeout=PEER_TIMEOUT, **{"expect": 2, **settings}
        )
        world.machines.append(Machine(world, settings, world.layout.manifest, disk))
        world.machines[-1].start()
        return world.machines[-1]

    world.add = add
    return world


def test_the_only_holder_may_drop_out_for_less_than_the_peer_timeout(world):
    holder, receiver, agreed = world.add(True), world.add(False), []
    world.trace = lambda machine, action: isinstance(action, Agreed) and agreed.append(machine)
    world.clock.run(9, lambda: holder in agreed)
    holder.is_cut_off = True
    world.broker.drop(holder.connection, will=True)
    holder.lose(holder.connection)
    world.clock.run(world.clock.now + PEER_TIMEOUT / 2)
    holder.is_cut_off = False
    world.clock.run(60)
    assert receiver.disk.extents == world.truth


def test_files_put_into_a_staying_agents_folder_are_served(world):
    stayer = world.add(False, expect=1, stay=True)
    world.clock.run(5)
    stayer.disk.extents = dict(world.truth)
    stayer.disk.disturbed = lambda: list(range(len(world.layout.manifest.files)))
    newcomer = world.add(False)
    world.clock.run(60)
    assert newcomer.disk.extents == world.truth


def test_a_peer_that_keeps_restarting_does_not_put_off_the_timeout(world):
    agent = world.add(True, timeout=20)
    hashing = codec.encode(
        Hello.holding(0, manifest=world.layout.manifest.digest, stage="hashing", hashed=1), 1
    )
    for restart in range(20):
        world.clock.at(
            5 * restart + 1,
            agent.deliver,
            agent.connection,
            STRANGER.format(restart),
            hashing,
            False,
        )
    world.clock.run(30)
    assert "gave up" in str(agent.outcome.error)


def test_a_flood_of_fetches_gets_few_answers(world):
    session = Session(Settings(swarm="s", id="a"), "0" * 24, world.layout.manifest, 0)
    for number in range(500):
        session.receive(STRANGER.format(number), codec.encode(Fetch(id="a", offset=0), 1), False, 0)
    assert 0 < sum(isinstance(action, Publish) for action in session.advance(0)) <= 32


def test_watching_survives_a_view_of_nobody():
    observer = Observer("s", None)
    observer.receive(
        STRANGER.format(1), codec.encode(Moves(view=digests.view({}), moves=()), 1), False, 0
    )
    assert observer.advance(0) == []


@pytest.mark.parametrize(("ours", "theirs"), [(None, b"k" * 32), (b"k" * 32, None)])
def test_watching_with_another_key_says_so_once(ours, theirs):
    observer, topic = Observer("s", ours), STRANGER.format(1)
    for seq in (1, 2):
        observer.receive(
            topic, Seal(theirs).close(topic, codec.encode(Hello.holding(1), seq)), False, 0
        )
    (notice,) = observer.advance(0)
    assert "keys may differ" in notice.text


async def test_control_messages_overtake_queued_data(mosquitto):
    stirred, news = asyncio.Event(), []
    link = BrokerLink([mosquitto], ["t/+"], stirred.set)
    running = asyncio.create_task(link.maintain())

    async def until(condition):
        while not condition():
            await stirred.wait()
            stirred.clear()
            news.extend(link.take_news())

    await until(lambda: any(isinstance(each, Up) for each in news))
    for _ in range(50):
        link.publish("t/data", b"x", bulk=True)
    link.publish("t/control", b"x")
    await until(lambda: len(news) == 52)
    running.cancel()
    await asyncio.wait([running])
    assert news[1] == Delivery("t/control", b"x", False)


async def test_leaving_without_a_withdrawal_lets_the_will_do_it(mosquitto):
    cleared = asyncio.Event()
    async with connect(mosquitto, lambda _, payload, __: payload or cleared.set()) as onlooker:
        await onlooker.subscribe(["mine"])
        async with connect(mosquitto, lambda *_: None, will_topic="mine") as connection:
            await connection.publish("mine", b"here", retain=True)
        await cleared.wait()
    assert await retained_topics(mosquitto) == set()


def test_the_broker_command_fails_when_its_process_dies(launch):
    broker = launch("broker", "--listen", "127.0.0.1:0")
    broker.wait_for_output("listening")
    child = subprocess.check_output(["pgrep", "-P", str(broker.process.pid)])
    os.kill(int(child), signal.SIGKILL)
    assert "has ended" in broker.finish(1).stderr


def test_a_stray_url_does_not_leak_its_password(cli):
    result = cli("agent", "mqtt://u:s3c/ret@127.0.0.1", "--json")
    assert (result.code, "s3c" in result.out + result.err) == (2, False)


def test_advice_on_a_url_is_not_mistaken_for_a_password(cli):
    result = cli("watch", "--swarm", "s", "--broker", "mqtt://u:s3c/ret@127.0.0.1")
    assert "mqtt://host[:port]" in result.err
    assert "percent-encode" in result.err
    assert "s3c" not in result.err


def test_a_password_that_is_not_text():
    with pytest.raises(BrokerSettingError, match="UTF-8"):
        BrokerAddress("host", username="u", password="pa\udce9ss")
