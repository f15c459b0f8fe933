"""Today's code uses all that a release with journals left in a folder's `.mergecast`."""

import random
import re
import shutil
from pathlib import Path

import pytest

from mergecast.agents import describe
from support.release import against, changed_values, contents, lost_fields, since, snapshot

pytestmark = against(*since("bea7738"))

PIECE = 64 * 1024
LAYOUTS = {1: {"backup-v1", "journal-v1"}, 2: {"backup-v2"}}

with_both_versions = pytest.mark.parametrize("version", LAYOUTS)


@pytest.fixture
def version():
    return 2


@pytest.fixture
def manifest_of(tmp_path, version):
    """Today's code makes them sooner, and they are the release's byte for byte."""

    def make(folder):
        (tmp_path / "manifest").write_bytes(describe(folder, version=version).to_bytes())
        return tmp_path / "manifest"

    return make


@pytest.fixture
def copy(original, outdated_copy, version):
    copy = outdated_copy()
    if version == 2:
        (original / "latest").symlink_to("bin/run")
        (copy / "latest").symlink_to("elsewhere")
        (copy / "exact.bin").unlink()
        (copy / "exact.bin").mkdir()
        (copy / "exact.bin" / "caf\udce9").write_text("in a folder that is in the way")
        (copy / "unlisted").write_text("to be pruned")
    return copy


@pytest.fixture
def before(release, repair, manifest_of, original, copy, version):
    """Has the release repair the copy. Returns how that was before."""
    found = snapshot(copy)
    repair(release, manifest_of(original), copy, *(["--prune"] if version == 2 else []))
    assert stored_in(copy) >= LAYOUTS[version]
    return found


@pytest.fixture
def alone(mosquitto):
    """The words for an agent that has no peer to get anything from."""
    return ["agent", "--broker", mosquitto, "--swarm", "alone", "--id", "a", "--expect", 1]


def stored_in(folder):
    return {path.name for path in (folder / ".mergecast").iterdir()}


@with_both_versions
def test_a_repair_is_undone(release, launch, cli, copy, before):
    foreseen = launch("undo", copy, "--dry-run", "--json", command=release.command).result()
    assert not changed_values(foreseen, cli("undo", copy, "--dry-run", "--json").json)

    done = cli("undo", copy, "--json")
    assert (done.code, done.json["unchecked"]) == (0, [])
    assert snapshot(copy) == before
    assert cli("undo", copy).code == 2


@with_both_versions
def test_an_undo_is_taken_back(release, launch, cli, copy, before):
    repaired = snapshot(copy)
    then = launch("undo", copy, "--json", command=release.command).result()
    assert snapshot(copy) == before
    assert stored_in(copy) >= {"undo-v1", "undone-v1"}
    assert cli("undo", copy).code == 2  # It sees that nothing is left to undo.

    now = cli("undo", copy, "--backup", Path(then["kept"]).name, "--json")
    assert now.code == 0, now.err
    assert snapshot(copy) == repaired
    # What an undo removed, taking it back restores, so that list may be empty now.
    assert not lost_fields(then | {"removed": []}, now.json)


def test_an_undo_that_skipped_a_file_is_completed(release, launch, cli, copy, before):
    (copy / "small/3").write_text("edited since")
    then = launch("undo", copy, "--json", command=release.command).result(3)
    assert list(then["skipped"]) == ["small/3"]

    again = cli("undo", copy, "--json")
    assert (again.code, again.json["skipped"]) == (3, then["skipped"])
    forced = cli("undo", copy, "--force", "--json")
    assert (forced.code, forced.json["restored"]) == (0, ["small/3"])
    assert snapshot(copy) == before


@with_both_versions
def test_an_undo_that_was_killed_is_completed(cli, kill_at_change, copy, before):
    repaired = snapshot(copy)
    kill_at_change(copy / "big.bin", "undo", copy)
    assert snapshot(copy) not in (before, repaired)

    done = cli("undo", copy)
    assert done.code == 0, done.err
    assert snapshot(copy) == before


@with_both_versions
def test_a_repair_that_was_killed_is_undone(
    release, launch, cli, kill_at_change, mosquitto, manifest_of, original, copy, version
):
    before, whole = snapshot(copy), (original / "big.bin").read_bytes()
    words = ["agent", "--broker", mosquitto, "--swarm", "killed", "--expect", 2]
    words += ["--manifest", manifest_of(original)]
    launch(*words, "--id", "whole", "--dir", original, command=release.command)
    kill_at_change(copy / "big.bin", *words, "--id", "copy", "--dir", copy)
    assert stored_in(copy) >= LAYOUTS[version]
    assert contents(copy)["big.bin"][0] not in (before["big.bin"][2], whole)

    done = cli("undo", copy, "--json")
    assert done.code == 0, done.err
    assert "big.bin" in done.json["restored"]
    assert snapshot(copy) == before


def test_rescued_pieces_are_found(cli, kill_at_change, alone, manifest_of, tmp_path):
    """Two files have swapped names, and the kill comes when one has overwritten part of itself."""
    folder = tmp_path / "swapped"
    folder.mkdir()
    data = [random.Random(seed).randbytes(4 * PIECE) for seed in (1, 2)]

    def write(*names):
        for name, content in zip(names, data, strict=True):
            (folder / name).write_bytes(content)

    write("a", "b")
    words, wanted = [*alone, "--manifest", manifest_of(folder), "--json"], contents(folder)
    write("b", "a")
    kill_at_change(folder / "a", *words, "--dir", folder)

    bereft = shutil.copytree(folder, tmp_path / "bereft")
    (bereft / ".mergecast" / "rescued-v1").unlink()
    assert cli(*words, "--dir", bereft).code == 3
    assert cli(*words, "--dir", folder).code == 0
    assert contents(folder) == wanted


def bytes_read():
    return int(re.search(r"rchar: (\d+)", Path("/proc/self/io").read_text())[1])


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="only Linux counts what is read")
def test_verified_files_are_not_read_again(release, launch, cli, alone, manifest_of, original):
    size = 16 * 1024 * 1024
    (original / "large.bin").write_bytes(random.Random(3).randbytes(size))
    words = [*alone, "--manifest", manifest_of(original), "--dir", original, "--quick"]
    launch(*words, command=release.command).finish()

    def reading():
        start = bytes_read()
        assert cli(*words).code == 0
        return bytes_read() - start

    # The run without the record comes first, so that loading modules does not count against it.
    record = original / ".mergecast" / "verified-v1"
    released = record.read_bytes()
    record.unlink()
    assert reading() >= size
    shutil.rmtree(record.parent)
    record.parent.mkdir(0o700)
    record.write_bytes(released)
    assert reading() < size / 4
