"""A run says what it took from the user, and `undo` takes back that run or nothing."""

import json
import os
import re
import shutil
import struct
from pathlib import Path

import pytest

from support.folders import contents, make_folder, noise, spoil

OLDER = {"a.bin": noise(300_000, 8), "docs/b.bin": noise(200_000, 9)}


def backups_in(folder):
    return sorted(folder.glob(".mergecast/backup-v*/*"))


def test_a_join_that_changed_only_folders_times_leaves_no_backup(shared, join, cli, copy):
    join(shared, copy)
    make_folder(copy, {"mine.txt": b"mine", "docs/mine.txt": b"mine"})
    assert join(shared, copy, "--json").json["backup"] is None
    assert not backups_in(copy)
    assert cli("undo", copy).code == 2


def test_undo_passes_over_a_join_that_changed_only_folders_times(shared, join, cli, copy):
    old = contents(make_folder(copy, OLDER))
    backup = join(shared, copy, "--json").json["backup"]
    make_folder(copy, {"docs/mine.txt": b"mine"})
    join(shared, copy)
    assert cli("undo", copy, "--json").json["backup"] == backup
    assert contents(copy) == {**old, "docs/mine.txt": (b"mine", False)}


def test_undo_removes_what_a_join_added_to_the_user_s_files(shared, join, cli, copy):
    before = contents(make_folder(copy, {"mine.txt": b"mine"}))
    copy.chmod(0o755)
    join(shared, copy)
    undone = cli("undo", copy)
    assert (undone.code, contents(copy)) == (0, before), undone.err

    (backup,) = backups_in(copy)
    assert backup.name in undone.out
    assert re.search(r"\d\d:\d\d", undone.out), "the time of the join is not given"


def test_undo_takes_the_last_join_even_if_it_only_added_a_file(shared, join, cli, copy):
    join(shared, make_folder(copy, OLDER))
    times = copy.stat()
    (copy / "a.bin").unlink()
    os.utime(copy, ns=(times.st_atime_ns, times.st_mtime_ns))  # Now only the file is lacking.
    before = contents(copy)
    join(shared, copy)

    undone = cli("undo", copy, "--json")
    assert (undone.code, undone.json["removed"], undone.json["restored"]) == (0, ["a.bin"], [])
    assert contents(copy) == before


def test_undo_does_not_reach_past_a_join_without_a_backup(shared, join, cli, users_part, copy):
    join(shared, make_folder(copy, OLDER))
    make_folder(copy, {"docs/c.txt": b"edited"})
    join(shared, copy, "--no-backup")
    before = users_part(copy)

    refused = cli("undo", copy)
    assert (refused.code, users_part(copy)) == (2, before)
    assert "--no-backup" in refused.err


def test_a_join_without_a_backup_that_changed_nothing_does_not_hinder_undo(shared, join, cli, copy):
    old = contents(make_folder(copy, OLDER))
    join(shared, copy)
    join(shared, copy, "--no-backup")
    assert (cli("undo", copy).code, contents(copy)) == (0, old)


def frame_starts(journal):
    """The frames are as docs/formats.md describes them."""
    offset = journal.index(b"\n") + 1
    while offset < len(journal):
        yield offset
        offset += 12 + sum(struct.unpack_from(">II", journal, offset)) + 16


CUTS = {
    "in half": lambda journal: [len(journal) // 2],
    "between frames": lambda journal: reversed(list(frame_starts(journal))),
    "by one byte": lambda journal: [len(journal) - 1],
    "to nothing": lambda journal: [0],
}


@pytest.mark.parametrize("cut", CUTS)
def test_a_finished_journal_that_was_cut_is_refused(shared, join, cli, users_part, copy, cut):
    shutil.copytree(shared.folder, copy)
    for offset in (0, 140_000, 280_000):
        spoil(copy / "a.bin", offset)
    old = contents(make_folder(copy, {"docs/c.txt": b"edited", "junk": b"pruned"}))
    path = Path(join(shared, copy, "--prune", "--json").json["backup"]) / "journal"
    journal, before = path.read_bytes(), users_part(copy)

    for length in CUTS[cut](journal):
        path.write_bytes(journal[:length])
        refused = cli("undo", copy)
        assert refused.code == 2, f"with {length} of {len(journal)} bytes:\n{refused.out}"
        assert users_part(copy) == before

    path.write_bytes(journal)
    assert (cli("undo", copy).code, contents(copy)) == (0, old)


def named(verb, output):
    return re.findall(rf"^{verb:<10}(\S+\.txt)$", output, re.MULTILINE)


def test_a_join_names_an_edit_that_it_took_back(shared, join, copy):
    join(shared, copy)
    with (copy / "docs/c.txt").open("ab") as file:
        file.write(b", and edited")  # Cutting this off needs no data from anybody.
    (copy / "a.bin").unlink()
    output = join(shared, copy).out
    assert re.findall(r"^replaced  (.*)", output, re.MULTILINE) == ["docs/c.txt"]


@pytest.mark.parametrize("command", ["join", "agent"])
def test_the_ending_names_the_first_losses_and_how_to_see_all(
    make_source, repair, cli, copy, tmp_path, command
):
    edited, extra = ({f"{stem}-{n:02}.txt" for n in range(60)} for stem in ("edited", "extra"))
    source = make_source(tmp_path / "source", {name: name.encode() for name in edited})
    make_folder(copy, dict.fromkeys(edited | extra, b"mine"))

    output = repair(command, source, copy, "--prune")
    for verb, paths in (("replaced", edited), ("pruned", extra)):
        assert len(named(verb, output)) == len(paths.intersection(named(verb, output))) == 10
    assert f"mergecast undo {copy} --dry-run" in output
    assert set(re.findall(r"\S+\.txt", cli("undo", copy, "--dry-run").out)) == edited | extra


@pytest.mark.parametrize("command", ["join", "agent"])
def test_json_lists_all_losses(make_source, repair, copy, tmp_path, command):
    edited, extra = ([f"{stem}-{n:02}.txt" for n in range(12)] for stem in ("edited", "extra"))
    entries = {name: name.encode() for name in [*edited, "new.txt", "right.txt"]}
    source = make_source(tmp_path / "source", entries)
    make_folder(copy, {**dict.fromkeys(edited + extra, b"mine"), "right.txt": b"right.txt"})

    result = json.loads(repair(command, source, copy, "--prune", "--json"))
    assert (sorted(result["replaced"]), sorted(result["pruned"])) == (edited, extra)
