"""Disks as people have them: full ones, memory sticks, and the layers of a container."""

import os
import re
import shutil

import pytest

from support.folders import contents, make_folder, noise
from support.mounts import why_no_exfat

MIB = 1 << 20


def data_in(folder):
    """Files and folders, without the links and executable bits that exFAT cannot store."""
    found = contents(folder).items()
    return {name: entry and entry[0] for name, entry in found if not (folder / name).is_symlink()}


def details(folder):
    """Each path's mode and its time, except that undo does not restore the times of folders."""
    statuses = {path: path.lstat() for path in [folder, *folder.rglob("*")]}
    return {
        path.relative_to(folder): (status.st_mode, path.is_dir() or status.st_mtime_ns)
        for path, status in statuses.items()
    }


def lines_with(text, program):
    return [line for line in (program.stdout + program.stderr).splitlines() if text in line]


@pytest.mark.parametrize(
    "entries", [{}, {"mine.txt": b"mine", "small.txt": b"older"}], ids=["empty", "in use"]
)
def test_a_join_that_cannot_fit_stops_before_its_first_write(
    make_source, share, mounts, inside, copy, tmp_path, entries
):
    large = {f"videos/{number}.mp4": noise(12 * MIB, number) for number in range(3)}
    shared = share(make_source(tmp_path / "source", {**large, "small.txt": b"would fit"}))
    disk = make_folder(mounts.tmpfs(copy, mib=14), entries)
    before = contents(disk)

    joiner = inside.join(shared, copy, code=1)
    assert sorted(contents(disk)) == sorted(before)
    assert contents(disk) == before
    assert shutil.disk_usage(disk).used < MIB
    assert re.search(r"needs .+ and has .+ free", joiner.stdout + joiner.stderr)


def test_holes_need_no_room(make_source, share, mounts, inside, copy, tmp_path):
    source = make_source(tmp_path / "source", {"disk.img": noise(MIB)})
    os.truncate(source / "disk.img", 36 * MIB)
    disk = mounts.tmpfs(copy, mib=14)
    inside.join(share(source), copy)
    assert (disk / "disk.img").read_bytes() == noise(MIB) + bytes(35 * MIB)


@pytest.fixture
def stick(mounts, tmp_path):
    if reason := why_no_exfat():
        pytest.skip(reason)
    return mounts.exfat(tmp_path / "stick")


@pytest.mark.parametrize("place", ["photos", "."], ids=["in a folder", "at its top"])
def test_exfat_is_whole_with_what_it_can_store(
    make_source, share, stick, mounts, inside, tmp_path, place
):
    source = make_folder(tmp_path / "source", {"run": (b"run", 0o755), "key": (b"key", 0o600)})
    (source / "link").symlink_to("a.bin")
    shared, folder = share(make_source(source)), stick.point / place

    first = inside.join(shared, folder)
    assert data_in(mounts.seen(folder)) == data_in(source)
    (note,) = lines_with("cannot store", first)
    assert "permissions" in note
    assert "link" in note
    (warning,) = lines_with("private", first)
    assert "ticket" in warning

    for is_remounted in (False, True):
        if is_remounted:
            stick.remount()  # Inode numbers and the time of the top folder do not outlast this.
        assert inside.join(shared, folder, "--dry-run", "--json").result()["changes"] == []
        result = inside.join(shared, folder, "--json").result()
        assert (result["complete"], result["bytes_received"], result["backup"]) == (True, 0, None)
    assert not list(mounts.seen(folder).glob(".mergecast/backup-v*/*"))


@pytest.mark.parametrize("is_remounted", [False, True], ids=["at once", "after a remount"])
def test_an_update_on_exfat_can_be_undone(shared, stick, mounts, inside, is_remounted):
    folder = stick.point / "photos"
    older = {"a.bin": noise(400_000, 9), "docs/c.txt": b"older", "old/junk.txt": b"pruned"}
    before = data_in(make_folder(mounts.seen(folder), older))

    inside.join(shared, folder, "--prune")
    assert data_in(mounts.seen(folder)) == data_in(shared.folder)
    if is_remounted:
        stick.remount()
    inside.undo(folder)
    assert data_in(mounts.seen(folder)) == before


def test_a_character_that_exfat_refuses_is_named(
    make_source, share, stick, mounts, inside, tmp_path
):
    source = make_source(tmp_path / "source", {"at 12:30.txt": b"refused", "plain.txt": b"fine"})
    folder = stick.point / "photos"
    problems = inside.join(share(source), folder, "--json", code=1).result(1)["problems"]
    assert list(problems) == ["at 12:30.txt"]
    assert re.search("""['"`]:['"`]""", problems["at 12:30.txt"])
    assert data_in(mounts.seen(folder)) == {"plain.txt": b"fine"}


@pytest.mark.parametrize("name", ["old", "a.bin"], ids=["pruned", "displaced"])
def test_a_lower_layer_s_folder_goes_into_the_backup_and_comes_back(
    shared, mounts, inside, copy, tmp_path, name
):
    entries = {"run": (b"run", 0o750), "deep/er/data": noise(100_000), "empty": None}
    original = make_folder(tmp_path / "lower" / name, entries)
    (original / "link").symlink_to("run")
    merged = mounts.overlay(original.parent, copy)

    inside.join(shared, copy, "--prune")
    assert contents(merged) == contents(shared.folder)
    inside.undo(copy)
    assert contents(merged) == contents(original.parent)
    assert details(merged / name) == details(original)
    assert (merged / name / "link").readlink().name == "run"
