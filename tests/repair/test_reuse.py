"""Version 2: what is here already is not sent, and what is not listed is left alone or pruned."""

import os
import re
import shutil
import stat
from pathlib import Path

import pytest

from mergecast.agents import describe
from mergecast.agents.disk.fs import FileSystem, filesystem, system
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.updater import Updater
from mergecast.agents.disk.scan.exclusions import Exclusions
from mergecast.protocol import InputError
from support.folders import (
    contents,
    differences,
    fingerprint,
    make_folder,
    noise,
    repair_from,
    spoil,
)

PIECE = 4096
A, B, C = noise(5 * PIECE + 7), noise(2 * PIECE + 9, 1), noise(30, 2)


@pytest.fixture
def pair(tmp_path):
    def make(wanted, found, **options):
        source = make_folder(tmp_path / "source", wanted)
        manifest = describe(source, version=2, piece_size=PIECE, **options)
        return source, manifest, make_folder(tmp_path / "copy", found)

    return make


@pytest.fixture
def read_paths(monkeypatch):
    paths, plain = set(), FileSystem.open

    def note_and_open(fs, path, **options):
        paths.add(path)
        return plain(fs, path, **options)

    monkeypatch.setattr(FileSystem, "open", note_and_open)
    return paths


@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("backup", [True, False])
@pytest.mark.parametrize(
    "found",
    [
        {"old/x": A, "y": B, "z": C},
        {"a": B, "b": A, "c": C},
        {"a": B, "b": C, "c": A},
        {"a": noise(PIECE, 5) + A, "b": B, "c": C},
        {"log": A[: 5 * PIECE] + b"more", "a": bytes(5 * PIECE) + A[-7:], "b": B, "c": C},
    ],
    ids=["renamed", "swapped", "rotated", "shifted", "renamed and changed"],
)
def test_data_in_other_places_is_used_with_nobody_to_ask(
    pair, found, backup, in_place, monkeypatch
):
    monkeypatch.setattr("mergecast.agents.disk.repair.drafts._BYTES_PER_BATCH", PIECE)
    source, manifest, copy = pair({"a": A, "b": B, "c": C}, found)
    result = repair_from(None, manifest, copy, backup=backup, in_place=in_place)
    assert (result.incomplete, result.problems, differences(source, copy)) == ([], {}, [])
    assert all((copy / name).read_bytes() == found[name] for name in found.keys() - {*"abc"})
    assert not (copy / ".mergecast/staged-v1").exists()


def test_a_source_that_is_in_the_way_is_not_lost(pair):
    source, manifest, copy = pair({"a/a": A, "b": B}, {"a": B, "b/b": A})
    assert repair_from(None, manifest, copy).incomplete == []
    assert differences(source, copy, "--delete") == []


@pytest.mark.parametrize("writes", range(1, 5))
def test_a_swap_that_is_cut_short_loses_nothing_even_without_backups(pair, monkeypatch, writes):
    source, manifest, copy = pair({"a": A, "b": B}, {"a": B, "b": A})
    pwrite, left = os.pwrite, iter(range(writes))
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", lambda *a: [next(left), pwrite(*a)][1])
        with pytest.raises((StopIteration, RuntimeError)):
            repair_from(None, manifest, copy, backup=False)
    assert repair_from(None, manifest, copy, backup=False).incomplete == []
    assert differences(source, copy) == []


def test_equal_pieces_are_sent_once_and_zeros_are_holes(pair):
    zeros = bytes(64 * PIECE)
    wanted = {"a": A, "again": A, "new": zeros + B, "old": B[:PIECE] + zeros, "only": zeros}
    source, manifest, copy = pair(wanted, {"old": noise(65 * PIECE, 7)})
    assert repair_from(source, manifest, copy).sent == len(A + B)
    assert differences(source, copy) == []
    assert all((copy / name).stat().st_blocks * 512 < 8 * PIECE for name in ("new", "old", "only"))


def test_a_little_damage_costs_a_little(pair):
    large = noise(200 * PIECE)
    source, manifest, copy = pair({"large": large}, {"large": large})
    spoil(copy / "large", 77 * PIECE)
    result = repair_from(source, manifest, copy)
    kept = sum(path.stat().st_size for path in result.backup.rglob("*") if path.is_file())
    assert (result.sent, result.read_again) == (PIECE, 0)
    assert PIECE <= kept < 2 * PIECE


def test_a_file_that_another_program_has_open_is_read_back(pair, monkeypatch):
    source, manifest, copy = pair({"a": A}, {"a": A[:PIECE]})
    with (copy / "a").open("r+b", buffering=0) as theirs:
        pwrite = os.pwrite
        monkeypatch.setattr(
            os, "pwrite", lambda *a: pwrite(theirs.fileno(), b"!", 0) and pwrite(*a)
        )
        assert repair_from(source, manifest, copy).incomplete == ["a"]


def test_a_program_that_opens_a_file_while_we_write_is_noticed(tmp_path):
    with FileSystem.at(make_folder(tmp_path, {"a": b""})) as fs, fs.open("a") as ours:
        ours.watch()
        assert ours.was_left_alone()
        with pytest.raises(BlockingIOError):
            os.open(tmp_path / "a", os.O_WRONLY | os.O_NONBLOCK)
        assert not ours.was_left_alone()


def test_pruning_spares_what_either_side_excludes_and_keeps_the_rest(pair, read_paths):
    extra = {"old/x": b"1", "mixed/x": b"2", "mixed/a.log": A, "cache/b": B, "lost+found/c": C}
    source, manifest, copy = pair({"a": A, "b": B, "c": C}, extra, exclude=["cache/"])
    exclude = Exclusions(["*.log", "!cache/", "/a"])
    result = repair_from(source, manifest, copy, prune=True, exclude=exclude)
    files = {name for name, entry in contents(copy).items() if entry}
    assert files == {"a", "b", "c", "mixed/a.log", "cache/b", "lost+found/c"}
    assert sorted(path.read_bytes() for path in result.backup.rglob("x")) == [b"1", b"2"]
    assert read_paths.isdisjoint(extra)


@pytest.mark.parametrize("options", [{"backup": False}, {"exclude": Exclusions(["*.log"])}])
def test_what_may_not_be_moved_out_of_the_way_is_named(pair, options):
    source, manifest, copy = pair({"a": A, "b": B}, {"a/my.log": b"mine"})
    before = fingerprint(copy / "a")
    assert list(repair_from(source, manifest, copy, **options).problems) == ["a"]
    assert (fingerprint(copy / "a"), (copy / "b").read_bytes()) == (before, B)


def test_pruning_needs_backups_and_version_2(pair):
    source, manifest, _ = pair({}, {})
    with pytest.raises(InputError, match="no-backup"):
        Options(prune=True, backup=False).check(manifest)
    with pytest.raises(InputError, match="version 2"):
        Options(prune=True).check(describe(source))


@pytest.mark.parametrize("version", [1, 2])
def test_a_quick_run_reads_only_what_has_changed(pair, read_paths, version):
    source, _, copy = pair({"a": A, "b": B}, {"a": A, "b": B})
    for path in [*source.iterdir(), *copy.iterdir()]:
        os.utime(path, (1000, 1000))
    manifest = describe(source, version=version, piece_size=PIECE)
    repair_from(None, manifest, copy, quick=True)
    spoil(copy / "b")
    os.utime(copy / "b", (1000, 1000))
    read_paths.clear()
    assert repair_from(None, manifest, copy, quick=True).incomplete == ["b"]
    assert "a" not in read_paths
    repair_from(None, manifest, copy)
    assert "a" in read_paths


def test_nothing_private_is_ever_open_to_others(pair, monkeypatch):
    secret = {"key": (A, 0o600), "small": (C, 0o600), "new": (B, 0o600), "home/notes": C + C}
    source, _, copy = pair(secret, {"key": (B, 0o666), "small": (b"x", 0o644), "home": None})
    (source / "home").chmod(0o700)
    seen = []

    def checking(write):
        def check_and_write(descriptor, *rest):
            is_record = re.search(
                "/(intents-v1|journal)", str(Path(f"/dev/fd/{descriptor}").readlink())
            )
            seen.append(os.fstat(descriptor).st_mode)
            seen.extend([] if is_record else [(copy / "home").stat().st_mode])
            return write(descriptor, *rest)

        return check_and_write

    monkeypatch.setattr(os, "pwrite", checking(os.pwrite))
    repair_from(source, describe(source, version=2, piece_size=PIECE), copy)
    assert {mode & 0o077 for mode in seen} == {0}
    assert differences(source, copy) == []


def test_setuid_stays_on_a_right_file_and_not_on_new_data(pair):
    source, manifest, copy = pair({"a": (A, 0o4755), "b": (B, 0o4755)}, {})
    shutil.copytree(source, copy, dirs_exist_ok=True)
    spoil(copy / "b")
    repair_from(source, manifest, copy)
    assert [stat.S_IMODE((copy / name).stat().st_mode) for name in "ab"] == [0o4755, 0o755]


def test_a_link_that_an_earlier_manifest_made_leads_nowhere(pair, tmp_path):
    outside = make_folder(tmp_path / "outside", {"f": b"theirs"})
    before = fingerprint(outside)
    source, later, copy = pair({"way/f": A, "way/new": B, "f": C}, {})
    links = make_folder(tmp_path / "links", {})
    (links / "way").symlink_to(outside)
    (links / "f").symlink_to(outside / "f")
    assert repair_from(links, describe(links, version=2), copy).problems == {}
    assert repair_from(source, later, copy, backup=False).problems.keys() == {"way", "f"}
    assert repair_from(source, later, copy).problems == {}
    assert (differences(source, copy), fingerprint(outside)) == ([], before)


def test_a_link_that_appears_during_the_repair_is_not_followed(pair, tmp_path, monkeypatch):
    outside = make_folder(tmp_path / "outside", {"f": b"theirs"})
    before = fingerprint(outside)
    source, manifest, copy = pair({"way/f": A}, {"way/f": B})
    put = Updater.put

    def swap_and_put(*arguments):
        shutil.rmtree(copy / "way")
        (copy / "way").symlink_to(outside)
        return put(*arguments)

    monkeypatch.setattr(Updater, "put", swap_and_put)
    repair_from(source, manifest, copy)
    assert (differences(source, copy), fingerprint(outside)) == ([], before)


def test_many_files_are_flushed_together(pair, monkeypatch):
    source, manifest, copy = pair({f"{n}": noise(9, n) for n in range(20)}, {})
    flushes = []
    monkeypatch.setattr(filesystem, "_FLUSHED_ONE_BY_ONE", 10)
    monkeypatch.setattr(system, "flush_file_system", lambda _: not flushes.append("all"))
    monkeypatch.setattr(os, "fsync", lambda _: flushes.append("one"))
    repair_from(source, manifest, copy)
    assert flushes == ["all", "one"]
