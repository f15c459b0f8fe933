"""What a backup costs, and who can read it."""

import errno
import fcntl
import os
import re
import stat
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from mergecast.agents import describe, undo
from mergecast.agents.disk.backup.intents import Intent
from mergecast.agents.disk.backup.runs import RunKind
from mergecast.agents.disk.backup.writer import BackupWriter
from mergecast.agents.disk.fs import FileSystem, system
from support.folders import make_folder, noise, repair_from, spoil
from support.undoing import PIECE, damaged_pair, mend

MIB = 1024 * 1024
both_versions = pytest.mark.parametrize("version", [1, 2])


def some_intent():
    return Intent(stat.S_IFREG, (), 0)


@pytest.fixture
def opened(tmp_path):
    def start(version, entries):
        """A keeper that has noted these files."""
        fs = stack.enter_context(FileSystem.at(make_folder(tmp_path, entries)))
        fs.may_write, kind = True, RunKind.WHOLE_FILES if version == 1 else RunKind.RANGES
        keeper = stack.enter_context(closing(BackupWriter(fs, kind)))
        for path in entries:
            keeper.note(path, fs.status(path), some_intent)
        return keeper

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
def test_holes_take_no_room(tmp_path, version):
    source = make_folder(tmp_path / "source", {"image": b"data" + bytes(PIECE)})
    os.truncate(make_folder(tmp_path / "copy", {"image": b"data"}) / "image", 2**36)
    mend(source, tmp_path / "copy", version)
    assert 0 < room_taken(tmp_path / "copy/.mergecast") <= 4 * PIECE


def test_a_batch_is_flushed_once_and_notes_never(opened, tmp_path, monkeypatch):
    backups, flushes = opened(2, {name: noise(100) for name in "abcd"}), []
    backups.keep({"a": [(0, 10)]})
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushes.append(os.fstat(descriptor)))
    backups.note("new", None, some_intent)
    backups.note("", tmp_path.stat(), some_intent)
    backups.keep({"new": [(0, 10)]})
    assert not flushes
    backups.keep({"a": [(20, 30)], "b": [(0, 10)], "c": [(0, 10)]})
    journal = (backups.location / "journal").stat()
    (intents,) = tmp_path.glob(".mergecast/intents-v1/*")
    assert [each.st_ino for each in flushes] == [intents.stat().st_ino, journal.st_ino]
    assert flushes[-1].st_size == journal.st_size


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
        backups.keep({"file": [(0, len(data))]})
    (tmp_path / "file").write_bytes(bytes(len(data)))
    backups.finish()
    undo(tmp_path, force=True)
    assert (tmp_path / "file").read_bytes() == data[:PIECE] + bytes(PIECE) + data[2 * PIECE :]


def test_a_full_disk_leaves_the_journal_whole(opened, tmp_path, monkeypatch):
    backups = opened(2, {"a": b"old", "b": b"old"})
    pwrite = os.pwrite

    def fill_up(descriptor, data, offset):
        pwrite(descriptor, data[:20], offset)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):  # noqa: PT012
        patch.setattr(os, "pwrite", fill_up)
        backups.keep({"a": [(0, 3)]})
    backups.keep({"b": [(0, 3)]})
    (tmp_path / "b").write_bytes(b"new")
    backups.finish()
    assert undo(tmp_path, dry_run=True, force=True).restored == ("b",)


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
    modes, real = set(), os.pwrite

    def write(*arguments):
        if os.path.samestat(os.fstat(arguments[0]), (copy / "key").stat()):
            modes.update(stat.S_IMODE(path.stat().st_mode) for path in (copy, copy / "key"))
        return real(*arguments)

    monkeypatch.setattr(os, "pwrite", write)
    undo(copy)
    assert modes == {0o700, 0o600}


def with_free(mib, monkeypatch):
    disk = SimpleNamespace(
        f_blocks=9999, f_bfree=mib * 256, f_bavail=mib * 256, f_frsize=4096, f_files=0
    )
    monkeypatch.setattr(os, "fstatvfs", lambda _: disk)


@pytest.mark.parametrize(
    ("version", "to_add", "in_place", "message"),
    [
        (1, 1, True, "needs 4.1 MiB and has 2 MiB free; --no-backup saves 3.1 MiB, and a manifest"),
        (2, 1, True, "needs 4.1 MiB and has 2 MiB free; --no-backup saves 3.1 MiB$"),
        (2, 3, True, "needs 6.1 MiB .* saves 3.1 MiB, which is not enough"),
        (2, 1, False, "needs 4.1 MiB .* --no-backup with --in-place saves 3.1 MiB$"),
    ],
)
def test_lack_of_room_is_explained(tmp_path, monkeypatch, version, to_add, in_place, message):
    wanted = {"old": noise(3 * MIB), "new": noise(to_add * MIB, 1)}
    source = make_folder(tmp_path / "source", wanted)
    copy = make_folder(tmp_path / "copy", {"old": noise(3 * MIB, 2)})
    with_free(2, monkeypatch)
    monkeypatch.setattr(system, "reflink", lambda *_: False)
    result = repair_from(source, describe(source, version=version), copy, in_place=in_place)
    assert re.search(message, result.problems["old"])
    assert [(path.name, path.read_bytes()) for path in copy.iterdir()] == [
        ("old", noise(3 * MIB, 2))
    ]


def test_a_reflink_needs_no_room_and_no_copying(tmp_path, monkeypatch):
    source, copy = (make_folder(tmp_path / name, {"file": noise(3 * MIB)}) for name in "ab")
    spoil(copy / "file")
    old, clones = (copy / "file").read_bytes()[:9], []
    with_free(1, monkeypatch)
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr(fcntl, "ioctl", lambda _, __, old: clones.append(os.pread(old, 9, 0)))
    assert room_taken(mend(source, copy, 1)) == 0
    assert clones[-1] == old
