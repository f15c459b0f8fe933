"""A repair through the real store, and then the way back."""

import errno
import os
import random
import shutil
import stat
import tempfile
from itertools import count
from pathlib import Path

import pytest

from mergecast.agents import describe, undo
from mergecast.agents.disk.fs import FileSystem
from mergecast.protocol import InputError
from support.folders import fingerprint, make_folder, noise, repair_from, spoil
from support.undoing import PIECE, damaged_pair, killed_at, mend, state

both_versions = pytest.mark.parametrize("version", [1, 2])


@pytest.fixture(autouse=True)
def no_flushing(monkeypatch):
    """A kill loses nothing that was written, so flushes would only slow these tests."""
    monkeypatch.setattr(os, "fsync", lambda _: None)


def repaired(parent, version):
    source, copy = damaged_pair(parent, version)
    before = state(copy)
    mend(source, copy, version, prune=version == 2)
    assert state(copy) != before
    return copy, before


@both_versions
def test_all_is_put_back_and_that_can_be_taken_back(tmp_path, version):
    copy, before = repaired(tmp_path, version)
    after, untouched = state(copy), fingerprint(copy)
    planned = undo(copy, dry_run=True)
    assert fingerprint(copy) == untouched

    done = undo(copy)
    assert state(copy) == before
    assert (done.skipped, done.unchecked, done.earlier) == ({}, (), None)
    assert (planned.restored, planned.removed) == (done.restored, done.removed)
    assert {"new", "new/file"} <= set(done.removed)
    with pytest.raises(InputError, match="every repair there is undone"):
        undo(copy)

    assert undo(copy, backup=done.kept).complete
    assert state(copy) == after


def test_holes_come_back_as_holes(tmp_path):
    copy, _ = repaired(tmp_path, 2)
    undo(copy)
    assert (copy / "gaps").stat().st_blocks * 512 <= PIECE


@both_versions
@pytest.mark.parametrize("name", ["big", "in/small", "new/file"])
@pytest.mark.parametrize("hiding", [False, True], ids=["plainly", "with its time put back"])
def test_what_was_changed_since_is_named_and_left(tmp_path, version, name, hiding):
    copy, before = repaired(tmp_path, version)
    status = (copy / name).stat()
    spoil(copy / name, PIECE if name == "big" else 0)
    while (copy / name).stat().st_ctime_ns == status.st_ctime_ns:
        os.utime(copy / name)
    if hiding:
        os.utime(copy / name, ns=(status.st_atime_ns, status.st_mtime_ns))
    mine = {path: each for path, each in state(copy).items() if name.startswith(path)}
    mine.pop("in", None)

    done = undo(copy)
    assert done.skipped[name] == "changed since the repair"
    assert done.skipped.keys() == mine.keys()
    assert state(copy) == before | mine

    forced = undo(copy, force=True)
    assert state(copy) == before
    assert (forced.kept / "files" / name).read_bytes() == mine[name][-1]


@both_versions
def test_what_was_removed_or_added_since_stays_so(tmp_path, version):
    copy, _ = repaired(tmp_path, version)
    (copy / "big").unlink()
    (copy / "new/mine").write_text("mine")
    assert undo(copy).skipped == {
        "big": "removed since the repair",
        "new": "holds something that is new or changed since the repair",
    }
    assert [path.name for path in (copy / "new").iterdir()] == ["mine"]


@both_versions
def test_each_undo_goes_one_repair_further_back_also_in_a_copy(tmp_path, version):
    copy, first = repaired(tmp_path, version)
    second = state(copy)
    spoil(tmp_path / "source/big", 2 * PIECE)
    mend(tmp_path / "source", copy, version)
    moved = shutil.copytree(copy, tmp_path / "moved", symlinks=True)
    earlier = undo(moved).earlier
    assert state(moved) == second
    assert undo(moved).backup == earlier
    assert state(moved) == first


def test_other_hard_links_are_not_written_through(tmp_path):
    copy, before = repaired(tmp_path, 2)
    os.link(copy / "big", tmp_path / "outside")
    undo(copy, force=True)
    assert state(copy) == before
    assert (tmp_path / "outside").read_bytes() == (tmp_path / "source/big").read_bytes()


def test_a_backup_that_was_deleted_in_part_is_named(tmp_path):
    copy, _ = repaired(tmp_path, 1)
    next(copy.glob(".mergecast/backup-v1/*/big")).unlink()
    assert undo(copy).skipped == {"big": "its backup is gone"}


@pytest.mark.parametrize(("version", "in_place"), [(1, True), (2, True), (2, False)])
def test_a_repair_killed_at_any_step_loses_nothing(tmp_path, version, in_place):
    for step in count():
        source, copy = damaged_pair(tmp_path / str(step), version)
        before = state(copy)
        with killed_at(step) as deaths:
            mend(source, copy, version, prune=version == 2, in_place=in_place)
        if not deaths:
            break
        try:
            assert undo(copy).complete, step
        except InputError as error:
            assert "nothing to undo" in str(error), step  # noqa: PT017
        assert state(copy) == before, step
    assert step > 40


@both_versions
def test_an_undo_killed_at_any_step_is_finished_by_the_next(tmp_path, version):
    template, before = repaired(tmp_path, version)
    for step in count():
        copy = shutil.copytree(template, tmp_path / str(step), symlinks=True)
        with killed_at(step) as deaths:
            undo(copy)
        if not deaths:
            break
        assert undo(copy).complete, step
        assert state(copy) == before, step
    assert step > 40


def test_an_edit_after_a_killed_repair_stays_and_force_keeps_it_whole(tmp_path, monkeypatch):
    source = make_folder(tmp_path / "source", {"big": noise(3 * PIECE)})
    copy = make_folder(tmp_path / "copy", {"big": noise(3 * PIECE, 1)})
    with monkeypatch.context() as patch:
        patch.setattr("mergecast.agents.disk.backup.writer.BackupWriter.finish", lambda _: None)
        mend(source, copy, 2)
    (copy / "big").write_text("my edit")
    assert undo(copy).skipped == {"big": "changed since the repair"}
    done = undo(copy, force=True)
    assert done.unchecked == ("big",)
    assert (done.kept / "files/big").read_text() == "my edit"


def test_ranges_are_not_forced_on_a_file_that_has_lost_the_rest(tmp_path):
    copy, _ = repaired(tmp_path, 2)
    (copy / "big").write_text("mine")
    assert "was cut short" in undo(copy, force=True).skipped["big"]
    assert (copy / "big").read_text() == "mine"


@pytest.fixture
def home(tmp_path):
    """A folder of an ordinary user's, who runs the test."""
    undo(repaired(tmp_path, 2)[0])  # that user may be unable to read the modules that this loads
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        with tempfile.TemporaryDirectory(dir="/tmp") as folder:
            yield Path(folder)
    finally:
        os.seteuid(user)


@both_versions
def test_an_ordinary_users_read_only_files_and_folders(home, version):
    source, copy = damaged_pair(home, version)
    for name in ("big", "in", "was-folder", "extra", ""):
        for path in filter(Path.exists, (source / name, copy / name)):
            path.chmod(0o555)
    before = state(copy)
    mend(source, copy, version, prune=version == 2)
    assert undo(copy).skipped == {}
    assert state(copy) == before
    assert stat.S_IMODE(copy.stat().st_mode) == 0o555


def test_the_command(tmp_path, cli):
    copy, before = repaired(tmp_path, 2)
    os.utime(copy / "long")
    planned = cli("undo", copy, "--dry-run")
    assert planned.code == 0
    assert "would restore  big\n" in planned.out

    done = cli("undo", copy)
    assert done.code == 3
    assert "skipped   long: changed since the repair\n" in done.out
    assert f"mergecast undo {copy} --backup " in done.out

    forced = cli("undo", copy, "--force", "--json")
    assert (forced.code, forced.json["complete"], forced.json["restored"]) == (0, True, ["long"])
    assert state(copy) == before


def test_the_command_explains_what_it_cannot_do(tmp_path, cli):
    def refusal(*words):
        result = cli("undo", *words, "--json")
        assert result.code == 2
        return result.json["error"]

    assert "is not a folder" in refusal(tmp_path / "absent")
    assert "no repair has left a backup" in refusal(tmp_path)
    assert "no backup named" in refusal(tmp_path, "--backup", "../..")
    with FileSystem.at(tmp_path, claim=True):
        assert "another agent is at work" in refusal(tmp_path)
    assert not list(tmp_path.iterdir())


def random_tree(folder, chance, depth=0):
    """Few names and few pieces, so that two such trees clash in every way."""
    folder.mkdir()
    for path in (folder / name for name in "abc"):
        kind = chance.choice(["file", "file", "file", "link", "folder", "nothing"])
        if kind == "file":
            pieces = [noise(PIECE, chance.randrange(3)), bytes(PIECE), b"end"]
            path.write_bytes(b"".join(chance.choices(pieces, k=chance.randrange(5))))
            path.chmod(chance.choice([0o644, 0o600, 0o555]))
        elif kind == "link":
            path.symlink_to(chance.choice("abc"))
        elif kind == "folder" and depth < 2:
            random_tree(path, chance, depth + 1).chmod(chance.choice([0o755, 0o700, 0o775]))
    return folder


def test_any_tree_comes_back_from_being_made_into_any_other(tmp_path):
    for seed in range(30):
        chance = random.Random(seed)
        source, copy = (random_tree(tmp_path / f"{name}-{seed}", chance) for name in ("to", "from"))
        before = state(copy)
        if mend(source, copy, 2, prune=chance.random() < 0.7):
            after, done = state(copy), undo(copy)
            assert (done.skipped, state(copy)) == ({}, before), seed
            if done.kept:
                assert (undo(copy, backup=done.kept).skipped, state(copy)) == ({}, after), seed
        else:
            assert state(copy).items() >= before.items(), seed


def test_a_repair_whose_undo_was_taken_back_is_undone_again(tmp_path):
    copy, before = repaired(tmp_path, 2)
    first = undo(copy)
    with pytest.raises(InputError, match="has already been put back"):
        undo(copy, backup=first.backup)
    undo(copy, backup=first.kept)
    assert undo(copy).complete
    assert state(copy) == before


def test_a_repair_in_which_every_change_failed_is_passed_over(tmp_path, monkeypatch):
    def create(fs, path, *mode):
        if path == "more":
            raise PermissionError(errno.EACCES, "Permission denied")
        return plain(fs, path, *mode)

    plain = FileSystem.create
    copy, before = repaired(tmp_path, 2)
    source = make_folder(tmp_path / "source", {"more": b"more"})
    with monkeypatch.context() as patch:
        patch.setattr(FileSystem, "create", create)
        assert list(repair_from(source, describe(source, version=2), copy).problems) == ["more"]
    undo(copy)
    assert state(copy) == before
