"""A file is the old version or the new, whatever else happens meanwhile."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from mergecast.agents import describe, undo
from mergecast.agents.disk.repair import updates
from support.folders import agent_at, make_folder, noise, reader_of, repair_from, spoil

PIECE = 4096
OLD, NEW = noise(6 * PIECE), noise(6 * PIECE)[: 2 * PIECE] + noise(3 * PIECE, 1)


@pytest.fixture(params=["renamed", "patched"])
def job(request, tmp_path, monkeypatch):
    """The second is how a large file with a small change is treated."""
    if request.param == "patched":
        monkeypatch.setattr(updates, "_CHEAP_COPY", 0)
        monkeypatch.setattr(updates, "COPY_PER_DAMAGE", 0)
    monkeypatch.setattr("mergecast.agents.disk.repair.updater._COMPLETED_AT_ONCE", 0)
    source = make_folder(tmp_path / "source", {"a": NEW[2 * PIECE : 3 * PIECE], "db": NEW})
    copy = make_folder(tmp_path / "copy", {"db": OLD})
    return source, describe(source, version=2, piece_size=PIECE), copy


def damage_drafts(copy):
    for draft in copy.glob(".mergecast/staged-v1/*"):
        spoil(draft, 4 * PIECE)


@pytest.mark.parametrize(
    "mishap",
    [lambda copy: (copy / "a").unlink(), lambda copy: shutil.rmtree(copy / ".mergecast")],
    ids=["another source of a piece goes", "the drafts go"],
)
def test_a_mishap_before_the_last_step_leaves_no_mixture(job, mishap):
    source, manifest, copy = job
    with agent_at(copy, manifest, in_place=False) as agent:
        agent.receive(agent.lacking(), reader_of(source, manifest))
        mishap(copy)
        result = agent.finish()
        assert (copy / "db").read_bytes() == (OLD if "db" in result.incomplete else NEW)
        agent.receive(agent.lacking(), reader_of(source, manifest))
        assert (agent.finish().problems, (copy / "db").read_bytes()) == ({}, NEW)


@pytest.mark.parametrize("is_roomy", [True, False])
def test_what_stays_is_copied_in_step_with_what_arrives_if_there_is_room(
    tmp_path, monkeypatch, is_roomy
):
    monkeypatch.setattr("mergecast.agents.disk.repair.updater._COMPLETED_AT_ONCE", 0)
    monkeypatch.setattr("mergecast.agents.disk.store.check_capacity", lambda _: is_roomy)
    new = noise(40 * PIECE)
    old = new[: 30 * PIECE] + noise(10 * PIECE, 1)
    source = make_folder(tmp_path / "source", {"db": new})
    copy = make_folder(tmp_path / "copy", {"db": old})
    manifest = describe(source, version=2, piece_size=PIECE)
    with agent_at(copy, manifest, in_place=False) as agent:
        agent.receive(agent.lacking()[:2], reader_of(source, manifest))
        (draft,) = copy.glob(".mergecast/staged-v1/*")
        copied = new[: 6 * PIECE] if is_roomy else b""
        assert draft.read_bytes()[: 30 * PIECE] == copied.ljust(30 * PIECE, b"\0")
        assert (copy / "db").read_bytes() == old
        agent.receive(agent.lacking(), reader_of(source, manifest))
        assert (agent.finish().problems, (copy / "db").read_bytes()) == ({}, new)


def test_a_draft_that_was_damaged_between_runs_is_not_believed(job):
    source, manifest, copy = job
    with agent_at(copy, manifest, in_place=False) as agent:
        agent.receive(agent.lacking(), reader_of(source, manifest))
    damage_drafts(copy)
    assert repair_from(source, manifest, copy, in_place=False).sent == PIECE
    assert (copy / "db").read_bytes() == NEW


@pytest.mark.parametrize("in_place", [True, False])
def test_an_edit_during_the_repair_is_kept_as_a_file_and_named(job, in_place):
    source, manifest, copy = job
    (copy / "db").rename(copy / "other")
    with agent_at(copy, manifest, in_place=in_place) as agent:
        agent.receive(agent.lacking(), reader_of(source, manifest))
        agent.fill()
        (copy / "db").write_bytes(mine := b"mine" + NEW[4:])
        assert agent.finish().incomplete == ["db"]
        agent.receive(agent.lacking(), reader_of(source, manifest))
        (notice,) = agent.finish().notices
    assert (copy / "db").read_bytes() == NEW
    assert Path(notice.partition("that version is now ")[2]).read_bytes() == mine


def test_undo_leaves_what_the_user_added_during_the_repair(job):
    source, manifest, copy = job
    with agent_at(copy, manifest) as agent:
        *_, first, second = agent.lacking()
        agent.receive([first], reader_of(source, manifest))
        with (copy / "db").open("ab") as file:
            file.write(b"mine")
        agent.receive([second], reader_of(source, manifest))
    assert "db" in undo(copy).skipped
    assert (copy / "db").read_bytes().endswith(b"mine")


@pytest.mark.parametrize("backup", [True, False])
def test_an_obstacle_to_our_own_folder_is_named_with_the_file(job, backup):
    source, manifest, copy = job
    (copy / ".mergecast").write_bytes(b"mine")
    problems = repair_from(source, manifest, copy, in_place=False, backup=backup).problems
    assert problems["db"].startswith("cannot write: .mergecast is a link or something else")
    assert (copy / "db").read_bytes() == OLD


def test_a_file_that_is_open_elsewhere_is_named(job):
    source, manifest, copy = job
    with (copy / "db").open("rb") as theirs:
        assert repair_from(source, manifest, copy).notices == [
            "restart the programs that have the old version open of: db"
        ]
        assert theirs.read() == OLD


def test_a_link_or_folder_that_goes_after_it_was_finished_is_named(tmp_path):
    source = make_folder(tmp_path / "source", {"empty": None})
    (source / "link").symlink_to("empty")
    with agent_at(copy := tmp_path / "copy", describe(source, version=2)) as agent:
        assert agent.finish().problems == {}
        (copy / "link").unlink()
        (copy / "empty").rmdir()
        assert agent.finish().changed == ["empty", "link"]
    assert os.listdir(copy) == []  # noqa: PTH208


def test_undo_does_not_patch_the_only_copy_of_an_edit(job):
    source, manifest, copy = job
    with agent_at(copy, manifest) as agent:
        agent.receive(agent.lacking()[-1:], reader_of(source, manifest))
        with (copy / "db").open("ab") as file:
            file.write(b"mine")
        agent.receive(agent.lacking(), reader_of(source, manifest))
        (notice,) = agent.finish().notices
    undo(copy)
    assert (copy / "db").read_bytes() == OLD
    assert Path(notice.partition("that version is now ")[2]).read_bytes().endswith(b"mine")


def test_a_draft_that_is_damaged_during_the_run_is_not_believed(job):
    source, manifest, copy = job
    with agent_at(copy, manifest, in_place=False) as agent:
        agent.receive(agent.lacking(), reader_of(source, manifest))
        damage_drafts(copy)
        assert (agent.finish().incomplete, (copy / "db").read_bytes()) == (["db"], OLD)
        agent.receive(agent.lacking(), reader_of(source, manifest))
        assert (agent.finish().problems, (copy / "db").read_bytes()) == ({}, NEW)


def test_half_a_piece_on_a_full_disk_is_still_undone(job, monkeypatch):
    source, manifest, copy = job
    (copy / "db").rename(copy / "mine")
    pwrite = os.pwrite

    def fill_up(descriptor, data, offset):
        if Path(f"/dev/fd/{descriptor}").readlink().name == "db" and offset == 3 * PIECE:
            pwrite(descriptor, data[:100], offset)
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(descriptor, data, offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", fill_up)
        assert list(repair_from(source, manifest, copy).problems) == ["db"]
    assert undo(copy).removed == ("a", "db")


def test_a_patch_that_cannot_get_its_blocks_changes_nothing(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    source, copy = (
        make_folder(tmp_path / "a", {"db": NEW}),
        make_folder(tmp_path / "b", {"db": OLD}),
    )
    monkeypatch.setattr(updates, "_CHEAP_COPY", 0)
    monkeypatch.setattr(updates, "COPY_PER_DAMAGE", 0)
    monkeypatch.setattr("mergecast.agents.disk.fs.system.reserve", refuse)
    result = repair_from(
        source, describe(source, version=2, piece_size=PIECE), copy, in_place=False
    )
    assert (list(result.problems), result.replaced, (copy / "db").read_bytes()) == (["db"], [], OLD)
