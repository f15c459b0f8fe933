"""What reaches the disk, with other programs' changes placed at exact moments."""

import errno
import fcntl
import os
import shutil
import stat
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from mergecast.agents import describe
from mergecast.agents.disk.fs import FileSystem
from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.folders.layout import Layout, extents_of
from mergecast.protocol.transfer import jobs, row_jobs
from support.folders import agent_at, backed_up, contents, fingerprint, make_folder, noise, spoil

LARGE, SMALL = noise(256), noise(20, 1)
ENTRIES = {"in/large": LARGE, "in/small": SMALL}


class EachCallAJob:
    def __init__(self, agent):
        self._run = agent.run

    def __getattr__(self, name):
        return lambda *arguments: self._run(lambda store: getattr(store, name)(*arguments))


@pytest.fixture
def opened(tmp_path):
    """A store of `ENTRIES` on a folder with the given entries, which it has scanned."""
    manifest = describe(make_folder(tmp_path / "source", ENTRIES), piece_size=64)
    layout, folder = Layout(manifest), tmp_path / "copy"

    def start(entries):
        agent = stack.enter_context(agent_at(make_folder(folder, entries), manifest))

        def write(file, piece=0):
            extent = extents_of(manifest, file)[piece]
            store.write([(extent, (LARGE, SMALL)[file][extent.offset :][: extent.length])])

        store = EachCallAJob(agent)
        return SimpleNamespace(
            store=store, layout=layout, folder=folder, write=write, report=agent.store.report
        )

    with ExitStack() as stack:
        yield start


def change(path, offset=0):
    """Where the clock is coarse, a change only shows once it has ticked."""
    before = path.stat().st_ctime_ns
    spoil(path, offset)
    while path.stat().st_ctime_ns == before:
        os.utime(path)


def test_data_with_a_wrong_hash_is_not_written(opened):
    disk = opened({})
    code = SimpleNamespace(generation=SimpleNamespace(packets=[0]))
    result = row_jobs.decode(disk.layout, code, 0, 1, {}, {(3, 0): noise(64, 9)}, disk.store)
    assert (result.gained, result.culprits) == (0, [3])
    assert contents(disk.folder) == {}


def test_a_change_in_the_midst_of_our_write_is_found(opened, monkeypatch):
    disk, pwrite = opened({"in/large": LARGE[:64], "in/small": SMALL}), os.pwrite

    def meddle(descriptor, *_):
        if os.path.samestat(os.fstat(descriptor), (disk.folder / "in/large").stat()):
            spoil(disk.folder / "in/large")

    monkeypatch.setattr(os, "pwrite", lambda *a: meddle(*a) or pwrite(*a))
    disk.write(0, 1)
    assert 0 in jobs.find_suspects(disk.layout, disk.store).suspects


@pytest.mark.parametrize("harm", [change, os.unlink, lambda path: os.truncate(path, 5)])
@pytest.mark.parametrize("finished", [False, True])
def test_a_change_after_the_last_check_is_a_problem(opened, harm, finished):
    disk = opened(ENTRIES)
    assert disk.store.disturbed() == []
    if finished:
        disk.store.finish([0, 1])
    harm(disk.folder / "in/large")
    disk.store.finish([0, 1])
    assert "something else changed" in disk.report().problems["in/large"]


@pytest.mark.parametrize("lacking", [{}, {"in/large": b""}], ids=["whole", "not yet whole"])
def test_a_file_that_was_finished_is_never_written_again(opened, lacking):
    disk = opened(ENTRIES | lacking)
    jobs.finish([0, 1], True, disk.store)
    (disk.folder / "in/small").write_bytes(b"mine")
    jobs.scan(disk.layout, jobs.find_suspects(disk.layout, disk.store).suspects, disk.store)
    disk.write(1)
    disk.store.fill()
    jobs.finish([0, 1], True, disk.store)
    assert (disk.folder / "in/small").read_bytes() == b"mine"
    assert disk.report().changed == ["in/small"]


def test_what_is_written_after_a_backup_gets_a_backup_too(opened):
    disk = opened({"in/large": b"first" + LARGE[5:], "in/small": b"first"})
    for _ in range(2):
        for piece in range(4):
            disk.write(0, piece)
        disk.write(1)
        for name in ENTRIES:
            (disk.folder / name).write_bytes(b"second")
        jobs.scan(disk.layout, jobs.find_suspects(disk.layout, disk.store).suspects, disk.store)
    assert backed_up(disk.folder) == {
        "in/large": [b"first" + LARGE[5:], b"second"],
        "in/small": [b"first", b"second"],
    }


def test_a_folder_that_is_moved_away_is_not_followed(opened, tmp_path):
    disk = opened({"in/large": LARGE[:64], "in/small": SMALL})
    moved = (disk.folder / "in").rename(tmp_path / "moved")
    before = fingerprint(moved)
    disk.write(0, 1)
    assert fingerprint(moved) == before
    assert disk.store.disturbed() == [0, 1]


def test_moving_the_whole_folder_is_an_error(opened, tmp_path):
    disk = opened(ENTRIES)
    disk.folder.rename(tmp_path / "moved")
    with pytest.raises(SwarmError, match="was moved or removed"):
        disk.store.finish_folders()


@pytest.mark.parametrize("name", ["in", "in/small", ".mergecast", ".mergecast/backup-v1"])
def test_a_link_is_named_and_not_followed(opened, tmp_path, name):
    disk = opened({"in/small": b"wrong", ".mergecast/backup-v1": None})
    outside, link = make_folder(tmp_path / "outside", {"small": b"theirs"}), disk.folder / name
    before = fingerprint(outside)
    shutil.rmtree(link) if link.is_dir() else link.unlink()
    link.symlink_to(outside / "small" if name == "in/small" else outside)
    disk.write(1)
    with pytest.raises(InputError) as refusal:
        disk.report()
    assert str(refusal.value).startswith(f"{link} is a link")
    assert fingerprint(outside) == before


@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir])
def test_something_else_in_a_files_place_is_refused(opened, make):
    disk = opened({"in": None})
    make(disk.folder / "in/small")
    disk.write(1)
    with pytest.raises(InputError, match="not a regular file"):
        disk.report()


def test_small_files_are_backed_up_without_a_flush_each(opened, monkeypatch):
    disk, flushes = opened({"in/small": (b"wrong", 0o440)}), []
    monkeypatch.setattr(os, "fsync", flushes.append)
    disk.write(1)
    assert not flushes
    assert backed_up(disk.folder) == {"in/small": [b"wrong"]}
    assert stat.S_IMODE((disk.folder / "in/small").stat().st_mode) == 0o440
    assert stat.S_IMODE((disk.folder / ".mergecast").stat().st_mode) == 0o700


def test_backups_need_no_hard_links(opened, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    disk = opened({"in/small": b"wrong"})
    monkeypatch.setattr(os, "link", refuse)
    disk.write(1)
    assert (disk.folder / "in/small").read_bytes() == SMALL
    assert backed_up(disk.folder) == {"in/small": [b"wrong"]}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_a_file_that_is_replaced_keeps_its_owner(opened):
    disk = opened({"in/large": b"wrong", "in/small": b"wrong"})
    os.link(disk.folder / "in/large", disk.folder / "twin")
    for number, name in enumerate(ENTRIES):
        os.chown(disk.folder / name, 1234, 5678)
        disk.write(number)
        status = (disk.folder / name).stat()
        assert (status.st_uid, status.st_gid) == (1234, 5678)


def test_finishing_flushes_every_file_and_folder_and_tidies_up(opened, monkeypatch):
    disk, flushed = opened({**ENTRIES, ".mergecast/copy-in-progress": b"half"}), set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.add(os.fstat(descriptor).st_ino))
    jobs.finish([0, 1], True, disk.store)
    assert flushed == {path.stat().st_ino for path in fingerprint(disk.folder)}
    assert not (disk.folder / ".mergecast").exists()


@pytest.fixture
def mac_drive(monkeypatch):
    """By Apple's manual, `fsync` reaches the drive's cache, and `F_FULLFSYNC` empties that."""
    drive = SimpleNamespace(cached=set(), stored=set(), flushes=0, error=None)

    def fsync(descriptor):
        drive.cached.add(os.fstat(descriptor).st_ino)

    def full_fsync(descriptor, request):
        assert request == fcntl.F_FULLFSYNC
        if drive.error:
            raise OSError(drive.error, os.strerror(drive.error))
        fsync(descriptor)
        drive.stored |= drive.cached
        drive.flushes += 1

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(fcntl, "fcntl", full_fsync)
    monkeypatch.setattr("sys.platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    return drive


def test_on_macos_finishing_empties_the_drives_cache_but_not_for_each_file(opened, mac_drive):
    disk = opened(ENTRIES)
    jobs.finish([0, 1], True, disk.store)
    assert mac_drive.stored == {path.stat().st_ino for path in fingerprint(disk.folder)}
    assert mac_drive.flushes == 2  # the files, and then the folders


def test_on_macos_a_backup_is_stored_before_its_file_is_changed(opened, mac_drive, monkeypatch):
    def check_and_write(*arguments):
        if not os.path.samestat(os.fstat(arguments[0]), (disk.folder / "in/large").stat()):
            return pwrite(*arguments)
        (backup,) = disk.folder.glob(".mergecast/**/large")
        way = [path for path in (backup, *backup.parents) if path.is_relative_to(disk.folder)]
        assert {path.stat().st_ino for path in way} <= mac_drive.stored
        return pwrite(*arguments)

    disk, pwrite = opened({"in/large": noise(256, 9)}), os.pwrite
    monkeypatch.setattr(os, "pwrite", check_and_write)
    disk.write(0)
    assert (disk.folder / "in/large").read_bytes()[:64] == LARGE[:64]


@pytest.mark.parametrize("refusal", [errno.ENOTSUP, errno.ENOTTY, errno.EINVAL])
def test_on_macos_a_share_without_a_full_flush_gets_a_plain_one(opened, mac_drive, refusal):
    disk, mac_drive.error = opened(ENTRIES), refusal
    jobs.finish([0, 1], True, disk.store)
    assert mac_drive.cached == {path.stat().st_ino for path in fingerprint(disk.folder)}


def test_on_macos_a_drive_that_fails_to_flush_is_a_problem(opened, mac_drive):
    disk, mac_drive.error = opened(ENTRIES), errno.EIO
    disk.store.finish([0, 1])
    assert disk.report().problems == {".": "cannot sync: Input/output error"}


def test_a_change_of_mode_leaves_the_time_of_modification(opened):
    disk = opened({**ENTRIES, "in/small": (SMALL, 0o750)})
    os.utime(path := disk.folder / "in/small", (1, 1))
    disk.store.finish([1])
    assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_mtime) == (0o640, 1)


def test_two_agents_cannot_share_a_folder(opened):
    with (
        pytest.raises(InputError, match="another agent"),
        FileSystem.at(opened({}).folder, claim=True),
    ):
        pass
