"""Brokers with limits: a swarm works there, or stops at once and names the setting."""

import asyncio
import re
from contextlib import closing, suppress

import pytest

from mergecast.agents import describe, negotiate, repair
from mergecast.broker.connection import connect
from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.interface.events import Notice
from support.brokers import RABBITMQ, running_rabbitmq
from support.folders import all_complete, contents, make_folder, noise, repair_all

ALONE = {"swarm": "s", "id": "a", "has": [1], "expect": 2, "timeout": 30}


async def negotiate_in_turn(broker, ids, swarm="s"):
    """Each agent starts when the one before has heard itself, so it cannot have seen that hello."""
    agents = []
    for packet, id_ in enumerate(ids):
        joined = asyncio.Event()

        def on_event(event, joined=joined):
            if not isinstance(event, Notice):
                joined.set()

        options = {"has": [packet], "expect": len(ids), "timeout": 30, "on_event": on_event}
        agents.append(asyncio.create_task(negotiate(broker, swarm=swarm, id=id_, **options)))
        agents[-1].add_done_callback(lambda _, joined=joined: joined.set())
        await joined.wait()
    agreements = await asyncio.gather(*agents)
    assert [each.plan.rates for each in agreements] == [dict.fromkeys(ids, 1)] * len(ids)


async def copy_by_digest(broker, tmp_path, files, piece_size, ids=("a", "b"), **shared):
    """The second agent starts with nothing, not even the manifest."""
    folders = [make_folder(tmp_path / "full", files), make_folder(tmp_path / "empty", {})]
    manifest = describe(folders[0], piece_size=piece_size)
    own = {0: {"id": ids[0]}, 1: {"id": ids[1], "manifest": manifest.digest}}
    assert all_complete(await repair_all(broker, manifest, folders, own, timeout=30, **shared))
    assert contents(folders[1]) == contents(folders[0])


@pytest.mark.parametrize(
    "settings",
    [
        "retain_available false",
        "max_qos 0",
        "max_qos 0\nretain_available false",
        "max_keepalive 10\nmax_inflight_messages 1\nmax_queued_messages 20",
    ],
)
async def test_a_swarm_forms_on_a_broker_that_lacks_something(start_mosquitto, settings):
    with start_mosquitto(f"{settings}\n") as address:
        await negotiate_in_turn(address, "abc")


@pytest.mark.parametrize(
    "setting", ["max_packet_size 131072", "max_packet_size 20000", "message_size_limit 50000"]
)
@pytest.mark.parametrize("names", [0, 700])
async def test_large_pieces_and_a_large_manifest_pass_a_size_limit(
    start_mosquitto, tmp_path, setting, names
):
    files = {noise(100, number).hex(): b"" for number in range(names)} | {"large": noise(600_000)}
    with start_mosquitto(f"{setting}\n") as address:
        await copy_by_digest(address, tmp_path, files, 256 * 1024)


@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
async def test_an_announcement_that_cannot_fit_names_the_setting(start_mosquitto, setting):
    with start_mosquitto(f"{setting} 3000\n") as address, pytest.raises(InputError, match=setting):
        await negotiate(address, **{**ALONE, "has": range(0, 100_000, 3)})


async def test_access_rules_that_deny_in_silence_are_named(start_mosquitto, tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic read mergecast/v1/mute/#\ntopic write mergecast/v1/deaf/#\n")

    async def is_told(address, swarm):
        with pytest.raises(InputError, match=rf"mergecast/v1/{swarm}/agent/a/.*acl_file"):
            await negotiate(address, **{**ALONE, "swarm": swarm})

    with start_mosquitto(f"user root\nacl_file {rules}\n") as address:
        await asyncio.gather(is_told(address, "mute"), is_told(address, "deaf"))


@pytest.fixture
def closed_inboxes(start_mosquitto, tmp_path):
    """Starts a broker on which `to/` topics can only be read in swarm mute, or written in deaf."""
    rules = tmp_path / "acl"
    rules.write_text(
        "topic readwrite mergecast/v1/+/agent/#\ntopic readwrite mergecast/v1/+/data\n"
        "topic read mergecast/v1/mute/to/#\ntopic write mergecast/v1/deaf/to/#\n"
    )
    return lambda settings="": start_mosquitto(f"user root\nacl_file {rules}\n{settings}")


async def first_failure(broker, scratch, copies=1, own=None, **shared):
    """Of agents that copy a folder. The others would wait for their timeout, so they are ended."""
    folders = [make_folder(scratch / "full", {"f": noise(600_000)})]
    folders += [scratch / f"copy-{number}" for number in range(copies)]
    manifest = describe(folders[0], piece_size=256 * 1024)
    shared = {"manifest": manifest, "expect": len(folders), "timeout": 30, **shared}
    options = [shared, *[shared | (own(manifest) if own else {})] * copies]
    agents = [
        asyncio.create_task(repair(broker, id=folder.name, folder=folder, **each))
        for folder, each in zip(folders, options, strict=True)
    ]
    done, _ = await asyncio.wait(agents, return_when=asyncio.FIRST_EXCEPTION)
    for agent in agents:
        agent.cancel()
    await asyncio.gather(*agents, return_exceptions=True)
    return next(filter(None, (agent.exception() for agent in done)), None)


def by_digest(manifest):
    return {"manifest": manifest.digest}


def names_the_inboxes(error, swarm):
    pattern = rf"does not allow publishing or reading mergecast/v1/{swarm}/to/#: .*acl_file"
    return isinstance(error, InputError) and re.search(pattern, str(error))


async def test_access_rules_that_deny_only_inboxes_are_named(closed_inboxes, tmp_path):
    """Inboxes carry the manifest, and data for a single receiver."""
    uses = {
        "manifest": {"own": by_digest},
        "encrypted manifest": {"own": by_digest, "key": b"k", "encrypt": True},
        "data": {},
    }

    async def is_told(swarm, use):
        with closed_inboxes() as address:
            error = await first_failure(address, tmp_path / swarm / use, swarm=swarm, **uses[use])
        assert names_the_inboxes(error, swarm), (use, error)

    await asyncio.gather(*(is_told(swarm, use) for swarm in ("mute", "deaf") for use in uses))


async def test_a_receiver_that_alone_may_not_read_its_inbox_is_told(start_mosquitto, tmp_path):
    rules = tmp_path / "acl"
    rules.write_text(
        "topic readwrite mergecast/v1/+/agent/#\ntopic write mergecast/v1/+/to/#\n"
        "topic readwrite mergecast/v1/+/data\ntopic read mergecast/v1/+/to/full/#\n"
    )
    with start_mosquitto(f"user root\nacl_file {rules}\n") as address:
        manifest, data = await asyncio.gather(
            first_failure(address, tmp_path / "m", swarm="m", own=by_digest),
            first_failure(address, tmp_path / "d", swarm="d"),
        )
    assert names_the_inboxes(manifest, "m"), manifest
    assert names_the_inboxes(data, "d"), data


async def test_inboxes_are_named_when_a_size_limit_cannot_be_measured(closed_inboxes, tmp_path):
    with closed_inboxes("max_packet_size 3000\n") as address:
        error = await first_failure(address, tmp_path, copies=2, swarm="mute")
    assert names_the_inboxes(error, "mute"), error


async def test_a_swarm_that_needs_no_inboxes_works_without_them(closed_inboxes, tmp_path):
    with closed_inboxes() as address:
        await negotiate_in_turn(address, "abc", swarm="mute")
        assert await first_failure(address, tmp_path, copies=2, swarm="deaf") is None


async def test_data_that_is_dropped_in_silence_is_noticed_amid_probes(start_mosquitto, tmp_path):
    """With a single receiver it goes to an inbox, and otherwise to the common topic."""
    rules = tmp_path / "acl"
    rules.write_text("topic readwrite mergecast/#\ntopic deny mergecast/v1/shut/data\n")
    with start_mosquitto(f"user root\nacl_file {rules}\nmessage_size_limit 3000\n") as address:
        *adapted, denied = await asyncio.gather(
            first_failure(address, tmp_path / "one", copies=1, swarm="one"),
            first_failure(address, tmp_path / "two", copies=2, swarm="two"),
            first_failure(address, tmp_path / "shut", copies=2, swarm="shut"),
        )
    assert adapted == [None, None]
    for swarm in ("one", "two"):
        assert contents(tmp_path / swarm / "copy-0") == contents(tmp_path / swarm / "full")
    assert "does not allow publishing or reading mergecast/v1/shut/data" in str(denied)


async def test_a_broker_that_hangs_up_on_everyone_may_be_full_and_is_waited_for():
    notices = []
    async with await asyncio.start_server(lambda _, to: to.close(), "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(SwarmError, match="max_connections"):
            await negotiate(url, **{**ALONE, "timeout": 1}, on_event=notices.append)
    assert "max_connections" in notices[0].text


async def negotiate_amid_noise(broker, ids):
    """An agent that changes brokers in a busy swarm never has a quiet moment."""
    async with connect(broker, lambda *_: None) as other:
        swarm = asyncio.create_task(negotiate_in_turn(broker, ids, swarm="busy"))
        while not (await asyncio.wait([swarm], timeout=0.1))[0]:
            await other.publish(f"mergecast/v1/busy/agent/x/{'0' * 24}", bytes(8192))
    swarm.result()


async def test_rabbitmq(tmp_path):
    """It keeps retained messages from wildcards, and splits topics at dots."""
    if not RABBITMQ:
        pytest.skip("RabbitMQ is not installed (on Debian: apt install rabbitmq-server)")
    ids, files = ("plain", "pi.lab.example", "*"), {"f": noise(500_000)}
    with running_rabbitmq() as address:
        await asyncio.gather(
            negotiate_in_turn(address, "abc"),
            negotiate_in_turn(address, ids, swarm="v1.2"),
            negotiate_amid_noise(address, ids[:2]),
            copy_by_digest(address, tmp_path, files, 65536, ids, swarm="x.*"),
        )


async def test_a_shorter_keep_alive_is_tried(mosquitto):
    """The relay answers a long one as a Mosquitto with `max_keepalive 10` does from 2.0.12."""

    async def forward(reader, writer):
        with suppress(OSError), closing(writer):
            while data := await reader.read(65536):
                writer.write(data)

    async def relay(reader, writer):
        start = await reader.read(65536)
        asked.append(int.from_bytes(start.partition(b"MQTT")[2][2:4]))
        if asked[-1] > 10:
            writer.write(bytes([0x20, 2, 0, 2]))
            writer.close()
            return
        from_broker, to_broker = await asyncio.open_connection(mosquitto.host, mosquitto.port)
        to_broker.write(start)
        await asyncio.gather(forward(reader, to_broker), forward(from_broker, writer))

    asked = []
    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        await negotiate_in_turn(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}", "ab")
    assert (asked[0], asked[-1]) == (30, 10)
