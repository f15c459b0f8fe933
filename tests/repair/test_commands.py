"""Repairs through the command line, with real processes where something has to go wrong."""

import asyncio
import os
import re
import resource
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

from mergecast.agents import describe, repair
from support.brokers import free_port, wait_for
from support.folders import (
    all_complete,
    backed_up,
    contents,
    fingerprint,
    make_folder,
    noise,
    repair_all,
)
from support.programs import MERGECAST

PIECE = 4096
ENTRIES = {"data": noise(64 * PIECE), "bin/run": (b"run", 0o755), "\x1b[2Jname": b"x", "no": None}

KILLED_WHILE_WRITING = """
import itertools, os, signal
from mergecast.cli.__main__ import main
count, pwrite = itertools.count(), os.pwrite
def write_until_killed(descriptor, data, offset):
    if next(count) == 20:
        pwrite(descriptor, data[:100], offset)
        os.kill(os.getpid(), signal.SIGKILL)
    return pwrite(descriptor, data, offset)
os.pwrite = write_until_killed
main()
"""


@pytest.fixture
def job(tmp_path):
    source, stored = make_folder(tmp_path / "source", ENTRIES), tmp_path / "manifest.json"
    manifest, copy = describe(source, piece_size=PIECE), tmp_path / "copy"
    stored.write_bytes(manifest.to_bytes())
    agent = ["agent", "--manifest", stored, "--dir", copy]

    def joining(broker, expect):
        return [*agent, "--broker", broker, "--swarm", "s", "--id", "z", "--expect", expect]

    return SimpleNamespace(source=source, copy=copy, manifest=manifest, agent=agent, joins=joining)


def test_a_dry_run_lists_the_changes_and_makes_none(cli, job):
    make_folder(job.copy, {"data": b"wrong", "bin/run": b"run", "\x1b[2Jname": b"xy"})
    before = fingerprint(job.copy)
    assert cli(*job.agent, "--dry-run", "--json").json == {
        "complete": False,
        "pieces_missing": 64,
        "changes": [
            {"action": "mkdir", "path": "no"},
            {"action": "truncate", "path": "\x1b[2Jname"},
            {"action": "chmod", "path": "bin/run"},
            {"action": "repair", "path": "data"},
        ],
    }
    assert "would truncate \\x1b[2Jname" in cli(*job.agent, "--dry-run").out
    assert fingerprint(job.copy) == before


def test_a_dry_run_does_not_create_the_folder(cli, job):
    changes = cli(*job.agent, "--dry-run", "--json").json["changes"]
    assert changes[0] == {"action": "mkdir", "path": "."}
    assert not job.copy.exists()


def test_a_dry_run_refuses_a_folder_that_cannot_exist(cli, job):
    run = cli(*job.agent[:-1], job.source / "data/below", "--dry-run")
    assert run.code == 2
    assert "Not a directory" in run.err


def test_a_dry_run_by_version_2(cli, job):
    (job.source / "link").symlink_to("data")
    found = {"moved": ENTRIES["data"], "bin/run": (b"run", 0o755), "no": b"", "my.log": b""}
    make_folder(job.copy, {**found, "a [manifest]": describe(job.source, version=2).to_bytes()})
    for folder in (job.copy, job.copy / "bin", job.copy / "bin/run"):
        os.utime(folder, (1, 1))
    job.copy.chmod(0o700)
    agent = ["agent", "--manifest", job.copy / "a [manifest]", "--dir", job.copy, "--dry-run"]
    result = cli(*agent, "--prune", "--exclude", "*.log", "--json").json
    assert [tuple(change.values()) for change in result["changes"]] == [
        ("touch", "."),  # It holds other things, so it is not opened.
        ("touch", "bin"),
        ("displace", "no"),
        ("mkdir", "no"),
        ("create", "\x1b[2Jname"),
        ("touch", "bin/run"),
        ("create", "data"),
        ("link", "link"),
        ("prune", "moved"),
    ]
    assert result["pieces_missing"] == 1
    refused = cli(*agent, "--no-backup", "--json")
    assert (refused.code, list(refused.json["problems"])) == (1, ["no"])


@pytest.mark.parametrize(("version", "code"), [(1, 2), (2, 1)])
async def test_a_thing_in_the_way_is_named_after_all_else(launch, job, mosquitto, version, code):
    (job.source / "\udcff" if version == 2 else job.source / "plain").write_bytes(b"odd")
    manifest = describe(job.source, version=version)
    job.agent[2].write_bytes(manifest.to_bytes())
    (make_folder(job.copy, {}) / "bin").symlink_to(job.source / "bin")
    agent = launch(*job.joins(mosquitto, 2), "--no-backup", "--json")
    assert all_complete(await repair_all(mosquitto, manifest, [job.source], swarm="s", expect=2))
    result = agent.result(code)
    assert re.search("bin:? is a link", result["error"])
    assert version == 1 or (result["complete"], list(result["problems"])) == (False, ["bin"])
    assert (job.copy / "data").read_bytes() == ENTRIES["data"]


def test_missing_pieces_give_exit_3_and_the_names(cli, job, mosquitto):
    make_folder(job.copy, {"data": ENTRIES["data"], "bin/run": b"run"})
    run = cli(*job.joins(mosquitto, 1), "--json")
    assert (run.code, run.json["incomplete_files"]) == (3, ["\x1b[2Jname"])
    assert "\\x1b[2Jname" in run.err
    assert "\x1b" not in run.err


async def test_a_killed_agent_resumes_from_its_disk(launch, job, mosquitto):
    command = [sys.executable, "-P", "-c", KILLED_WHILE_WRITING]
    victim = launch(*job.joins(mosquitto, 2), command=command)
    assert all_complete(
        await repair_all(mosquitto, job.manifest, [job.source], swarm="s", expect=2)
    )
    victim.finish(-signal.SIGKILL)
    results = await repair_all(mosquitto, job.manifest, [job.source, job.copy], swarm="s")
    assert all_complete(results)
    assert results[0].pieces_sent == 65 - 20
    assert contents(job.copy) == contents(job.source)
    assert not backed_up(job.copy)


def mounting(mount, folder):
    """Options that run the command in a mount namespace of its own, after `mount`."""
    script = f'mount {mount} "$0" && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", script, str(folder)]
    probe = subprocess.run(["env", *command, "true"], capture_output=True, check=False)
    if probe.returncode:
        pytest.skip("mounting needs root and unshare")
    return {"command": [*command, *MERGECAST]}


def limit_file_size():
    resource.setrlimit(resource.RLIMIT_FSIZE, (8 * PIECE, 8 * PIECE))


@pytest.mark.parametrize(
    ("mount", "cause"),
    [
        (None, "File too large"),
        ("-t tmpfs -o size=64k tmpfs", r"\S+ needs 32\d.\d KiB and has 64 KiB free"),
        ('--bind -o ro "$0"', "Read-only file system"),
    ],
    ids=["limit", "full", "read-only"],
)
async def test_a_failing_disk_stops_only_its_own_agent(launch, job, mosquitto, mount, cause):
    job.copy.mkdir()
    options = mounting(mount, job.copy) if mount else {"preexec_fn": limit_file_size}
    unlucky = launch(*job.joins(mosquitto, 3), **options)
    others = [job.source, job.copy.with_name("other")]
    assert all_complete(await repair_all(mosquitto, job.manifest, others, swarm="s", expect=3))
    assert contents(others[1]) == contents(job.source)
    ended = unlucky.finish(1)
    assert re.search(f"data: cannot write: {cause}\n", ended.stdout + ended.stderr)


async def test_permissions_hold_for_a_user_who_is_not_root(launch, job, mosquitto):
    """Root may write anything, so it would pass where others fail."""
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    user = [*powerless, *MERGECAST]
    make_folder(job.copy, {"data": (b"wrong", 0o444), "bin": None})
    (job.copy / "bin").chmod(0o555)
    allowed = launch(*job.joins(mosquitto, 2), command=user)
    await repair_all(mosquitto, job.manifest, [job.source], swarm="s", expect=2)
    allowed.finish()
    assert contents(job.copy) == contents(job.source)
    assert (job.copy / "data").stat().st_mode & 0o777 == 0o444
    assert (job.copy / "bin").stat().st_mode & 0o777 == 0o555


async def test_watch_follows_a_repair(launch, job, mosquitto):
    watcher = launch("watch", "--broker", mosquitto, "--swarm", "s", "--once")
    shared = {"manifest": job.manifest, "swarm": "s", "expect": 2}
    first = asyncio.ensure_future(repair_all(mosquitto, folders=[job.source], **shared))
    await asyncio.to_thread(watcher.wait_for_output, "joined  a0")
    await repair(mosquitto, id="late", folder=job.copy, **shared)
    assert all_complete(await first)
    assert "every member has finished" in watcher.finish(timeout=20).stdout


def test_the_demo_reports_its_figures_and_only_reads_its_source(cli, job, mosquitto):
    before = fingerprint(job.source)
    options = ["--agents", 3, "--loss", 0.5, "--broker", mosquitto, "--json"]
    run = cli("demo", "--source", job.source, *options)
    assert (run.code, run.json["complete"]) == (0, True)
    assert 0 < run.json["pieces_sent"] == run.json["minimum"]
    assert run.json["minimum"] <= run.json["uncoded_broadcast"] <= run.json["unicast"]
    assert fingerprint(job.source) == before


def test_names_are_utf_8_in_any_locale(launch, tmp_path, mosquitto):
    source = make_folder(tmp_path, {"café/日本語": b"x"})
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    options = ["--agents", 2, "--loss", 1, "--broker", mosquitto, "--json"]
    assert launch("demo", "--source", source, *options, env=locale).result()["complete"]


@pytest.mark.parametrize(
    ("stop", "running"), [(signal.SIGTERM, False), (signal.SIGINT, True), (signal.SIGHUP, True)]
)
def test_a_stopped_demo_leaves_no_scratch_folder(launch, tmp_path, stop, running):
    # With no broker at that port, the demo cannot finish before the signal comes.
    options = ["--agents", 2, "--size", "16MiB", "--broker", f"mqtt://127.0.0.1:{free_port()}"]
    demo = launch("demo", *options, env={"TMPDIR": str(tmp_path)})
    wait_for(lambda: list(tmp_path.glob("*/original")), "the scratch folder")
    if running:
        demo.wait_for_output("waiting for the broker")
    demo.process.send_signal(stop)
    assert demo.process.wait(60) > 128
    assert (list(tmp_path.iterdir()), demo.stderr) == ([], "")
