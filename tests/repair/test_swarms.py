"""Whole repairs on real brokers, with the agents in this process."""

import asyncio
import os
import stat

import pytest

from mergecast.agents import Agreed, Joined, Notice, describe, repair
from mergecast.agents.api import run_agent
from mergecast.agents.disk.store import FolderStore
from mergecast.protocol import MergecastError
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.limits import MAX_PART_BYTES
from support.folders import (
    all_complete,
    backed_up,
    contents,
    fingerprint,
    make_folder,
    noise,
    partial_copies,
    repair_all,
    spoil,
)

ENTRIES = {
    "large": noise(5000),
    "long": noise(2100, 1),
    "short": noise(3000, 2),
    "locked": noise(2000, 3),
    "linked": noise(1500, 4),
    "empty": b"",
    "emptied": b"",
    "bin/run": (b"#!/bin/sh\n", 0o755),
    "bin/plain": b"not a program",
    "a b/naïve 日本語.txt": b"unicode",
    "\x1b[2Jclear\n": b"escapes",
    "hollow/inside": None,
}


@pytest.fixture
def source(tmp_path):
    return make_folder(tmp_path / "source", ENTRIES)


@pytest.fixture
def manifest(source):
    return describe(source, piece_size=1024)


@pytest.mark.parametrize("backup", [True, False])
async def test_every_kind_of_damage_is_repaired(mosquitto, source, manifest, tmp_path, backup):
    replaced = {
        "large": ENTRIES["large"][:2000] + b"bad" + ENTRIES["large"][2003:],
        "long": ENTRIES["long"] + b"tail",
        "locked": noise(2000, 9),
        "linked": noise(1500, 9),
        "emptied": b"something",
        "a b/naïve 日本語.txt": b"other",
    }
    copy = make_folder(
        tmp_path / "copy",
        {
            **replaced,
            "short": ENTRIES["short"][:1500],
            "bin/run": ENTRIES["bin/run"][0],
            "bin/plain": (ENTRIES["bin/plain"], 0o755),
            "own/notes": b"not listed",
        },
    )
    (copy / "locked").chmod(0o444)
    os.link(copy / "linked", copy / "twin")
    before = fingerprint(source), fingerprint(copy / "own")
    results = await repair_all(mosquitto, manifest, [source, copy], backup=backup)
    assert all_complete(results)
    unlisted = {"own": None, "own/notes": (b"not listed", False), "twin": (noise(1500, 9), False)}
    assert contents(copy) == contents(source) | unlisted
    assert stat.S_IMODE((copy / "locked").stat().st_mode) == 0o444
    assert (fingerprint(source), fingerprint(copy / "own")) == before
    assert backed_up(copy) == {name: [data] for name, data in replaced.items() if backup}
    assert bool(results[1].backup) == (copy / ".mergecast").exists() == backup


async def test_an_absent_folder_needs_only_the_digest(broker, source, manifest, tmp_path):
    copy = tmp_path / "not/there/yet"
    own = {1: {"manifest": manifest.digest}}
    assert all_complete(await repair_all(broker, manifest, [source, copy], own))
    assert contents(copy) == contents(source)


async def test_a_manifest_of_several_parts_is_fetched(mosquitto, tmp_path):
    source = make_folder(tmp_path / "source", {"file": noise(64 * 9000)})
    copy = make_folder(tmp_path / "copy", {"file": noise(64 * 9000)[:-640]})
    manifest = describe(source, piece_size=64)
    assert len(manifest.to_bytes()) > 2 * MAX_PART_BYTES
    own = {1: {"manifest": manifest.digest}}
    assert all_complete(await repair_all(mosquitto, manifest, [source, copy], own))
    assert contents(copy) == contents(source)


async def test_an_entirely_empty_source(mosquitto, tmp_path):
    source, copy = make_folder(tmp_path / "source", {}), tmp_path / "copy"
    manifest = describe(source)
    own = {1: {"manifest": manifest.digest}}
    assert all_complete(await repair_all(mosquitto, manifest, [source, copy], own))
    assert list(copy.iterdir()) == []


async def test_an_agent_alone_verifies_its_folder(mosquitto, source, manifest):
    assert all_complete(await repair_all(mosquitto, manifest, [source]))


@pytest.mark.parametrize("agents", [3, 5])
async def test_one_generation_takes_exactly_the_minimum(mosquitto, tmp_path, agents):
    source = make_folder(tmp_path / "source", {"file": noise(256 * 100)})
    manifest = describe(source, piece_size=256)
    copies = partial_copies(manifest, source, tmp_path, agents)
    results = await repair_all(mosquitto, manifest, copies)
    assert all_complete(results)
    assert sum(each.pieces_sent for each in results) == results[0].minimum
    assert results[0].minimum < results[0].uncoded_broadcast
    assert all(contents(copy) == contents(source) for copy in copies)


async def test_more_than_a_window_passes_through_stock_mosquitto(mosquitto, tmp_path):
    source, copy = make_folder(tmp_path / "source", {"file": noise(64 * 1500)}), tmp_path / "copy"
    results = await repair_all(mosquitto, describe(source, piece_size=64), [source, copy])
    assert all_complete(results)
    assert [each.pieces_sent for each in results] == [1500, 0]
    assert contents(copy) == contents(source)


async def test_small_files_travel_singly_when_no_pack_is_whole(mosquitto, tmp_path):
    files = [(f"{n % 7}/{n}", noise(20 + n % 50, n)) for n in range(180)]
    source = make_folder(tmp_path / "source", dict(files))
    copies = [
        make_folder(tmp_path / str(k), dict(each for n, each in enumerate(files) if n % 3 != k))
        for k in range(3)
    ]
    results = await repair_all(mosquitto, describe(source), copies)
    assert all_complete(results)
    assert sum(each.pieces_sent for each in results) == 90
    assert all(contents(copy) == contents(source) for copy in copies)


async def test_what_nobody_has_is_named_and_the_rest_arrives(mosquitto, source, manifest, tmp_path):
    whole, copy = contents(source), tmp_path / "copy"
    spoil(source / "large", 4999)
    (source / "bin/plain").unlink()
    before = fingerprint(source)
    results = await repair_all(mosquitto, manifest, [source, copy])
    assert [each.incomplete_files for each in results] == [("bin/plain", "large")] * 2
    del whole["bin/plain"]
    assert contents(copy) == whole | {"large": (ENTRIES["large"][:4096], False)}
    assert fingerprint(source) == before


@pytest.mark.parametrize("victim", [0, 1, 2])
async def test_a_file_changed_after_hashing_is_repaired(mosquitto, tmp_path, victim):
    data = noise(4096)
    held = [data, data, data[:1024]]
    folders = [make_folder(tmp_path / str(n), {"file": each}) for n, each in enumerate(held)]
    manifest, pending = describe(folders[0], piece_size=256), [folders[victim] / "file"]

    def interfere(event):
        if isinstance(event, Agreed) and pending:
            pending.pop().write_bytes(b"overwritten")

    own = {victim: {"on_event": interfere}}
    assert all_complete(await repair_all(mosquitto, manifest, folders, own))
    assert [(folder / "file").read_bytes() for folder in folders] == [data] * 3
    (kept,) = backed_up(folders[victim])["file"]
    assert kept.startswith(b"overwritten")  # pieces may have been appended before the backup


async def test_a_file_changed_while_waiting_for_others_is_no_success(
    mosquitto, source, manifest, tmp_path, monkeypatch
):
    finish_folders, whole = FolderStore.finish_folders, contents(source)
    pending = [source / "large"]

    def finish_and_interfere(store):
        finish_folders(store)
        if store._fs.location == source and pending:
            pending.pop().write_bytes(b"overwritten")

    monkeypatch.setattr(FolderStore, "finish_folders", finish_and_interfere)
    result, _ = await repair_all(
        mosquitto, manifest, [source, make_folder(tmp_path / "c", ENTRIES)]
    )
    assert "something else changed" in result.problems.get("large", "") or contents(source) == whole


@pytest.mark.parametrize("version", [1, 2])
async def test_a_read_only_agent_serves_and_alters_nothing(mosquitto, source, tmp_path, version):
    manifest, whole = describe(source, version=version, piece_size=1024), contents(source)
    copy = make_folder(tmp_path / "copy", {"large": ENTRIES["large"], "empty": b""})
    spoil(source / "large")
    (source / "empty").unlink()
    before = fingerprint(source)
    settings = Settings(swarm="s", id="server", expect=2)
    served, repaired = await asyncio.gather(
        run_agent(mosquitto, settings, manifest, source, None),
        repair(mosquitto, swarm="s", id="copy", expect=2, manifest=manifest, folder=copy),
    )
    assert (repaired.complete, contents(copy)) == (True, whole)
    assert (list(served.problems), fingerprint(source)) == (["empty", "large"], before)


async def test_agents_with_different_manifests_say_so(mosquitto, source, manifest, tmp_path):
    own = {1: {"manifest": describe(source, piece_size=2048)}}
    folders = [source, tmp_path / "copy"]
    for result in await repair_all(mosquitto, manifest, folders, own):
        assert isinstance(result, MergecastError)
        assert "manifest" in str(result)
        assert "gave up" not in str(result)


async def test_a_stray_manifest_does_not_stop_the_others(mosquitto, source, manifest, tmp_path):
    other, present, events = describe(source, piece_size=2048), asyncio.Event(), []
    stray = asyncio.ensure_future(
        repair(
            mosquitto,
            swarm="s",
            id="stray",
            expect=2,
            manifest=other,
            folder=tmp_path / "stray",
            on_event=lambda event: isinstance(event, Joined) and present.set(),
        )
    )
    await present.wait()
    folders = [source, tmp_path / "copy"]
    results = await repair_all(mosquitto, manifest, folders, swarm="s", on_event=events.append)
    stray.cancel()
    await asyncio.gather(stray, return_exceptions=True)
    assert all_complete(results)
    assert results[0].members == ("a0", "a1")
    assert any(isinstance(each, Notice) and "stray" in each.text for each in events)
