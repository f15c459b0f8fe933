"""Disks as people have them: full ones, memory sticks, and the layers of a container."""

import os
import re
import shutil
from pathlib import Path

import pytest

from support.folders import contents, make_folder, noise
from support.mounts import why_no_exfat
from support.programs import MERGECAST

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


def free_bytes(folder):
    return shutil.disk_usage(folder).free


CROWDS = {
    "folders": ({f"{n}/file": noise(100, n) for n in range(900)}, {}),
    "small files that change": (
        {f"{n % 9}/{n}": noise(100, n) for n in range(900)},
        {f"{n % 9}/{n}": b"old" for n in range(900)},
    ),
    "programs that change": (
        {str(n): b"\x7fELF" + noise(MIB, n) + b"new" for n in range(4)},
        {str(n): b"\x7fELF" + noise(MIB, n) + b"old" for n in range(4)},
    ),
}


@pytest.mark.parametrize("crowd", CROWDS)
def test_the_room_that_a_join_asks_for_is_enough(
    make_source, share, mounts, inside, tmp_path, crowd
):
    wanted, found = CROWDS[crowd]
    shared, disk = share(make_source(tmp_path / "source", wanted)), tmp_path / "disk"
    seen = mounts.disk(disk, "ext4", 32, "-b", 4096, "-m", 0)
    make_folder(seen / "copy", found | {"mine": b"mine"})
    with (seen / "ballast").open("wb") as ballast:
        os.posix_fallocate(ballast.fileno(), 0, free_bytes(seen) - MIB // 8)
        before = contents(seen / "copy")
        (refusal,) = lines_with("needs", inside.join(shared, disk / "copy", code=1))
        assert contents(seen / "copy") == before

        number, unit = re.search(r"needs ([\d.]+) (\w+)", refusal).groups()
        need = (float(number) + 0.1) * (MIB if unit == "MiB" else 1024)
        ballast.truncate(os.fstat(ballast.fileno()).st_size - int(need) + free_bytes(seen) - 8192)
    inside.join(shared, disk / "copy")


def test_a_disk_without_enough_inodes_is_not_written(make_source, share, mounts, inside, tmp_path):
    source = make_source(tmp_path / "source", {str(n): b"%d" % n for n in range(200)})
    seen = mounts.disk(tmp_path / "disk", "ext4", 32, "-N", 64)
    assert lines_with("inodes and has", inside.join(share(source), tmp_path / "disk/copy", code=1))
    assert contents(seen / "copy") == {}


@pytest.fixture
def btrfs(mounts, tmp_path):
    if not shutil.which("mkfs.btrfs") or "btrfs" not in Path("/proc/filesystems").read_text():
        pytest.skip("it needs Btrfs (on Debian: apt install btrfs-progs)")
    return mounts.disk(tmp_path / "disk", "btrfs", 256)


def test_with_reflinks_a_large_file_changes_by_a_rename_and_cheaply(
    make_source, share, btrfs, inside, tmp_path
):
    data = noise(40 * MIB)
    source = make_source(tmp_path / "source", {"image": data})
    path = make_folder(btrfs / "copy", {"image": b"old" + data[3:]}) / "image"
    os.sync()
    inode, free = path.stat().st_ino, free_bytes(btrfs)
    inside.join(share(source), tmp_path / "disk/copy")
    assert (path.read_bytes() == data, path.stat().st_ino != inode) == (True, True)
    assert free - free_bytes(btrfs) < 2 * MIB
    inside.undo(tmp_path / "disk/copy")
    assert path.read_bytes()[:3] == b"old"


def test_on_btrfs_a_name_that_appears_during_the_join_is_seen(
    make_source, share, btrfs, mounts, start_join, tmp_path
):
    shared = share(make_source(tmp_path / "source", {"a": noise(2 * MIB)}), "--rate", "8Mbit")
    (btrfs / "copy").mkdir(0o700)
    joiner = start_join(shared, tmp_path / "disk/copy", command=mounts.command(*MERGECAST))
    joiner.wait_for_output("Joining")
    (btrfs / "copy/diary").write_text("mine")
    joiner.finish()
    assert (btrfs / "copy").stat().st_mode & 0o777 == 0o700
