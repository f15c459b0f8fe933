"""What a backup costs, and who can read it."""

import errno
import fcntl
import os
import stat
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from mergecast.agents import undo
from mergecast.agents.disk.backups import open_backups
from mergecast.agents.disk.tree import Tree
from support.folders import make_folder, noise, spoil
from support.undoing import PIECE, damaged_pair, mend

MIB = 1024 * 1024
both_versions = pytest.mark.parametrize("version", [1, 2])


@pytest.fixture
def opened(tmp_path):
    def start(version, entries):
        tree = stack.enter_context(Tree.claim(make_folder(tmp_path, entries)))
        return open_backups(tree, version, enabled=True)

    with ExitStack() as stack:
        yield start


def room_taken(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*") if path.is_file())


def test_version_2_keeps_only_the_piece_that_is_replaced(tmp_path):
    source, copy = (make_folder(tmp_path / name, {"big": noise(MIB)}) for name in "ab")
    spoil(copy / "big", MIB // 2)
    assert PIECE < room_taken(mend(source, copy, 2)) <= 2 * PIECE


@both_versions
def test_filling_an_empty_folder_leaves_no_backup(tmp_path, version):
    source, _ = damaged_pair(tmp_path, version)
    assert mend(source, tmp_path / "empty", version) is None
    assert not (tmp_path / "empty/.mergecast").exists()


@both_versions
def test_holes_take_no_room(opened, tmp_path, version):
    backups = opened(version, {"image": b"data"})
    os.truncate(tmp_path / "image", 2**36)
    backups.keep([("image", 0, 2**36)])
    backups.finish()
    assert 0 < room_taken(tmp_path / ".mergecast") <= 4 * PIECE


def test_a_batch_is_flushed_once_and_notes_never(opened, tmp_path, monkeypatch):
    backups, flushes = opened(2, {name: noise(100) for name in "abcd"}), []
    backups.keep([("a", 0, 10)])
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushes.append(os.fstat(descriptor)))
    backups.note_created("new")
    backups.note_metadata("d", (tmp_path / "d").stat())
    backups.keep([("new", 0, 10)])
    assert not flushes
    backups.keep([("a", 20, 10), ("b", 0, 10), ("c", 0, 10)])
    journal = (backups.location / "journal").stat()
    assert [(each.st_ino, each.st_size) for each in flushes] == [(journal.st_ino, journal.st_size)]


@both_versions
def test_a_bad_sector_does_not_stop_the_backup(opened, tmp_path, monkeypatch, version):
    data, real = noise(3 * PIECE), os.pread
    backups = opened(version, {"file": data})

    def read(descriptor, length, offset):
        if offset < 2 * PIECE and offset + length > PIECE:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(descriptor, length, offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pread", read)
        backups.keep([("file", 0, len(data))])
    (tmp_path / "file").write_bytes(bytes(len(data)))
    backups.finish()
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    undo(tmp_path)
    assert (tmp_path / "file").read_bytes() == data[:PIECE] + bytes(PIECE) + data[2 * PIECE :]


def test_a_full_disk_leaves_the_journal_whole(opened, tmp_path, monkeypatch):
    backups = opened(2, {"a": b"old", "b": b"old"})
    backups.note_metadata("a", (tmp_path / "a").stat())

    def fill_up(descriptor, parts):
        os.write(descriptor, parts[0])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):  # noqa: PT012
        patch.setattr(os, "writev", fill_up)
        backups.keep([("a", 0, 3)])
    backups.keep([("b", 0, 3)])
    (tmp_path / "b").write_bytes(b"new")
    backups.finish()
    assert undo(tmp_path, dry_run=True).restored == ("b",)


@both_versions
def test_nobody_else_can_reach_what_is_kept(tmp_path, version):
    source, copy = damaged_pair(tmp_path, version)
    (copy / ".mergecast").mkdir()
    (copy / ".mergecast").chmod(0o777)
    backup = mend(source, copy, version)
    for folder in (copy / ".mergecast", backup, undo(copy).kept):
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_all_is_private_again_before_old_bytes_return(tmp_path, monkeypatch):
    source = make_folder(tmp_path / "source", {"key": (noise(2 * PIECE), 0o644)})
    copy = make_folder(tmp_path / "copy", {"key": (noise(2 * PIECE, 1), 0o600)})
    source.chmod(0o755)
    copy.chmod(0o700)
    mend(source, copy, 2)
    modes, real = set(), os.pwritev

    def write(*arguments):
        modes.update(stat.S_IMODE(path.stat().st_mode) for path in (copy, copy / "key"))
        return real(*arguments)

    monkeypatch.setattr(os, "pwritev", write)
    undo(copy)
    assert modes == {0o700, 0o600}


@pytest.mark.parametrize(
    ("version", "to_add", "message"),
    [
        (1, 1, "needs 31.0 MiB and has 10.0 MiB free; --no-backup saves 30.0 MiB, and a manifest"),
        (2, 1, "needs 31.0 MiB and has 10.0 MiB free; --no-backup saves 30.0 MiB$"),
        (2, 11, "needs 41.0 MiB .* saves 30.0 MiB, which is not enough"),
    ],
)
def test_lack_of_room_is_explained(opened, tmp_path, monkeypatch, version, to_add, message):
    backups = opened(version, {})
    disk = SimpleNamespace(f_blocks=99, f_bfree=10, f_bavail=10, f_frsize=MIB)
    monkeypatch.setattr(os, "fstatvfs", lambda _: disk)
    monkeypatch.setattr("mergecast.agents.disk.backups.room.reflink", lambda *_: False)
    backups.check_room(9 * MIB, MIB)
    with pytest.raises(OSError, match=message):
        backups.check_room(30 * MIB, to_add * MIB)
    assert not list(tmp_path.iterdir())


def test_a_reflink_needs_no_room_and_no_copying(opened, monkeypatch):
    backups, clones = opened(1, {"file": b"data"}), []
    disk = SimpleNamespace(f_blocks=99, f_bfree=1, f_bavail=1, f_frsize=MIB)
    monkeypatch.setattr(os, "fstatvfs", lambda _: disk)
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr(fcntl, "ioctl", lambda _, __, old: clones.append(os.pread(old, 9, 0)))
    monkeypatch.setattr(os, "pwritev", None)
    backups.check_room(30 * MIB, 0)
    backups.keep([("file", 0, 1)])
    assert clones[-1] == b"data"
