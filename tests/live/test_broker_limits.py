"""Brokers with limits: a swarm works there, or stops at once and names the setting."""

import asyncio
from contextlib import closing, suppress

import pytest

from mergecast.agents import describe, negotiate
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
async def test_large_pieces_and_a_large_manifest_pass_a_size_limit(
    start_mosquitto, tmp_path, setting
):
    files = {f"{number:0200}": b"" for number in range(700)} | {"large": noise(600_000)}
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


async def test_a_broker_that_hangs_up_on_everyone_may_be_full_and_is_waited_for():
    notices = []
    async with await asyncio.start_server(lambda _, to: to.close(), "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(SwarmError, match="max_connections"):
            await negotiate(url, **{**ALONE, "timeout": 1}, on_event=notices.append)
    assert "max_connections" in notices[0].text


async def test_rabbitmq(tmp_path):
    """It keeps retained messages from wildcards, and splits topics at dots."""
    if not RABBITMQ:
        pytest.skip("RabbitMQ is not installed (on Debian: apt install rabbitmq-server)")
    ids, files = ("plain", "pi.lab.example", "*"), {"f": noise(500_000)}
    with running_rabbitmq() as address:
        await asyncio.gather(
            negotiate_in_turn(address, "abc"),
            negotiate_in_turn(address, ids, swarm="v1.2"),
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
