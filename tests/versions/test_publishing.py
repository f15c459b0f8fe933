import dataclasses
import errno
import os
import shutil
import socket
import time

import pytest

from mergecast.agents import describe, join, undo
from mergecast.agents.disk.repair.updater import Updater
from mergecast.agents.disk.scan.listing import Listing
from mergecast.agents.disk.scan.verified import FINE_TICK
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.agents.versions import rollback, watching
from mergecast.protocol import InputError, MergecastError, SwarmError
from support.folders import contents, make_folder, noise
from support.loopback import HERE, shared
from support.publishing import until
from support.undoing import state


async def test_only_changed_files_are_read_and_no_change_makes_no_version(lab, monkeypatch):
    read, hashes = [], Listing.hashes
    monkeypatch.setattr(Listing, "hashes", lambda *given: read.append(given[1]) or hashes(*given))
    written_at = time.time_ns()
    await until(lambda: time.time_ns() > written_at + FINE_TICK)
    await lab.serve()
    read.clear()
    lab.write({"passing": b""})
    assert not (await lab.publish({"passing": None})).is_new

    status = (lab.source / "changed").stat()
    lab.write({"changed": b"two"})
    os.utime(lab.source / "changed", ns=(0, status.st_mtime_ns))
    version = await lab.publish()
    assert (version.number, version.changed, read) == (2, ("changed",), ["changed"])
    assert version.manifest == describe(lab.source, version=2)


async def test_the_ticket_and_the_exclusions_outlast_the_publisher(lab):
    await lab.serve(exclude=["*.secret"])
    ticket = lab.ticket
    assert not (await lab.publish({"a.secret": b"!"})).is_new
    await lab.stop("publisher")
    lab.write({"changed": b"two"})
    assert ((await lab.serve()).changed, lab.ticket) == (("changed",), ticket)
    assert (await lab.publish(exclude=[""])).added == ("a.secret",)


async def test_withdrawing_most_files_needs_consent_but_moving_them_does_not(lab):
    await lab.serve()
    for name in ("kept", "changed", "also kept"):
        (lab.source / name).rename(lab.source / "old" / name)
    assert (await lab.publish()).number == 2
    shutil.rmtree(lab.source / "old")
    for options in ({"exclude": ["new"]}, {"manifest": describe(lab.source, version=2)}):
        with pytest.raises(MergecastError, match="would withdraw 4 of 4 files"):
            await lab.publish(**options)
    version = await lab.publish({"new": b""}, confirm=lambda version: len(version.withdrawn) == 4)
    assert (version.number, version.added) == (3, ("new",))


async def test_watch_publishes_once_the_folder_is_quiet(lab, monkeypatch):
    monkeypatch.setattr(watching, "QUIET", 0.5)
    versions = []
    await lab.serve(watch=True, on_version=versions.append)
    lab.write({f"new/deep/{number}": b"x" for number in range(3)})
    await until(lambda: versions)
    assert [len(each.added) for each in versions] == [3]
    shutil.rmtree(lab.source / "new")
    lab.write({"kept": None, "changed": None})
    await lab.says("publisher", "would withdraw 5 of 7 files")
    assert len(versions) == 1


async def test_watch_follows_a_new_folder_and_new_exclusions_and_names_a_busy_file(
    lab, monkeypatch
):
    monkeypatch.setattr(watching, "QUIET", 0.3)
    monkeypatch.setattr(watching, "LONGEST_BUSY", 0.3)
    versions = []
    await lab.serve(watch=True, exclude=["log"], on_version=versions.append)
    prepared = make_folder(shutil.copytree(lab.source, lab.scratch / "new"), {"changed": b"two"})
    lab.source.rename(lab.scratch / "old")
    prepared.rename(lab.source)
    await until(lambda: versions)
    await lab.publish(exclude=[""])
    await until(lambda: lab.write({"log": b"."}) or "log keeps" in str(lab.notices["publisher"]))
    await until(lambda: versions[-1].added == ("log",))


async def test_a_rollback_pools_the_members_backups(lab):
    lab.write({"big": noise(500_000)})
    await lab.serve()
    first, names = state(lab.source), ("one", "two")
    for version in (1, 2):
        for name in names:
            if version == 1:
                lab.follow(name)
            await lab.has(name, version)
        if version == 1:
            await lab.publish({"big": noise(400_000, 1), "changed": b"bad", "added": b"bad"})
    for name, lost in zip(names, ("big", "changed"), strict=True):
        next((lab.scratch / name).glob(f".mergecast/backup-v2/*/files/{lost}")).unlink()
    lab.write({"kept": b"not published"})
    second = state(lab.source)

    version = await lab.publish(rollback=True)
    assert (version.number, version.withdrawn, state(lab.source)) == (3, ("added",), first)
    for name in names:
        await lab.has(name, 3)
        assert not lab.differences(name)
    assert not (await lab.publish()).is_new
    assert undo(lab.source).backup == version.backup
    assert state(lab.source) == second


async def test_a_rollback_whose_data_is_gone_changes_nothing(lab, monkeypatch):
    monkeypatch.setattr(rollback, "PATIENCE", 2)
    await lab.serve()
    await lab.publish({"changed": b"two", "kept": b"new"})
    copy = lab.follow("late")
    await lab.has("late", 2)
    await lab.publish({"kept": b"newer"})
    await lab.has("late", 3)
    before = state(lab.source), state(copy)
    with pytest.raises(SwarmError, match=r"has changed, kept; nothing was changed"):
        await lab.publish(rollback=1)
    with pytest.raises(InputError, match="only 1 to 3"):
        await lab.publish(rollback=7)
    assert (state(lab.source), state(copy)) == before
    assert not (lab.source / ".mergecast").exists()
    assert (await lab.publish()).number == 3


@pytest.mark.parametrize("is_tried_again", [False, True])
async def test_a_rollback_that_was_cut_short_is_ended_and_not_published_as_a_mixture(
    lab, monkeypatch, is_tried_again
):
    await lab.serve()
    first = state(lab.source)
    lab.follow("one")
    await lab.has("one", 1)
    await lab.publish({"changed": b"two", "kept": b"new"})
    await lab.has("one", 2)

    def refuse(updater, number, honest=Updater.put_in):
        if number:
            raise OSError(errno.EIO, "Input/output error")
        honest(updater, number)

    with monkeypatch.context() as patch:
        patch.setattr(Updater, "put_in", refuse)
        with pytest.raises(SwarmError, match="Input/output error"):
            await lab.publish(rollback=True)
    assert state(lab.source) != first
    assert ((await lab.publish(rollback=is_tried_again)).number, state(lab.source)) == (3, first)
    await lab.has("one", 3)


async def test_a_key_from_a_backup_goes_on_from_the_members_highest_version(lab, state_folder):
    await lab.serve()
    saved, ticket = shutil.copy(lab.ready.key_file, lab.scratch / "saved"), lab.ticket
    assert lab.ready.key_file.stat().st_mode & 0o077 == 0
    lab.follow("one")
    await lab.publish({"changed": b"two"})
    await lab.has("one", 2)
    await lab.stop("publisher")
    shutil.rmtree(state_folder)
    lab.write({"changed": b"three"})
    assert ((await lab.serve(publisher_key=saved)).number, lab.ticket) == (3, ticket)
    await lab.has("one", 3)


async def test_a_key_that_is_not_found_is_not_replaced_unasked(lab, monkeypatch):
    await lab.serve()
    await lab.stop("publisher")
    ticket, saved = lab.ticket, lab.ready.key_file.rename(lab.scratch / "saved")
    with pytest.raises(InputError, match=r"key that signed the versions .* is missing"):
        await lab.serve()
    await lab.serve(publisher_key=saved)
    await lab.stop("publisher")
    assert lab.ticket == ticket

    monkeypatch.setattr(socket, "gethostname", lambda: "renamed")
    with pytest.raises(InputError, match=f"another host name.*{lab.ready.key_file}"):
        await lab.serve()
    assert (await lab.serve(new_ticket=True)).number == 1


async def test_a_new_ticket_shuts_out_the_old_one_and_costs_a_follower_nothing(lab):
    await lab.serve()
    old, copy = lab.ticket, lab.scratch / "copy"
    lab.follow("copy")
    await lab.has("copy", 1)
    with pytest.raises(InputError, match="stop the publisher"):
        await lab.publish(new_ticket=True)
    # This comes first, as the follower ends by itself once the new broker has refused it.
    another = dataclasses.replace(Ticket.parse(old), secret=Secret()).text
    with pytest.raises(InputError, match="by another ticket; stop it first"):
        await join(another, copy)
    await lab.stop("publisher")
    lab.write({"old/withdrawn": None})
    await lab.serve(new_ticket=True)
    await lab.stop("copy")
    with pytest.raises(InputError, match="outdated"):
        await join(old, copy, timeout=1)
    update = await join(lab.ticket, copy)
    assert (update.version, update.withdrawn, update.bytes_received) == (2, ("old/withdrawn",), 0)


async def test_the_key_is_in_no_share_and_no_version_of_the_home_folder(lab):
    await lab.serve()
    async with shared(lab.scratch) as ready:
        assert not [file for file in ready.manifest.files if file.path.startswith("state/")]


async def test_one_file_with_expect_on_an_existing_broker(lab, mosquitto):
    lab.source = lab.source / "changed"
    await lab.serve(broker=mosquitto, expect=2, together=True)
    copy = make_folder(lab.scratch / "copy", {"own": b"mine"})
    assert (await join(lab.ticket, copy, broker=mosquitto, interface=HERE)).complete
    assert contents(copy) == {"own": (b"mine", False), "changed": (b"one", False)}
    assert (await lab.tasks["publisher"]).number == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--rollback"], "has not been published here"),
        (["--rollback", "0"], "count from 1"),
        (["2"], "with --rollback"),
        (["--publisher-key", "/dev/null"], "no publisher's key"),
        (["--together"], "needs --expect"),
    ],
)
def test_bad_input(cli, tmp_path, words, cause):
    result = cli(
        "publish", make_folder(tmp_path / "source", {"a": b"a"}), *words, "--interface", HERE
    )
    assert (result.code, cause in result.err) == (2, True), result.err
