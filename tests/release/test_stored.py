"""What a release wrote or read opens whole today."""

import os
import random
import re
import shutil
import signal
from pathlib import Path

import pytest

from mergecast.protocol import Manifest, Plan
from support.release import FIRST, RELEASES, TODAY, against, changed_values, since

PROGRAMS = Path(__file__).with_name("programs")

EXAMPLES = ("paper.json", "paper.csv", "paper-pairs.csv")
INSTANCES = {
    "priced.json": (
        '{"version": 1, "clients": {"zoë": [1, "b"], "10": ["1", 3], "9": [3, "b"], "none": []},'
        ' "costs": {"zoë": 4, "10": 0.5}}'.encode(),
        [],
    ),
    "lists.json": (b"[[0, 1], [1, 0], [2, 1]]", ["--format", "lists"]),
    "excel.csv": ("sep=;\r\n;p;q;r\r\nann;x;;x\r\nbob;;x;x\r\ncy;x;x;\r\n".encode("utf-16"), []),
    "turned.tsv": (
        "\tя\tты\nh\t1\t0\ni\t0\t1\nj\t0\t1\n".encode("cp1251"),
        ["--transpose", "--header", "--labels", "--format", "matrix", "--encoding", "cp1251"],
    ),
}


def stored_instance(release, name, folder):
    if name in EXAMPLES:
        with release.archive() as tar:
            content, options = tar.extractfile(f"examples/{name}").read(), []
    else:
        content, options = INSTANCES[name]
    (folder / name).write_bytes(content)
    return folder / name, options


@pytest.mark.parametrize(
    ("command", "name"),
    [*(("solve", name) for name in (*EXAMPLES, *INSTANCES)), ("swarm", "priced.json")],
)
def test_instances_and_their_plans(release, launch, cli, tmp_path, command, name):
    instance, options = stored_instance(release, name, tmp_path)
    made = launch(command, instance, *options, "--json", command=release.command)
    stored, plan = made.result(), tmp_path / "plan.json"
    plan.write_text(made.stdout)

    verdict = cli("verify", instance, plan, *options, "--json")
    assert not changed_values({"valid": True, "sum_rate": stored["sum_rate"]}, verdict.json)
    whole = {key: stored[key] for key in ("version", "sum_rate", "rates", "certificate", "merges")}
    assert not changed_values(whole, Plan.from_json(stored).to_json())
    assert cli("solve", instance, *options, "--json").json["rates"] == stored["rates"]


@pytest.mark.parametrize("options", [[], ["--piece-size", "4KiB"]], ids=["default", "small pieces"])
def test_manifests_are_the_same_byte_for_byte(release, launch, cli, original, tmp_path, options):
    check_manifest(release, launch, cli, original, tmp_path / "manifest", options)


@against(*since("bea7738"))
@pytest.mark.parametrize(
    "options",
    [[], ["--piece-size", "4KiB", "--exclude", "small/1*", "--exclude", "!small/12"]],
    ids=["default", "small pieces and patterns"],
)
def test_so_are_those_of_version_2_but_for_anchors(
    release, launch, cli, original, tmp_path, options
):
    (original / "latest").symlink_to("bin/run")
    (original / "nowhere").symlink_to("/caf\udce9")
    (original / "caf\udce9 100%").write_bytes(bytes(200_000) + b"after zeros")
    (original / "hollow").chmod(0o1750)
    os.utime(original / "empty", ns=(0, -1))
    path = tmp_path / "manifest"
    check_manifest(release, launch, cli, original, path, ["--manifest-version", 2, *options])
    assert Manifest.from_bytes(path.read_bytes()).version == 2


@pytest.mark.parametrize(
    ("release", "options"),
    [(FIRST, []), (RELEASES[1], []), (RELEASES[1], ["--manifest-version", 2])],
    indirect=["release"],
    ids=["c8df29e", "bea7738", "bea7738, version 2"],
)
def test_a_manifest_that_lists_an_inner_mergecast_folder_opens(
    released_manifest, cli, original, tmp_path, options
):
    inner = "bin/.mergecast/ticket-v1"
    (original / inner).parent.mkdir()
    (original / inner).write_text("left by a join into bin")
    path, digest = released_manifest(*options)

    opened = Manifest.from_bytes(path.read_bytes())
    assert inner in [file.path for file in opened.files]
    assert (opened.digest, opened.to_bytes()) == (digest, path.read_bytes())
    survey = cli("agent", "--manifest", path, "--dir", original, "--dry-run", "--json")
    assert (survey.code, survey.json["pieces_missing"]) == (0, 0)


def check_manifest(release, launch, cli, original, path, options):
    words = ["manifest", original, "-o", path, *options, "--json"]
    then = launch(*words, command=release.command).result()
    stored, stamp = path.read_bytes(), path.stat().st_mtime_ns

    opened = Manifest.from_bytes(stored)
    assert (opened.digest, opened.to_bytes()) == (then["digest"], stored)
    assert not changed_values(then, cli(*words).json)  # only a manifest may be overwritten
    assert path.stat().st_mtime_ns != stamp
    assert re.sub(rb',"anchors":"[^"]*"', b"", path.read_bytes()) == stored
    dry_run = ["agent", "--manifest", path, "--dir", original, "--dry-run", "--json"]
    assert launch(*dry_run, command=release.command).result()["pieces_missing"] == 0


def backups_of(folder):
    root = folder / ".mergecast" / "backup-v1"
    return {
        path.relative_to(root): (path.read_bytes(), path.stat().st_mode, path.stat().st_mtime_ns)
        for path in root.rglob("*")
        if path.is_file()
    }


@against(FIRST)  # `test_backups.py` has the later ones, whose backups have journals.
def test_backups_are_left_intact(release, repair, dry_run, cli, original, released_manifest):
    manifest, digest = released_manifest()
    copy = shutil.copytree(original, original.with_name("copy"))
    spoiled = ("big.bin", "small/3", "bin/run")

    def spoil(text):
        for name in spoiled:
            (copy / name).write_text(text)

    spoil("what the release replaced")
    (copy / "exact.bin").chmod(0o755)
    (copy / "empty").unlink()
    shutil.rmtree(copy / "hollow")
    actions = {change["action"] for change in dry_run(manifest, copy)["changes"]}
    assert actions >= {"mkdir", "create", "repair", "chmod"}
    repair(release, manifest, copy)
    kept = backups_of(copy)
    assert [data for data, *_ in kept.values()] == [b"what the release replaced"] * len(spoiled)

    spoil("what today's agent replaced")
    newer = Path(repair(TODAY, manifest, copy)["backup"])
    assert backups_of(copy).items() >= kept.items()
    assert {(newer / name).read_text() for name in spoiled} == {"what today's agent replaced"}
    described = cli("manifest", copy, "-o", copy.with_name("again"), "--json")
    assert described.json["digest"] == digest


@against(FIRST)  # `test_shares.py` does this for the later ones.
def test_a_repair_that_was_killed_is_taken_up_where_it_stopped(
    release, launch, mosquitto, repair, dry_run, tmp_path, original, released_manifest
):
    pieces = 400  # far more than can be in flight
    shutil.rmtree(original)
    original.mkdir()
    for name, count in (("big.bin", pieces - 40), ("later.bin", 40)):
        (original / name).write_bytes(random.Random(name).randbytes(count * 64 * 1024))
    manifest, _ = released_manifest()
    copy = tmp_path / "copy"
    copy.mkdir()
    (copy / "big.bin").write_bytes(earlier := b"an earlier version " * 20_000)

    killed = launch(
        PROGRAMS / "killed_midway.py", mosquitto, original, copy, command=release.python
    )
    killed.finish(-signal.SIGKILL)
    missing, kept = dry_run(manifest, copy)["pieces_missing"], backups_of(copy)
    assert 0 < missing < pieces
    assert [data for data, *_ in kept.values()] == [earlier]

    assert repair(TODAY, manifest, copy)["pieces_recovered"] == missing
    assert backups_of(copy).items() >= kept.items()
