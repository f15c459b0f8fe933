"""A file is the old version or the new, and a small repair stays cheap."""

import os
import shutil
import signal

import pytest

from support.folders import contents, make_folder, noise, spoil

MIB, PIECE = 1 << 20, 1 << 16
OLD, NEW = noise(8 * PIECE, 1), noise(8 * PIECE, 2)


def bytes_under(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def damage_unseen(path, *offsets):
    """Bit rot leaves the size and the time as they were."""
    status = path.stat()
    for offset in offsets:
        spoil(path, offset)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def interrupt(program, code=130):
    program.process.send_signal(signal.SIGINT)
    program.finish(code)


@pytest.mark.parametrize("mishap", ["the sharer is stopped", "the joiner is killed"])
def test_an_older_version_stays_whole_until_the_new_one_is_there(
    make_source, share, start_join, join, cli, copy, tmp_path, mishap
):
    size = 8 * MIB
    source = make_source(tmp_path / "source", {"data.db": noise(size, 2)})
    old = contents(make_folder(copy, {"data.db": noise(size, 1)}))
    slow = share(source, "--rate", "12Mbit")
    joiner = start_join(slow, copy)
    joiner.wait_for_output("received")  # That is a quarter, and the rest takes over four seconds.
    if mishap == "the sharer is stopped":
        interrupt(slow.program, 0)
        interrupt(joiner)
    else:
        joiner.process.kill()
        joiner.process.wait()
        interrupt(slow.program, 0)

    is_as_it_was = contents(copy) == old  # A comparison of so many bytes is slow to explain.
    assert is_as_it_was
    assert bytes_under(copy / ".mergecast/staged-v1") >= MIB

    assert 0 < join(share(source), copy, "--json").json["bytes_received"] <= size - MIB
    is_new = contents(copy) == contents(source)
    assert is_new
    assert bytes_under(copy / ".mergecast/staged-v1") < PIECE
    assert cli("undo", copy).code == 0
    is_back = contents(copy) == old
    assert is_back


@pytest.fixture
def lacking(make_source, manifest_of, tmp_path):
    """A manifest, and a folder that lacks each file's last piece, so that none can be finished."""

    def make(entries):
        source = make_source(tmp_path / "source", entries)
        manifest = manifest_of(source)
        for name, data in entries.items():
            damage_unseen(source / name, len(data) - 1)
        return manifest, source

    return make


@pytest.fixture
def join_in_vain(share, join, copy):
    """Polling the files would make them files in use, so the join runs until it gives up."""

    def run(manifest, source, *options):
        shared = share(source, "--manifest", manifest)
        return join(shared, copy, "--timeout", 3, "--json", *options, code=3).json

    return run


def test_writes_that_destroy_no_version_go_in_at_once(lacking, join_in_vain, copy):
    entries = {name: noise(8 * PIECE, name) for name in ("missing", "shorter", "rotten")}
    manifest, source = lacking(entries)
    make_folder(copy, {"shorter": entries["shorter"][: 2 * PIECE + 100]})
    damage_unseen(shutil.copy2(source / "rotten", copy / "rotten"), 0, 3 * PIECE)
    inodes = {name: (copy / name).stat().st_ino for name in ("shorter", "rotten")}

    join_in_vain(manifest, source)
    for name, data in entries.items():
        assert (copy / name).read_bytes().startswith(data[:-PIECE]), name
    assert {name: (copy / name).stat().st_ino for name in inodes} == inodes


def test_older_versions_stay_whole_if_nobody_has_all_of_the_new(lacking, join_in_vain, copy):
    sizes = {"shorter": 3 * PIECE, "as long": 8 * PIECE, "longer": 12 * PIECE}
    manifest, source = lacking({name: noise(8 * PIECE, name) for name in sizes})
    old = contents(make_folder(copy, {name: noise(size, size) for name, size in sizes.items()}))

    assert join_in_vain(manifest, source)["bytes_received"] > 0
    assert [name for name, entry in contents(copy).items() if entry != old[name]] == []


@pytest.mark.parametrize("command", ["join --in-place", "agent"])
def test_in_place_pieces_go_straight_in(lacking, join_in_vain, start_agent, cli, copy, command):
    manifest, source = lacking({"data.db": NEW})
    older = make_folder(copy, {"data.db": OLD}) / "data.db"
    inode = older.stat().st_ino
    if command == "agent":
        start_agent(manifest, source)
        start_agent(manifest, copy).finish(3)
    else:
        join_in_vain(manifest, source, "--in-place")

    assert older.read_bytes() == NEW[:-PIECE] + OLD[-PIECE:]
    assert older.stat().st_ino == inode
    assert cli("undo", copy).code == 0
    assert older.read_bytes() == OLD


def test_a_few_bad_bytes_in_a_large_file_stay_cheap(make_source, share, join, tmp_path):
    data = noise(48 * MIB)
    shared = share(make_source(tmp_path / "source", {"disk.img": data}))
    for name in ("with its time", "with a new time"):
        path = shutil.copytree(shared.folder, tmp_path / name) / "disk.img"
        damage_unseen(path, *range(5 * MIB, 48 * MIB, 11 * MIB))
        if name == "with a new time":
            path.touch()
        inode = path.stat().st_ino

        assert join(shared, path.parent, "--json").json["bytes_received"] == 4 * PIECE
        is_right = path.read_bytes() == data
        assert (is_right, path.stat().st_ino) == (True, inode), name
        assert 0 < bytes_under(path.parent / ".mergecast") < MIB, name
