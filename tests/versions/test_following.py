import asyncio
import signal

import pytest

from mergecast.agents import Joined, backups, follow, join, publish, status, undo
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.agents.versions import joining
from mergecast.protocol import InputError, MergecastError, SwarmError
from mergecast.protocol.versions.bulletin import Bulletin
from support.folders import fingerprint, noise
from support.loopback import HERE
from support.publishing import until


async def test_versions_arrive_and_status_tells(lab):
    assert (await lab.serve()).number == 1
    ran = []
    one, _ = lab.follow("one", on_update=ran.append), lab.follow("two")
    assert (await lab.has("one", 1)).publisher_reached
    await lab.has("two", 1)
    (one / "kept").write_bytes(b"an edit")
    await lab.stop("two")

    version = await lab.publish({"changed": b"two", "old/withdrawn": None, "new": noise(300_000)})
    assert (version.added, version.changed) == (("new",), ("changed",))
    assert (await lab.has("one", 2)).withdrawn == version.withdrawn == ("old/withdrawn",)
    for target in (lab.ticket, lab.source, one):
        found = await lab.machines(target)
        facts = {name: (each.version, each.online, each.edits) for name, each in found.items()}
        assert facts == {
            "publisher": (2, True, ()),
            "one": (2, True, ("kept",)),
            "two": (1, False, ()),
        }
    assert not (await status(one, wait=True, timeout=0.5)).up_to_date
    with pytest.raises(InputError, match="one is on"):
        await status(one, forget=["one"])
    assert (await status(lab.ticket, forget=["two"], wait=True)).up_to_date
    assert (await lab.machines(one)).keys() == {"publisher", "one"}

    restored = await join(None, one)
    assert (restored.version, restored.edits, lab.differences("one")) == (2, ("kept",), [])
    assert ran == [1, 2]


async def test_a_machine_catches_up_with_the_publisher_off_and_a_folder_tells_of_itself(lab):
    await lab.serve()
    late = lab.scratch / "late"
    await join(lab.ticket, late, id="late")
    lab.follow("on")
    await lab.publish({"changed": b"two"})
    await lab.publish({"old/withdrawn": None})
    await lab.has("on", 3)
    await lab.stop("publisher")
    update = await join(None, late)
    assert (update.version, update.publisher_reached, lab.differences("late")) == (3, False, [])

    await lab.stop("on")
    (late / "kept").unlink()
    found = await status(late, timeout=0.3)
    assert (found.reached, found.version) == (False, 3)
    assert {m.name: m.edited for m in found.members} == {"publisher": 0, "on": 0, "late": 1}
    with pytest.raises(SwarmError, match="stays at version 3"):
        await join(None, late, timeout=0.3)


async def test_followers_serve_what_has_since_changed_at_the_publisher(lab):
    await lab.serve()
    lab.follow("first")
    await lab.has("first", 1)
    lab.write({"changed": b"not published"})
    second = lab.follow("second")
    await lab.has("second", 1)
    assert (second / "changed").read_bytes() == b"one"


async def test_they_also_serve_one_small_file_to_a_machine_that_has_its_neighbours(lab):
    await lab.serve()
    await join(lab.ticket, late := lab.scratch / "late")
    lab.follow("first")
    await lab.publish({"changed": b"two"})
    await lab.has("first", 2)
    lab.write({"changed": b"not published"})
    assert (await asyncio.wait_for(join(None, late), 60)).applied
    assert (late / "changed").read_bytes() == b"two"


async def test_a_folder_that_is_removed_gets_its_files_and_its_records_back(lab, monkeypatch):
    monkeypatch.setattr(joining, "_RECORDS_PAUSE", 0.1)
    await lab.serve()
    copy = lab.follow("one", keep=0)
    await lab.has("one", 1)
    copy.rename(lab.scratch / "gone")
    await until(lambda: len(lab.updates["one"]) == 2 and (copy / ".mergecast/options-v1").exists())
    with pytest.raises(InputError, match="already following"):
        await follow(None, copy)
    await lab.publish({"old/withdrawn": None})
    assert (await lab.has("one", 2)).backup is None
    with pytest.raises(InputError, match="is a copy of what another folder publishes"):
        await publish(copy, interface=HERE)


async def test_a_join_turns_to_a_version_that_comes_meanwhile(lab):
    await lab.serve()
    lab.write({"changed": b"version 1 can no longer be had"})
    events = []
    under_way = asyncio.create_task(join(lab.ticket, lab.scratch / "one", on_event=events.append))
    await until(lambda: any(isinstance(each, Joined) for each in events))
    await lab.publish()
    assert ((await under_way).version, lab.differences("one")) == (2, [])


async def test_idle_members_sleep(lab, monkeypatch):
    """Each turn of the test's own loop waits 20 ms, in which a member that spins wakes often."""
    await lab.serve()
    lab.follow("one")
    await lab.has("one", 1)
    wakes, advance = [], Bulletin.advance
    monkeypatch.setattr(Bulletin, "advance", lambda *given: wakes.append(1) or advance(*given))
    counts = []
    await until(lambda: counts.append(len(wakes)) or counts[-11:] == [len(wakes)] * 11, 20)


async def test_after_undo_a_follower_waits_for_the_next_version(lab):
    await lab.serve()
    copy = lab.follow("one")
    await lab.has("one", 1)
    await lab.publish({"changed": b"two", "old/withdrawn": None})
    await lab.has("one", 2)
    assert undo(copy).complete
    before = {
        path: each for path, each in fingerprint(copy).items() if ".mergecast" not in path.parts
    }
    machine = (await lab.machines())["one"]
    assert (machine.version, machine.problems, machine.edited) == (
        1,
        ("version 2 was undone here",),
        0,
    )
    await lab.stop("one")
    lab.follow("one")
    await lab.machines()
    assert before.items() <= fingerprint(copy).items()
    await lab.publish({"new": b"3"})
    await lab.has("one", 3)
    assert not lab.differences("one")


async def test_keep_is_remembered_and_a_command_that_fails_is_shown(lab):
    def fail(version):
        raise MergecastError(f"no good at {version}")

    await lab.serve()
    await join(lab.ticket, copy := lab.scratch / "one", keep=1)
    lab.follow("one", on_update=fail)
    for number in (2, 3):
        await lab.publish({"changed": b"%d" % number})
        await lab.has("one", number)
    await lab.says("one", "no good at 3")
    assert [each.version for each in backups(copy)] == [3]
    assert (await lab.machines())["one"].problems == ("no good at 3",)


async def test_the_commands(lab, launch):
    await lab.serve()
    copy, log = lab.scratch / "one", lab.scratch / "log"

    async def run(*words, code=0):
        return await asyncio.to_thread(launch(*words).finish, code)

    # The first run of the command kills its follower, so the next start has to run it again.
    command = f"test -e {log} || {{ touch {log}; kill -9 $PPID; exit; }}; "
    command += f"echo $MERGECAST_VERSION $(cat changed) >> {log}"
    words = "join", lab.ticket, copy, "--follow", "--on-update", command, "--id", "one"
    await run(*words, code=-signal.SIGKILL)
    follower = launch(*words)
    await until(lambda: log.read_text() == "1 one\n")
    assert "already following" in (await run(*words, code=2)).stderr

    (copy / "changed").write_bytes(b"mine")
    lab.write({"changed": b"two", "old/withdrawn": None})
    said = (await run("publish", lab.source)).stdout
    assert "withdrawn old/withdrawn\nPublished version 2: 1 changed, 1 withdrawn." in said
    found = (await run("status", lab.source, "--wait", "--json")).result()
    assert (found["version"], [each["version"] for each in found["members"]]) == (2, [2, 2])
    assert log.read_text() == "1 one\n2 two\n"
    assert "your edit changed" in follower.stdout
    assert "it holds your own files" in (await run("backups", copy)).stdout
    follower.process.terminate()
    await asyncio.to_thread(follower.finish)

    await lab.publish({"kept": None})
    assert "would withdraw kept" in (await run("join", copy, "--dry-run")).stdout
    assert (await run("doctor", copy, "--json")).result()["can_join"]
    said = (await run("join", copy)).stdout
    assert "is at version 3, published 20" in said
    assert "The publisher was reached." in said


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--follow", "--prune"], "withdrawn files go by themselves"),
        (["--no-backup"], "--keep 0"),
        (["--in-place"], "all at once"),
        (["--stay"], "--follow"),
        (["--keep", "-1"], "0 to 10,000"),
    ],
)
def test_options_that_do_not_go_with_versions(cli, tmp_path, options, cause):
    ticket = Ticket(Secret(), bytes(32), 9, (HERE,)).text
    result = cli("join", ticket, tmp_path / "copy", *options)
    assert (result.code, cause in result.err, (tmp_path / "copy").exists()) == (2, True, False)


@pytest.mark.parametrize(
    "words", [["join", "T", "D", "--follow"], ["join", "T", "D", "--keep", 1], ["status", "T"]]
)
def test_a_share_s_ticket_has_no_versions(cli, tmp_path, words):
    given = {"T": Ticket(Secret(), bytes(12), 9, (HERE,)).text, "D": tmp_path / "copy"}
    result = cli(*(given.get(word, word) for word in words))
    assert (result.code, "needs the lasting ticket" in result.err) == (2, True)
