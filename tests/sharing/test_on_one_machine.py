"""The commands and functions, confined to loopback."""

import asyncio
import json
import os
import pty
import select
import shlex
import shutil
import signal
import stat
import subprocess

import pytest

from mergecast.agents import describe, join, share
from mergecast.agents.disk.scan.likeness import looks_related
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.protocol import InputError, SwarmError
from support.folders import contents, fingerprint, make_folder, noise, spoil
from support.programs import MERGECAST
from support.shares import ticket_of

HERE = "127.0.0.1"
LOCAL = ("--interface", HERE)
FILES = {"a.bin": noise(300_000, 1), "docs/b.bin": noise(200_000, 2), "notes.txt": b"ours"}


@pytest.fixture
def source(tmp_path):
    return make_folder(tmp_path / "source", FILES)


@pytest.fixture
async def sharing():
    """Starts a share in this process, and returns its task and its ticket."""
    tasks = []

    async def start(folder, **options):
        ready = asyncio.get_running_loop().create_future()
        task = asyncio.create_task(
            share(folder, on_ready=ready.set_result, interface=HERE, **options)
        )
        tasks.append(task)
        await asyncio.wait([ready, task], return_when=asyncio.FIRST_COMPLETED)
        return task, (ready if ready.done() else task).result().ticket

    yield start
    await stop(*tasks)


async def stop(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def test_a_ticket_lasts_as_long_as_its_folder_is_unchanged(sharing, source, tmp_path):
    task, ticket = await sharing(source, expect=2)
    assert (await join(ticket, tmp_path / "copy", interface=HERE)).complete
    assert len(await task) == 2
    with pytest.raises(SwarmError, match="has ended"):
        await join(ticket, tmp_path / "never", interface=HERE, timeout=0.5)

    notices = asyncio.Queue()
    task, again = await sharing(
        source, on_event=lambda e: notices.put_nowait(getattr(e, "text", ""))
    )
    assert again == ticket
    spoil(tmp_path / "copy" / "a.bin")
    assert (await join(None, tmp_path / "copy", interface=HERE)).pieces_recovered == 1
    assert contents(tmp_path / "copy") == contents(source)

    (source / "notes.txt").write_bytes(b"changed")
    while "notes.txt changed" not in await notices.get():
        pass
    await stop(task)
    await sharing(source)
    with pytest.raises(InputError, match="the ticket is outdated"):
        await join(ticket, tmp_path / "never", interface=HERE, timeout=1)
    assert not (tmp_path / "never").exists()


async def test_with_no_whole_copy_members_wait_for_each_other(sharing, source, tmp_path, mosquitto):
    manifest, copies = describe(source, version=2), []
    for name in FILES:
        copies.append(make_folder(tmp_path / f"copy-{len(copies)}", {name: FILES[name]}))
    task, ticket = await sharing(copies[0], manifest=manifest, expect=3, broker=mosquitto)
    with pytest.raises(InputError, match="--broker"):
        await join(ticket, copies[1], interface=HERE)
    at_broker = {"interface": HERE, "broker": mosquitto}

    alone = await join(ticket, copies[1], timeout=1.5, **at_broker)
    assert alone.incomplete_files == ("notes.txt",)
    notices = asyncio.Queue()
    waiting = asyncio.create_task(
        join(
            ticket,
            copies[1],
            on_event=lambda event: notices.put_nowait(getattr(event, "text", "")),
            **at_broker,
        )
    )
    while "waiting for somebody to bring" not in await notices.get():
        pass
    assert (await join(ticket, copies[2], **at_broker)).complete
    assert (await waiting).complete
    assert len(await task) == 3
    assert all(contents(copy) == contents(source) for copy in copies)


async def test_members_on_one_machine_outlast_the_sharer(sharing, source, tmp_path):
    task, ticket = await sharing(source)
    results = asyncio.Queue()
    stayers = [
        asyncio.create_task(join(ticket, tmp_path / name, interface=HERE, stay=results.put_nowait))
        for name in "ab"
    ]
    try:
        while len((await results.get()).members) < 3:
            pass
        await stop(task)
        assert (await join(ticket, tmp_path / "late", interface=HERE)).complete
    finally:
        await stop(*stayers)


def answer_on_a_terminal(answer, *arguments):
    """The exit code, and all that was shown."""
    ours, theirs = pty.openpty()
    command, shown = [*MERGECAST, *map(str, arguments)], b""
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.write(ours, answer)
        while process.poll() is None or select.select([ours], [], [], 0)[0]:
            if select.select([ours], [], [], 0.05)[0]:
                shown += os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    return process.returncode, shown.decode()


def test_the_commands(launch, cli, source, tmp_path, state_folder, monkeypatch):
    file = tmp_path / "ticket"
    sharer = launch("share", source, *LOCAL, "--ticket-file", file, "--json")
    ticket = ticket_of(sharer)
    assert file.read_text() == ticket + "\n"
    watcher = launch("watch", ticket, *LOCAL)
    watcher.wait_for_output("joined")

    unrelated = make_folder(tmp_path / "thesis", {"notes.txt": b"mine", "draft.tex": b"..."})
    before = fingerprint(unrelated)
    monkeypatch.setenv("MERGECAST_TICKET", ticket)
    changes = cli("join", unrelated, *LOCAL, "--dry-run", "--json").json["changes"]
    assert {"action": "repair", "path": "notes.txt"} in changes
    monkeypatch.delenv("MERGECAST_TICKET")
    code, shown = answer_on_a_terminal(b"\n", "join", ticket, unrelated, *LOCAL)
    assert (code, "overwrite notes.txt" in shown) == (1, True)
    assert fingerprint(unrelated) == before

    code, _ = answer_on_a_terminal(
        b"y\n", "join", "--ticket-file", file, unrelated, *LOCAL, "--prune"
    )
    assert (code, contents(unrelated)) == (0, contents(source))
    watcher.wait_for_output("every member has finished")
    for path in (file, unrelated / ".mergecast" / "ticket-v1", *state_folder.rglob("*.json")):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert cli("undo", unrelated).code == 0
    assert (unrelated / "notes.txt").read_bytes() == b"mine"

    sharer.process.send_signal(signal.SIGINT)
    assert json.loads(sharer.finish().stdout)["ticket"] == ticket


def test_join_says_what_to_do_next(launch, cli, source, tmp_path, monkeypatch):
    sharer = launch("share", source, *LOCAL)
    ticket = ticket_of(sharer)
    monkeypatch.chdir(tmp_path)
    copy = shutil.copytree(source, tmp_path / "-my copy")
    spoil(copy / "a.bin")
    spoiled = contents(copy)
    assert "1 change to make, 1 of " in cli("join", ticket, "./-my copy", "--dry-run").out

    advice = cli("join", ticket, "./-my copy").out.partition("To put it back: mergecast ")[2]
    assert contents(copy) == contents(source)
    assert cli(*shlex.split(advice)).code == 0
    assert contents(copy) == spoiled

    (source / "a.bin").unlink()  # Now the joiner has to wait.
    joiner = launch("join", ticket, copy)
    joiner.wait_for_output("Joining")
    joiner.process.send_signal(signal.SIGINT)
    assert "the same command goes on" in joiner.finish(130).stdout


@pytest.mark.parametrize(
    ("options", "via", "reason", "words"),
    [
        ((), "direct", "alone", "went directly between members, because there was no second"),
        (("--rate", "90Mbit"), "broadcast", "not-offered", "broadcast, because --rate was given"),
    ],
)
def test_both_ends_say_which_way_the_data_went(
    launch, cli, source, tmp_path, options, via, reason, words
):
    sharer = launch("share", source, *LOCAL, "--expect", 2, *options)
    result = cli("join", ticket_of(sharer), tmp_path / "copy", *LOCAL, "--json").json
    assert (result["via"], result["via_reason"]) == (via, reason)
    planned = result["pieces_recovered"] - result["pieces_pulled"]
    assert result["sum_rate"] == result["minimum"] == planned
    assert words in sharer.finish().stdout
    assert ", with 0%" in sharer.stdout


def test_bad_input_gets_one_line_and_changes_nothing(cli, source, tmp_path):
    ticket, target = Ticket(Secret(), bytes(12), 20_000, (HERE,)).text, tmp_path / "target"
    precious = make_folder(tmp_path, {"precious": b"not a ticket"}) / "precious"
    before = fingerprint(tmp_path)
    for cause, *arguments in (
        ("cut off", "join", ticket[:40], target),
        ("typo", "join", ticket[:10] + ticket[11:] + "a", target),
        ("no ticket", "join", "hello", target),
        ("newer Mergecast", "join", "mc9" + ticket[3:], target),
        ("comes after the ticket", "join", ticket),
        ("remembers no ticket", "join", source),
        ("cannot read the ticket", "join", target, "--ticket-file", target),
        ("positive number", "join", ticket, target, "--timeout", 0),
        ("a rate looks like", "join", ticket, target, "--dry-run", "--rate", "fast"),
        ("--via takes", "join", ticket, target, "--via", "post"),
        ("rules out --via direct", "share", source, "--via", "direct", "--rate", "9Mbit"),
        ("--no-backup", "join", ticket, target, "--dry-run", "--prune", "--no-backup"),
        ("not overwritten", "share", source, "--ticket-file", precious),
        ("outside what is shared", "share", source, "--ticket-file", source / "ticket"),
        ("1 to 512", "share", source, "--expect", 0),
        ("cut off", "watch", ticket[:40]),
    ):
        run = cli(*arguments, *LOCAL)
        assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
        assert cause in run.err
    assert fingerprint(tmp_path) == before


def test_a_damaged_copy_looks_related_and_namesakes_do_not(source, tmp_path):
    manifest, copy = describe(source, version=2), shutil.copytree(source, tmp_path / "copy")
    spoil(copy / "a.bin")
    (copy / "notes.txt").write_bytes(b"older")
    assert looks_related(copy, manifest)
    namesakes = {name: noise(len(content), 9) for name, content in FILES.items()}
    assert not looks_related(make_folder(tmp_path / "other", namesakes), manifest)


async def test_an_idle_sharer_is_found_at_once_where_nothing_is_retained(
    sharing, source, tmp_path, start_mosquitto
):
    with start_mosquitto("retain_available false\n") as broker:
        is_idle = asyncio.Event()
        task, ticket = await sharing(source, broker=broker, on_result=lambda _: is_idle.set())
        await is_idle.wait()
        result = await join(ticket, tmp_path / "copy", interface=HERE, broker=broker, timeout=10)
        await stop(task)
    assert result.complete
