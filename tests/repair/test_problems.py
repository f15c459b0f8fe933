"""One bad path never stops the rest, with either version, and for a user who is not root."""

import errno
import os
import shutil
import stat
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from mergecast.agents import describe
from mergecast.agents.disk.fs import FileSystem, system
from mergecast.agents.disk.fs.filesystem import Capacity
from mergecast.protocol import InputError
from mergecast.protocol.folders.paths import folded
from support.folders import contents, differences, fingerprint, make_folder, noise, repair_from

PIECE, NOBODY = 4096, 65534
ENTRIES = {"a": noise(3 * PIECE), "in/b": noise(2 * PIECE, 1), "in/deep/c": b"c", "z": b"z"}

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")


@pytest.fixture
def place():
    """Unlike `tmp_path`, any user can reach it."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture(params=[1, 2])
def job(request, place):
    source = make_folder(place / "source", ENTRIES)
    return source, describe(source, version=request.param, piece_size=PIECE), place / "copy"


@contextmanager
def as_owner_of(folder, *, but=()):
    """Root may do anything, so it would pass where others fail."""
    if os.geteuid() != 0:
        yield
        return
    for path in {folder, *folder.rglob("*")} - {folder / name for name in but}:
        os.lchown(path, NOBODY, NOBODY)
    os.setegid(NOBODY)
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


def mode(path):
    return stat.S_IMODE(path.lstat().st_mode)


def wrong_files(source, copy):
    found = contents(copy)
    return sorted(name for name, entry in contents(source).items() if found.get(name, 0) != entry)


@pytest.mark.parametrize("locked", [0o555, 0o500, 0o000])
def test_the_users_own_locked_folders_and_files_are_repaired(job, locked):
    source, manifest, copy = job
    make_folder(copy, {"a": (noise(3 * PIECE, 9), locked & 0o444), "in/b": (b"x", locked & 0o444)})
    (copy / "in").chmod(locked)
    copy.chmod(0o555)
    with as_owner_of(copy):
        result = repair_from(source, manifest, copy)
    assert (result.problems, result.incomplete) == ({}, [])
    if manifest.version == 1:
        assert [mode(copy / name) for name in (".", "in", "a")] == [0o555, locked, locked & 0o444]
        (copy / "in").chmod(0o755)
        assert [
            name for name in ENTRIES if (copy / name).stat().st_size != len(ENTRIES[name])
        ] == []
    else:
        assert differences(source, copy) == []


@needs_root
def test_modes_that_shut_the_owner_out_arrive_and_verify(place):
    source, copy = make_folder(place / "source", {**ENTRIES, "a": (b"a", 0)}), place / "copy"
    (source / "in").chmod(0)
    manifest, server = (
        describe(source, version=2),
        make_folder(place / "open", {**ENTRIES, "a": b"a"}),
    )
    for helper in (server, None):
        with as_owner_of(make_folder(copy, {})):
            result = repair_from(helper, manifest, copy)
        assert (result.problems, result.incomplete, differences(source, copy)) == ({}, [], [])


@needs_root
def test_what_belongs_to_others_is_named_and_the_rest_arrives(job):
    source, manifest, copy = job
    make_folder(copy, {"a": noise(3 * PIECE, 9), "in/deep": None})
    with as_owner_of(copy, but=["a", "in/deep"]):
        problems = repair_from(source, manifest, copy).problems
    assert problems["a"] == problems["in/deep/c"] == "cannot write: Permission denied"
    assert wrong_files(source, copy) == ["a", "in/deep/c"]


@needs_root
def test_a_mode_that_cannot_be_given_is_named(job):
    source, manifest, copy = job
    shutil.copytree(source, copy)
    (copy / "z").chmod(0o755)
    with as_owner_of(copy, but=["z"]):
        problems = repair_from(source, manifest, copy).problems
    assert problems == {"z": "cannot finish: Operation not permitted"}


@needs_root
def test_nothing_is_opened_to_others_in_a_folder_that_cannot_be_made_private(place):
    source, copy = make_folder(place / "source", ENTRIES), make_folder(place / "copy", {"in": None})
    (source / "in").chmod(0o700)
    (copy / "in").chmod(0o777)
    manifest = describe(source, version=2)
    (source / "in").chmod(0o755)
    with as_owner_of(copy, but=["in"]):
        problems = repair_from(source, manifest, copy).problems
    assert problems["in/b"] == "cannot finish: 'in' cannot be made private"
    assert mode(copy / "in/b") == 0o600


@needs_root
def test_an_immutable_file_is_named(job):
    source, manifest, copy = job
    make_folder(copy, {"a": noise(3 * PIECE, 9)})
    if subprocess.run(["chattr", "+i", copy / "a"], capture_output=True, check=False).returncode:
        pytest.skip("this file system has no immutable files")
    try:
        problems = repair_from(source, manifest, copy).problems
    finally:
        subprocess.run(["chattr", "-i", copy / "a"], check=True)
    assert problems == {"a": "cannot write: Operation not permitted"}
    assert wrong_files(source, copy) == ["a"]


def test_a_running_program_is_repaired_and_runs_on(job):
    source, manifest, copy = job
    shutil.copy(shutil.which("sleep"), make_folder(copy, {}) / "a")
    with subprocess.Popen(["sleep", "30"], executable=copy / "a") as running:
        try:
            assert repair_from(source, manifest, copy).problems == {}
            assert running.poll() is None
        finally:
            running.kill()
    assert wrong_files(source, copy) == []


def test_a_bad_sector_is_missing_and_gets_repaired(job, monkeypatch):
    source, manifest, copy = job
    shutil.copytree(source, copy)
    bad, pread, pwrite = {(copy / "a").stat().st_ino}, os.pread, os.pwrite

    def read(descriptor, length, offset):
        if os.fstat(descriptor).st_ino in bad and offset <= PIECE < offset + length:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return pread(descriptor, length, offset)

    monkeypatch.setattr(os, "pread", read)
    monkeypatch.setattr(os, "pwrite", lambda *a: bad.discard(os.fstat(a[0]).st_ino) or pwrite(*a))
    assert repair_from(None, manifest, copy).problems == {"a": "cannot read: Input/output error"}
    result = repair_from(source, manifest, copy)
    assert (result.sent, result.problems, wrong_files(source, copy)) == (PIECE, {}, [])


def test_without_room_for_backups_nothing_is_written_and_the_need_is_named(job, monkeypatch):
    source, manifest, copy = job
    make_folder(copy, {"a": noise(3 * PIECE, 9)})
    before = fingerprint(copy)[copy / "a"]
    monkeypatch.setattr(FileSystem, "capacity", lambda *_: Capacity(3 * PIECE, 1, None))
    monkeypatch.setattr(system, "reflink", lambda *_: False)
    problems = repair_from(source, manifest, copy).problems
    assert "needs 24.2 KiB and has 12 KiB free; --no-backup saves 15.9 KiB" in problems["a"]
    assert ([*copy.iterdir()], fingerprint(copy)[copy / "a"]) == ([copy / "a"], before)
    assert repair_from(source, manifest, copy, backup=False).problems == {}


def test_a_pipe_in_the_way_does_not_stop_the_rest(job):
    source, manifest, copy = job
    os.mkfifo(make_folder(copy, {}) / "in")
    if manifest.version == 1:
        with pytest.raises(InputError, match=r"/in is a link or something else .* again$"):
            repair_from(source, manifest, copy, backup=False)
    else:
        assert list(repair_from(source, manifest, copy, backup=False).problems) == ["in"]
    assert wrong_files(source, copy) == ["in/b", "in/deep", "in/deep/c"]


def test_a_content_whose_first_place_is_barred_reaches_the_others(place):
    source = make_folder(place / "source", {"a": b"same", "b": b"same"})
    copy = make_folder(place / "copy", {"a": None})
    result = repair_from(source, describe(source, version=2), copy, backup=False)
    assert (list(result.problems), (copy / "b").read_bytes()) == (["a"], b"same")


@pytest.fixture
def ignoring_case(monkeypatch):
    """Names under a folder called "copy" resolve as on a file system that ignores their case."""

    def resolving(call):
        def resolve_and_call(*arguments, dir_fd=None, **options):
            at = 1 if call.__name__ == "symlink" else 0
            if dir_fd is not None and "copy" in Path(f"/proc/self/fd/{dir_fd}").readlink().parts:
                alike = (n for n in os.listdir(dir_fd) if folded(n) == folded(arguments[at]))  # noqa: PTH208
                arguments = (*arguments[:at], next(alike, arguments[at]), *arguments[at + 1 :])
            return call(*arguments, dir_fd=dir_fd, **options)

        return resolve_and_call

    def start():
        for name in ("open", "lstat", "mkdir", "symlink", "utime"):
            monkeypatch.setattr(os, name, resolving(getattr(os, name)))

    return start


@pytest.mark.parametrize(
    ("found", "losers"), [({}, {"a", "d", "d/y", "l"}), ({"a": b"?"}, {"A", "d", "d/y", "l"})]
)
def test_names_collide_only_where_they_really_do(place, ignoring_case, found, losers):
    entries = {"A": b"1", "a": b"2", "D/x": b"3", "d/y": b"4", "L": b"5", "README": b"6"}
    source, copy = make_folder(place / "source", entries), place / "copy"
    (source / "l").symlink_to("A")
    manifest = describe(source, version=2)
    make_folder(copy, {**found, "readme": b"6"})
    ignoring_case()
    for _ in range(2):
        problems = repair_from(source, manifest, copy, prune=True).problems
        assert problems.keys() == losers
        assert all("this file system takes" in cause for cause in problems.values())
        files = {name.lower(): entry[0] for name, entry in contents(copy).items() if entry}
        assert files == {n.lower(): data for n, data in entries.items() if n not in losers}
